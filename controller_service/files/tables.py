"""A text table as columns of cells. Only the columns that are asked for have to be numbers."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from controller_service.errors import InputError
from controller_service.files.cells import could_be_thousands, decimal_mark, is_hole, is_number, is_word, to_float
from controller_service.files.heading import filled, find_heading
from controller_service.files.rows import Rows, split_rows
from controller_service.files.source import decode, listed, mistake, on_lines, quoted

_BLOCK = 64  # cells that are converted at once, so that a hole slows only its own block


@dataclass(frozen=True)
class TextTable:
    path: Path
    separator: str
    names: list[str]  # "" where a column has none
    columns: list[tuple[str, ...]]
    lines: list[int]
    empty: list[int]  # the lines among the samples that may each be a sample with no values

    def used(self) -> list[int]:
        """Every column but the nameless, empty ones that spreadsheets leave as margins."""
        return [j for j, name in enumerate(self.names) if name or any(self.columns[j])]

    def numbers(self, chosen: Sequence[int], notes: list[str]) -> NDArray[np.float64]:
        """With NaN for each hole."""
        values = np.empty((len(self.lines), len(chosen)))
        texts = ["\n".join(self.columns[j]) for j in chosen]
        for place, (j, text) in enumerate(zip(chosen, texts, strict=True)):
            values[:, place] = self._parse(j, text)
        unread = [(row, chosen[place]) for row, place in np.argwhere(~np.isfinite(values)).tolist()]
        if wrong := [(row, j) for row, j in unread if not is_hole(self.columns[j][row])]:
            raise self._not_a_number(*wrong[0], len(wrong))
        values[np.isinf(values)] = np.nan
        if any("," in text for text in texts):
            self._check_commas(chosen)
            notes.append("commas in numbers were read as decimal marks")
        elif self.separator == ";":
            self._check_points(chosen)
        return values

    def mistake(self, row: int, column: int, message: str) -> InputError:
        name = f" ({quoted(self.names[column])})" if self.names[column] else ""
        return mistake(self.path, f"in column {column + 1}{name}, {message}", self.lines[row])

    def _parse(self, column: int, text: str) -> NDArray[np.float64]:
        """The column's values, with NaN for each cell that is no number."""
        cells: Sequence[str] = self.columns[column]
        # float() also takes 1_000 and other scripts' digits.
        if not (text.isascii() and "_" not in text and text.count("\n") == len(cells) - 1):
            return np.array(list(map(_value, cells)))
        pointed = text.replace(",", ".").split("\n") if "," in text else cells
        values = np.empty(len(cells))
        for start in range(0, len(cells), _BLOCK):
            block = slice(start, start + _BLOCK)
            try:
                values[block] = np.array(pointed[block], dtype=np.float64)
            except ValueError:
                values[block] = list(map(_value, cells[block]))
        return values

    def _not_a_number(self, row: int, column: int, count: int) -> InputError:
        cause = f"{quoted(self.columns[column][row])} is not a finite number"
        cause += f", nor are {count - 1} more cell(s)" * (count > 1)
        mend = "write a plain number" + ", or choose other columns with --columns" * (len(self.names) > 1)
        return self.mistake(row, column, f"{cause}; {mend}")

    def _check_commas(self, chosen: Sequence[int]) -> None:
        """Commas are decimal marks only if no number has a decimal point, and they cannot be grouping thousands."""
        marked = [
            (row, j, cell)
            for j in chosen
            for row, cell in enumerate(self.columns[j])
            if ("," in cell or "." in cell) and not is_hole(cell)
        ]
        commas = [entry for entry in marked if "." not in entry[2] or decimal_mark(entry[2]) == ","]
        if not commas:
            return
        row, column, cell = commas[0]
        if len(commas) < len(marked):
            other_row, _, other = next(entry for entry in marked if decimal_mark(entry[2]) == ".")
            cause = f"{quoted(cell)} has a comma, but {quoted(other)} on line {self.lines[other_row]} has a point"
            raise self.mistake(row, column, f"{cause}; use one decimal mark, and no thousands separators")
        if self.separator != ";" and all(could_be_thousands(cell) for _, _, cell in commas):
            raise self._thousands(row, column)

    def _check_points(self, chosen: Sequence[int]) -> None:
        """Semicolons come from places where 998 is followed by 1.002."""
        cells = [self.columns[j] for j in chosen]
        if all(could_be_thousands(cell) for column in cells for cell in column if "." in cell and not is_hole(cell)):
            for j, column in zip(chosen, cells, strict=True):
                dotted = next((row for row, cell in enumerate(column) if could_be_thousands(cell)), None)
                if dotted is not None and any(re.fullmatch(r"-?\d{3}", cell) for cell in column):
                    raise self._thousands(dotted, j)

    def _thousands(self, row: int, column: int) -> InputError:
        cell = self.columns[column][row]
        cause = f"{quoted(cell)} may mean {to_float(cell):g} or {re.sub('[.,]', '', cell)}"
        return self.mistake(row, column, f"{cause}; save it as CSV with decimal points and no thousands separators")


