"""A text table as columns of cells. Only the columns that are asked for have to be numbers."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from controller_service.errors import InputError
from controller_service.files.cells import could_be_thousands, decimal_mark, is_missing, is_number, is_word, to_float
from controller_service.files.heading import filled, find_heading
from controller_service.files.rows import split_rows
from controller_service.files.source import decode, listed, mistake, on_lines, quoted


@dataclass(frozen=True)
class TextTable:
    path: Path
    separator: str
    names: list[str]  # "" where a column has none
    columns: list[tuple[str, ...]]
    lines: list[int]

    def used(self) -> list[int]:
        """Every column but the nameless, empty ones that spreadsheets leave as margins."""
        return [j for j, name in enumerate(self.names) if name or any(self.columns[j])]

    def numbers(self, chosen: Sequence[int], notes: list[str]) -> NDArray[np.float64]:
        values = np.empty((len(self.lines), len(chosen)))
        texts = ["\n".join(self.columns[j]) for j in chosen]
        for place, (j, text) in enumerate(zip(chosen, texts, strict=True)):
            values[:, place] = self._parse(j, text)
        if not np.isfinite(values).all():
            row, place = np.argwhere(~np.isfinite(values))[0]
            raise self._not_a_number(int(row), chosen[place])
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
        if text.isascii() and "_" not in text and text.count("\n") == len(cells) - 1:
            try:
                return np.array(text.replace(",", ".").split("\n") if "," in text else cells, dtype=np.float64)
            except ValueError:
                pass
        return np.array([to_float(cell) if is_number(cell) else np.nan for cell in cells])

    def _not_a_number(self, row: int, column: int) -> InputError:
        cell = self.columns[column][row]
        if is_missing(cell):
            cause = f"{quoted(cell)} is a missing or infinite value" if cell else "the value is missing"
            return self.mistake(row, column, f"{cause}; fill it in, or remove the row")
        mend = "write a plain number" + ", or choose other columns with --columns" * (len(self.names) > 1)
        return self.mistake(row, column, f"{quoted(cell)} is not a finite number; {mend}")

    def _check_commas(self, chosen: Sequence[int]) -> None:
        """Commas are decimal marks only if no number has a decimal point, and they cannot be grouping thousands."""
        marked = [
            (row, j, cell) for j in chosen for row, cell in enumerate(self.columns[j]) if "," in cell or "." in cell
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
        if all(could_be_thousands(cell) for column in cells for cell in column if "." in cell):
            for j, column in zip(chosen, cells, strict=True):
                dotted = next((row for row, cell in enumerate(column) if "." in cell), None)
                if dotted is not None and any(re.fullmatch(r"-?\d{3}", cell) for cell in column):
                    raise self._thousands(dotted, j)

    def _thousands(self, row: int, column: int) -> InputError:
        cell = self.columns[column][row]
        cause = f"{quoted(cell)} may mean {to_float(cell):g} or {re.sub('[.,]', '', cell)}"
        return self.mistake(row, column, f"{cause}; save it as CSV with decimal points and no thousands separators")


def read_table(path: Path, data: bytes, notes: list[str]) -> TextTable:
    rows = split_rows(path, decode(path, data, notes), notes)
    heading = find_heading(path, rows, notes)
    body, lines = rows.cells[heading.start :], rows.lines[heading.start :]
    if not body:
        raise mistake(path, "holds names but no samples; it needs a row of numbers for each")
    width = len(heading.names)
    for row, line in zip(body, lines, strict=True):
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
    table = TextTable(path, rows.separator, heading.names, list(zip(*body, strict=False))[:width], lines)
    if margins := [j + 1 for j in range(width) if j not in table.used()]:
        notes.append(f"left out column(s) {listed(margins)} as empty")
    # A row of totals must not pass for a sample when the column with its label is not read.
    if len(body) > 1 and is_word(body[-1][0]) and not any(map(is_word, table.columns[0][-20:-1])):
        raise table.mistake(
            len(body) - 1, 0, f"{quoted(body[-1][0])} is unlike the cells above; mend or remove the row"
        )
    return table
