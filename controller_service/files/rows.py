"""Split text into rows of cells, finding the separator from the lines that hold numbers."""

import csv
import re
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

from controller_service.files.cells import decimal_mark, is_missing, is_number, is_word
from controller_service.files.source import mistake, on_lines, quoted

BLANKS = " "  # any run of spaces and tabs
ONE_COLUMN = "\0"  # never in decoded text, so it splits nothing

_QUOTED = re.compile(r'"[^"]*"')
_BLANK_SEPARATED = re.compile(r'"([^"]*)"|(\S+)')
_INTEGER_PAIR = re.compile(r"[-+−]?(?:0|[1-9]\d*)(?:,\d+(?:[eE][-+]?\d+)?)?")
_FRACTION_ONLY = re.compile(r"[-−]0,\d+|.*,0\d+|.*,\d+[eE][-+]?\d+")

Line = tuple[int, str]


@dataclass(frozen=True)
class Rows:
    separator: str
    cells: list[list[str]]
    lines: list[int]  # where each row begins in the file
    comments: list[Line]  # without their marks
    empty: list[int]  # the lines that hold only separators


def split_rows(path: Path, text: str, notes: list[str]) -> Rows:
    lines: list[Line] = []
    comments: list[Line] = []
    blank: list[Line] = []
    for number, line in enumerate(text.split("\n"), 1):
        bare = line.strip()
        # A spreadsheet's #N/A is a missing value, not a comment.
        if bare.startswith(("#", "%", "//")) and not _is_spreadsheet_error(bare):
            comments.append((number, bare.lstrip("#%/ ")))
        elif line:
            (lines if bare else blank).append((number, line))
    if lines and (declared := re.fullmatch(r'"?sep=([,;|\t])"?[,; ]*', lines[0][1], re.IGNORECASE)):
        separator, lines = declared[1], lines[1:]
    else:
        separator = _find_separator(path, lines, comments, notes)
    if separator == BLANKS:
        return Rows(separator, [split_line(line, BLANKS) for _, line in lines], [n for n, _ in lines], comments, [])
    cells, starts, empty = _split_delimited(path, lines, separator)
    tabs = [number for number, line in blank if "\t" in line] if separator == "\t" else []
    return Rows(separator, cells, starts, comments, sorted(empty + tabs))


def split_line(line: str, separator: str) -> list[str]:
    if separator != BLANKS:
        return [cell.strip().strip('"') for cell in line.split(separator)]
    return [inner.strip() or bare for inner, bare in _BLANK_SEPARATED.findall(line)] if '"' in line else line.split()


def _is_spreadsheet_error(line: str) -> bool:
    first = re.split(r"[,;|\s]", line, maxsplit=1)[0]
    # Hashes alone rule off a comment; before a separator they are a cell too narrow for its number.
    rest = line[len(first) :]
    is_cell = rest.startswith((",", ";")) or (rest.startswith("\t") and not any(map(is_word, _tokens(rest))))
    return is_missing(first) and (first.strip("#") != "" or is_cell)


def _tokens(line: str) -> list[str]:
    return re.findall(r'[^\s,;|"]+', line)


def _find_separator(path: Path, lines: list[Line], comments: list[Line], notes: list[str]) -> str:
    sample = [line.strip() for _, line in lines[:200] + lines[200:][-200:]]
    numeric = [line for line in sample if any(map(is_number, _tokens(line)))]
    if 2 * len(numeric) < len(sample) < len(lines):  # the file may begin and end in long holes
        between = (line.strip() for _, line in lines[200:-200] if any(map(is_number, _tokens(line))))
        numeric += islice(between, 200)
    # Titles and settings hold numbers too, so they are heard only if every line has words.
    wordless = [line for line in numeric if not any(map(is_word, _tokens(line)))]
    numeric = wordless if 2 * len(wordless) >= len(numeric[-10:]) else numeric
    bare = [_QUOTED.sub("0", line) for line in numeric]
    for separator in ";|\t":
        trimmed = [re.sub(r"\s*,\s*", ",", line) if separator == "\t" else line for line in bare]
        if 2 * sum(separator in line for line in trimmed) >= max(len(bare), 1):
            return separator
    with_comma = [line for line in bare if "," in line]
    if not with_comma:
        if 2 * sum(" " in line or "\t" in line for line in bare) >= max(len(bare), 1):
            return BLANKS
        # Rows that end in empty cells have lost their tabs to strip().
        return "\t" if any("\t" in line.strip() for _, line in lines) else _for_single_values(lines)
    if all(_has_blank_separated_fractions(line) for line in with_comma):
        return BLANKS
    if all(_INTEGER_PAIR.fullmatch(line) for line in numeric) and _is_one_column(path, lines, comments, notes):
        return ONE_COLUMN
    return ","


