"""Find where a table's samples begin, and which row above them holds the names.

The danger is a damaged first sample that passes for a title. So below the names, any row with a number in it is a
sample, and must parse as one.
"""

import re
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

from controller_service.files.cells import is_missing, is_number, is_stamp, is_word
from controller_service.files.rows import BLANKS, Rows, split_line
from controller_service.files.source import mistake, on_lines, quoted
from controller_service.files.timestamps import is_time_name

_UNIT = re.compile(
    r"[(\[].*[)\]]|\S*[/^°%²³]\S*|-*|[kmcµμunMh]?(?:m|s|g|N|Nm|Pa|V|A|W|J|Hz|bar|rad)"
    r"|(?i:sec|seconds?|min|deg ?[cf]?|rpm|psi|volts?|counts?|ts|rn|smp|avg|units?)|[CKh]"
)
_MISTYPED_NUMBER = re.compile(r"[-+−–]?[\dOl]*[.,]+\d\S*|[-+−–]\s*\d\S*|\d+[Ol_e]\d*")
_WORDED_NUMBER = re.compile(r"(?:[^\W\d]+ |[^\w\s(\[]+ ?)?[-+−]?\d+[.,．]\d+(?: ?[^\s\d]+)?|\(\d+[.,]\d+\)")


@dataclass(frozen=True)
class Heading:
    names: list[str]  # one a column; "" where there is none
    start: int  # index of the first sample's row


def filled(row: list[str]) -> int:
    """The row's width without the empty cells that pad it."""
    width = len(row)
    while width and not row[width - 1]:
        width -= 1
    return width


def find_heading(path: Path, rows: Rows, notes: list[str]) -> Heading:
    cells = rows.cells
    tail = [row for row in cells[-200:] if any(map(is_number, row))]
    tail = tail or [row for row in cells if any(map(is_number, row))][-200:]
    if not tail:
        if not cells:
            raise mistake(path, "holds no samples; it needs a row of numbers for each")
        cause = f"no row holds a plain number, and the last begins {quoted(cells[-1][0])}"
        raise mistake(path, f"{cause}; write rows of numbers without units", rows.lines[-1])
    tail = [row for row in tail if not any(map(is_word, row))] or tail
    width = Counter(map(filled, tail)).most_common(1)[0][0]
    if width < len(tail[-1]):  # the last columns may end in a long hole
        whole = [row for row in cells if len(row) == filled(row) == len(tail[-1]) and all(map(is_number, row[width:]))]
        whole = [row for row in whole[-200:] if not any(map(is_word, row))]
        width, tail = (len(whole[0]), whole) if len(whole) > 1 else (width, tail)
    tail = [row for row in tail if filled(row) == width]
    numeric = [j for j in range(width) if 2 * sum(not is_word(row[j]) for row in tail) >= len(tail)]

    def is_sample(row: list[str]) -> bool:
        return filled(row) >= width and any(map(is_number, row)) and not any(is_word(row[j]) for j in numeric)

    first = next((i for i, row in enumerate(cells) if is_sample(row) and not _numbers_columns(cells, i)), len(cells))
    # In a single column no neighbour shows that "2.5 V" is a sample, and not a name or a unit.
    while width == 1 and first > 0 and len(cells[first - 1]) == 1 and _WORDED_NUMBER.fullmatch(cells[first - 1][0]):
        first -= 1
    above = [_regroup(row, width, tail[-1]) if rows.separator == BLANKS else row for row in cells[:first]]
    padded = max(map(len, tail))
    candidates = [
        i
        for i, row in enumerate(above)
        if _spans(row, width, padded) and (not _holds_values(row) or _numbers_columns(cells, i))
    ]
    header = _choose(above, candidates)
    after = 0 if header is None else header + 1
    start = next(
        (i for i in range(after, first) if _holds_values(cells[i]) and not _is_setting(cells[i], width)), first
    )
    if header is not None:
        names = [" ".join(name.split()) for name in above[header][: min(filled(above[header]), padded)]]
    else:
        _refuse_misfit(path, rows, start, width)
        names = _commented_names(rows, start, width)
    if skipped := [rows.lines[i] for i in range(start) if i != header]:
        notes.append(f"skipped {on_lines(skipped)} as titles or units")
    return Heading(names + [""] * (width - len(names)), start)