def _value(cell: str) -> float:
    return to_float(cell) if is_number(cell) else np.nan


def read_table(path: Path, data: bytes, notes: list[str]) -> TextTable:
    return parse_table(path, decode(path, data, notes), notes)


def parse_table(path: Path, text: str, notes: list[str]) -> TextTable:
    rows = split_rows(path, text, notes)
    heading = find_heading(path, rows, notes)
    body, lines = rows.cells[heading.start :], rows.lines[heading.start :]
    if not body:
        raise mistake(path, "holds names but no samples; it needs a row of numbers for each")
    width = len(heading.names)
    for row, line in zip(body, lines, strict=True):
        # A logger that has no reading may write one word for the whole row, with or without the time.
        if len(row) < width and row[-1] and all(map(is_hole, row[len(row) > 1 :])):
            row += row[-1:] * (width - len(row))
        if len(row) != width and (len(row) < width or filled(row) > width):
            cause = f"the row that begins {quoted(row[0])} has {filled(row)} cell(s) where the table has {width}"
            raise mistake(path, f"{cause}; complete or remove it", line)
    if lines[-1] - lines[0] >= len(lines):
        skipped = sorted(set(range(lines[0], lines[-1])) - set(lines))
        notes.append(f"skipped {on_lines(skipped)} among the samples as blank or comments")
    if not any(heading.names):
        if all(len(row) > width for row in body):
            notes.append("every row ends in an empty cell, which was left out")
        if width > 1 and body[0] == [str(j) for j in range(width)]:
            notes.append(f"line {lines[0]} was read as a sample; remove it if it numbers the columns")
    columns = list(zip(*body, strict=False))[:width]
    table = TextTable(path, rows.separator, heading.names, columns, lines, _empty_rows(rows, lines, width))
    if margins := [j + 1 for j in range(width) if j not in table.used()]:
        notes.append(f"left out column(s) {listed(margins)} as empty")
    # A row of totals must not pass for a sample when the column with its label is not read.
    *above, last = (is_word(cell) and not is_hole(cell) for cell in table.columns[0][-20:])
    if above and last and not any(above):
        raise table.mistake(
            len(body) - 1, 0, f"{quoted(body[-1][0])} is unlike the cells above; mend or remove the row"
        )
    return table


def _empty_rows(rows: Rows, lines: list[int], width: int) -> list[int]:
    """Rows of bare separators, or in a single column blank lines, unless they only space the samples out."""
    between = range(lines[0], lines[-1])
    if len(between) < len(lines):
        return []
    if width == 1:
        empty = sorted(set(between) - set(lines) - {line for line, _ in rows.comments})
    else:
        empty = [line for line in rows.empty if line in between]
    return [] if (np.diff(lines) > 1).all() else empty
