"""Count the holes in a recording, and refuse, skip or fill them."""

from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from controller_service.files.source import listed, mistake
from controller_service.files.variables import Array

Missing = Literal["refuse", "skip", "fill"]
OPTION = "--missing {}"
_LOGGER_CODES = (-9999, -7999, -99999)
_FAR_FROM_CODES = -4000


@dataclass(frozen=True)
class Samples:
    path: Path
    values: Array  # a row for each sample, with NaN for each hole
    names: tuple[str, ...]
    notes: tuple[str, ...]
    lines: list[int]  # of each row, in a text file
    empty_rows: NDArray[np.intp]  # for each row that had no cell at all and was left out, the sample below it
    has_clock: bool
    stamps: Array | None = None  # from a column of times, in its own unit, or of ISO dates, in seconds

    def place(self, row: int) -> str:
        return f"line {self.lines[row]}" if self.lines else f"row {row + 1}"


def mend(samples: Samples, missing: Missing, notes: list[str], option: str = OPTION) -> tuple[Array, str]:
    """Finite values, and in a few words what was done to get them."""
    values = find_holes(samples, missing, notes, option)
    # Beside a clock, an empty row is only a space: were a sample lost there, the time would show it.
    if samples.empty_rows.size and not samples.has_clock:
        if missing == "refuse":
            notes.append(f"if the {samples.empty_rows.size} empty row(s) are lost samples, add {option.format('fill')}")
        else:
            values = np.insert(values, samples.empty_rows, np.nan, axis=0)
    lost = lost_rows(values)
    if not lost.any():
        return values, ""
    rows = f"{lost.sum():,} of {len(lost):,} rows"
    if missing == "skip":
        notes.append(f"skipped {rows} for their missing values{_runs(lost)}; the rest follow each other as steps")
        return values[~lost], f"with {lost.sum():,} row(s) skipped"
    ends = " or at the ends with the nearest value" * bool(lost[0] or lost[-1])
    notes.append(f"filled {np.isnan(values).sum():,} missing value(s) in {rows}{_runs(lost)}, by straight lines{ends}")
    return np.column_stack([interpolated(column) for column in values.T]), f"with {lost.sum():,} row(s) filled"


def find_holes(samples: Samples, missing: Missing, notes: list[str], option: str = OPTION) -> Array:
    """The values with NaN for each hole. Holes are an error unless `missing` says what is to become of them."""
    values = _without_codes(samples, missing, notes, option)
    lost = lost_rows(values)
    if not lost.any():
        return values
    row, counts = int(lost.argmax()), np.isnan(values).sum(axis=0)
    line = samples.lines[row] if samples.lines else None
    if blank := [name for name, count in zip(samples.names, counts, strict=True) if count == len(values)]:
        raise mistake(samples.path, f"every value of {listed(blank)} is missing; choose other columns", line)
    if missing == "refuse":
        where = listed((f"{count:,} in {name}" for name, count in zip(samples.names, counts, strict=True) if count), 6)
        cause = f"{lost.sum():,} of {len(lost):,} rows have missing or infinite values ({where}){_runs(lost)}"
        mend = f"add {option.format('skip')} to leave those rows out, or {option.format('fill')} to interpolate"
        raise mistake(samples.path, f"{cause}, and the first is {samples.place(row)}; {mend}", line)
    if missing == "skip" and lost.all():
        raise mistake(samples.path, f"every row has a missing value; use {option.format('fill')}, or fewer columns")
    return values


def _without_codes(samples: Samples, missing: Missing, notes: list[str], option: str) -> Array:
    """A logger's code for no value counts as a hole only on request, and only far from the column's real values."""
    values, codes = samples.values, np.isin(samples.values, _LOGGER_CODES)
    if not codes.any():
        return values
    is_apart = np.nanmin(np.where(codes, 0, values), axis=0, initial=0) > _FAR_FROM_CODES
    taken = codes & is_apart & (missing != "refuse")
    for cells, is_taken in ((taken, True), (codes & ~taken, False)):
        if cells.any():
            row, column = np.argwhere(cells)[0]
            which = f"{values[row, column]:g} at {samples.place(row)}"
            which += f" and in {cells.sum() - 1:,} more cell(s)" * bool(cells.sum() > 1)
            mend = f"; {option.format('skip')} or {option.format('fill')} takes it as one" * bool(is_apart[column])
            kept = f"kept as a value, though loggers mark a gap with it{mend}"
            notes.append(f"{which} was {'taken as a missing value' if is_taken else kept}")
    return np.where(taken, np.nan, values)


def lost_rows(values: Array) -> NDArray[np.bool_]:
    return np.asarray(np.isnan(values).any(axis=1))


def _runs(lost: NDArray[np.bool_]) -> str:
    starts, ends = np.flatnonzero(np.diff(lost, prepend=False, append=False)).reshape(-1, 2).T
    return f", in {len(starts):,} gap(s) of up to {(ends - starts).max():,} row(s)"


def interpolated(column: Array) -> Array:
    known = ~np.isnan(column)
    rows, filled = np.arange(len(column)), column.copy()
    # Halved, so that the difference of two huge values cannot overflow.
    filled[~known] = 2 * np.interp(rows[~known], rows[known], column[known] / 2)
    return filled