def _holds_values(row: list[str]) -> bool:
    if all(map(is_missing, row)):
        return True
    return any(is_number(cell) or is_stamp(cell) or _MISTYPED_NUMBER.fullmatch(cell) for cell in row)


def _is_setting(row: list[str], width: int) -> bool:
    """Whether the row is like `Rate: 20` or `Run 3`, which no damage to a sample would give."""
    worded = is_word(row[0]) and row[0][0].isalpha()
    return worded and (row[0].endswith((":", "=")) or filled(row) != width)


def _numbers_columns(cells: list[list[str]], index: int) -> bool:
    """Whether the row is like `time,1,2`, or the `,0,1` that pandas writes above its index."""
    first, *rest = cells[index]
    counts = bool(rest) and any(rest == [str(start + k) for k in range(len(rest))] for start in (0, 1))
    if not counts or first:
        return counts and is_time_name(first)
    below = [row[0] for row in cells[index + 1 : index + 3]]
    return rest[0] == "0" and bool(below) and (below == ["0", "1"][: len(below)] or is_stamp(below[0]))


def _spans(row: list[str], width: int, padded: int) -> bool:
    """Whether the row can name the columns. A title that a spreadsheet padded with empty cells cannot."""
    if filled(row) < width:
        return len(row) >= width and sum(map(bool, row)) > 1
    # LabVIEW names a last column, Comment, that most rows do not reach.
    return filled(row) - (row[-1] == "Comment") <= padded


def _regroup(row: list[str], width: int, sample: list[str]) -> list[str]:
    """Undo the splitting of `Ux (m/s)` at its blank, and give a date and its time of day the same name."""
    if len(row) > width:
        row = re.findall(r"\S+(?: [(\[][^)\]]*[)\]])?", " ".join(row))
    if len(row) == width - 1 and width > 2 and is_stamp(sample[0]) and is_stamp(sample[1]):
        return [row[0], *row]
    return row


def _choose(above: list[list[str]], candidates: list[int]) -> int | None:
    """Titles stand above the names and units below, so take the last row that is not units."""

    def merit(index: int) -> tuple[bool, bool, bool, int]:
        names = [name for name in above[index] if name]
        units = 2 * sum(_UNIT.fullmatch(name) is not None for name in names) > len(names)
        distinct = len(set(names)) == len(names)
        timed = len(names) > 1 and any(map(is_time_name, names))
        return not units, timed, distinct, -index if units else index

    return max(candidates, key=merit, default=None)


def _refuse_misfit(path: Path, rows: Rows, start: int, width: int) -> None:
    """Too few or too many names mean that the cells were not split as their writer meant."""
    if rows.separator == BLANKS or start == 0:
        return
    count = sum(map(bool, rows.cells[start - 1]))
    if count > 1 and not _holds_values(rows.cells[start - 1]):
        cause = f"there are {count} names, but the rows below have {width} values"
        mend = "give each column one name, and if commas are decimal marks, separate the cells with semicolons"
        raise mistake(path, f"{cause}; {mend}", rows.lines[start - 1])


def _commented_names(rows: Rows, start: int, width: int) -> list[str]:
    """The names in a comment above the samples, where numpy.savetxt puts them."""
    limit = rows.lines[start] if start < len(rows.lines) else 0
    comments = [split_line(text, rows.separator) for line, text in rows.comments if line < limit][-3:]
    index = _choose(comments, [i for i, row in enumerate(comments) if len(row) == width and not _holds_values(row)])
    return [] if index is None else comments[index]