def _for_single_values(lines: list[Line]) -> str:
    """With one value a line, a comma can only be in a title, unless it stands among numbers further down."""
    return "," if any("," in line and not any(map(is_word, _tokens(line))) for _, line in lines) else ONE_COLUMN


def _has_blank_separated_fractions(line: str) -> bool:
    cells = line.split()
    loose_comma = any(cell.startswith(",") or cell.endswith(",") for cell in cells)
    fractions = all(is_number(cell) for cell in cells if "," in cell)
    return len(cells) > 1 and fractions and not loose_comma and not any(map(is_word, cells))


def _is_one_column(path: Path, lines: list[Line], comments: list[Line], notes: list[str]) -> bool:
    """Whether lines such as 1,25 are one column with decimal commas, rather than two of whole numbers."""
    start = next(index for index, (_, line) in enumerate(lines) if _INTEGER_PAIR.fullmatch(line.strip()))
    body = [(number, line.strip()) for number, line in lines[start:]]
    above = [line for _, line in lines[:start]] or [line for number, line in comments if number < body[0][0]][-1:]
    heading = _QUOTED.sub("name", above[-1]).strip() if above else ""
    if heading.count(",") == 1 or any(re.search(r"\.|,[-+]|,.*,", line) for _, line in body):
        return False
    if any(_FRACTION_ONLY.fullmatch(line) for _, line in body):
        return True
    number, line = next((number, line) for number, line in body if decimal_mark(line))
    if start == 0:
        notes.append(f"{quoted(line)} was read as two whole numbers; if it is one, put sep=; on the first line")
        return False
    if not re.fullmatch(r"\S+(?: *[(\[].*)?", heading):
        cause = f"{quoted(line)} may be one number with a decimal comma, or two whole numbers"
        raise mistake(path, f"{cause}; make the file's first line sep=; for one, or sep=, for two", number)
    return True


def _split_delimited(path: Path, lines: list[Line], separator: str) -> tuple[list[list[str]], list[int], list[int]]:
    delimiter = "\x1f" if separator == ONE_COLUMN else separator
    reader = csv.reader((line + "\n" for _, line in lines), delimiter=delimiter, skipinitialspace=True)
    rows, starts, empty = [], [], []
    done = 0
    try:
        for row in reader:
            if reader.line_num > done + 1:
                _check_quotation(path, lines[done : reader.line_num])
            cells = [cell.strip() for cell in row]
            # A row of bare separators is blank, but a lone "" is how a single column's missing value is written.
            if any(cells) or len(cells) == 1:
                rows.append(cells)
                starts.append(lines[done][0])
            else:
                empty.append(lines[done][0])
            done = reader.line_num
    except csv.Error:
        cause = "a cell is too long, or its quotation mark is never closed; close or remove the mark"
        raise mistake(path, cause, lines[done][0]) from None
    return rows, starts, empty


def _check_quotation(path: Path, lines: list[Line]) -> None:
    """A quoted name may span lines, but a stray mark must not swallow samples."""
    swallowed = [number for number, line in lines[1:] if any(map(is_number, _tokens(line.split('"')[0])))]
    if swallowed:
        raise mistake(path, f"a quotation mark runs on over {on_lines(swallowed)}; close or remove it", lines[0][0])
