"""Read a recording: a table of numbers with a row for each sample."""

from codecs import BOM_UTF8
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import filterfalse, islice
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from controller_service.errors import InputError
from controller_service.files.archives import HEAD, is_archive, read_variables
from controller_service.files.cells import is_hole, is_missing, is_number, is_stamp, without_unit
from controller_service.files.holes import OPTION, Missing, Samples, interpolated, mend
from controller_service.files.signals import ArrayTable, find_signals
from controller_service.files.source import listed, mistake, open_source, quoted
from controller_service.files.tables import TextTable, read_table
from controller_service.files.timestamps import (
    irregularities,
    is_clock,
    is_time_name,
    iso_seconds,
    may_be_clock,
    rises_evenly,
)

_SWITCH_WORDS = {"true", "false", "on", "off", "yes", "no", "high", "low", "-"}


@dataclass(frozen=True)
class Recording:
    values: NDArray[np.float64]  # C-contiguous and finite, a row for each sample
    names: tuple[str, ...]
    notes: tuple[str, ...]  # what was skipped or assumed, for the user to see
    mended: str = ""  # what became of its holes, in a few words


def read_recording(
    path: Path,
    *,
    columns: Sequence[str] | None = None,
    variable: str | None = None,
    missing: Missing | None = None,
    option: str = OPTION,
) -> Recording:
    """Read the chosen `columns` (names, or numbers from 1 as in the file), or all but the time stamps.

    `variable` picks an array or a struct from a .mat or .npz file. `missing` says what becomes of holes, and `option`
    is how the user would say so.
    """
    samples = read_samples(path, columns=columns, variable=variable)
    notes = list(samples.notes)
    values, mended = mend(samples, missing or "refuse", notes, option)
    return Recording(np.ascontiguousarray(values), samples.names, tuple(notes), mended)


def read_samples(path: Path, *, columns: Sequence[str] | None = None, variable: str | None = None) -> Samples:
    """As `read_recording`, but with the holes left in."""
    source = open_source(path)
    notes: list[str] = []
    table: TextTable | ArrayTable
    if is_archive(path, source.read(0, HEAD)):
        table = find_signals(path, read_variables(source), variable, columns, notes)
    elif path.suffix.lower() in (".json", ".jsonl") and source.read(0, HEAD).lstrip(BOM_UTF8 + b" \t\r\n")[:1] in b"[{":
        raise mistake(path, "is JSON, which is not read as a recording; save it as CSV, .npy, .npz or .mat")
    elif variable is not None:
        raise mistake(path, "a text table has no variables; choose from it with --columns, not --variable")
    else:
        table = read_table(path, source.read(), notes)
    names = [name or f"column {j + 1}" for j, name in enumerate(table.names)]

    def place(row: int) -> str:
        return f"line {table.lines[row]}" if isinstance(table, TextTable) else f"row {row + 1}"

    with np.errstate(all="ignore"):  # differences of huge values may overflow
        clocks, stamps = _find_clocks(table, place, notes, strict=columns is None)
        if columns is not None:
            chosen = _choose(path, table.names, columns, notes)
        else:
            prose = [j for j in table.used() if j not in clocks and _is_prose(table, j)]
            chosen = [j for j in table.used() if j not in clocks + prose] or table.used()
            if prose:
                notes.append(f"left out {listed(names[j] for j in prose)} as text")
            if left_out := [names[j] for j in clocks if j not in chosen]:
                notes.append(f"left out {listed(left_out)} as time stamps or row numbers")
        values = table.numbers(chosen, notes)
        if columns is None and len(chosen) > 1 and rises_evenly(values[:, 0]):
            notes.append(f"{names[chosen[0]]} rises evenly and was kept; if it is time, leave it out with --columns")
    lines, empty = (table.lines, table.empty) if isinstance(table, TextTable) else ([], [])
    chosen_names, empty_rows = tuple(names[j] for j in chosen), np.searchsorted(lines, empty)
    return Samples(path, values, chosen_names, tuple(dict.fromkeys(notes)), lines, empty_rows, bool(clocks), stamps)


def _find_clocks(
    table: TextTable | ArrayTable, place: Callable[[int], str], notes: list[str], *, strict: bool
) -> tuple[list[int], NDArray[np.float64] | None]:
    """The columns of time stamps and row numbers, and the first one's times. Plain numbers need a header's word."""
    clocks: list[int] = []
    remarks: list[str] = []
    stamps = None
    for j in table.used():
        name, times = table.names[j], None
        try:
            if isinstance(table, TextTable) and _holds_stamps(table, j):
                times = iso_seconds(["NaT" if is_hole(cell) else cell for cell in table.columns[j]])
                stamps = times if stamps is None else stamps
            elif any(table.names) and may_be_clock(name):
                times = table.numbers([j], [])[:, 0]
                if np.isnan(times).all() or not is_clock(name, _completed(name, times)):
                    if strict and is_time_name(name):
                        notes.append(f"{name} was kept as a signal, because it does not rise as time does")
                    continue
                stamps = times if stamps is None and is_time_name(name) else stamps
            else:
                continue
        except InputError as error:
            if strict:
                raise
            if is_time_name(name):
                cause = str(error).removeprefix(f"{table.path}, ").partition("; ")[0]
                notes.append(f"gaps in {name} cannot be seen, because of {cause}")
            continue
        clocks.append(j)
        if times is not None and not remarks and not np.isnan(times).all():
            remarks = irregularities(interpolated(times), place)
    notes.extend(remarks)
    return clocks, stamps


def _completed(name: str, times: NDArray[np.float64]) -> NDArray[np.float64]:
    """A clock or a count with its holes filled, as it would have run."""
    known = np.flatnonzero(~np.isnan(times))
    steps = np.diff(times[known]) / np.diff(known)
    whole, step = interpolated(times), np.median(steps) if steps.size else 0.0
    rows = np.arange(len(times))
    whole += step * (np.minimum(rows - known[0], 0) + np.maximum(rows - known[-1], 0)) if len(known) < len(rows) else 0
    return whole if is_time_name(name) or len(known) == len(rows) else whole.round()


def _holds_stamps(table: TextTable, column: int) -> bool:
    cells = table.columns[column]
    sample = [cell for cell in cells[:: max(1, len(cells) // 50)] if not is_hole(cell)]
    sample = sample or list(islice(filterfalse(is_hole, cells), 50))
    named = is_time_name(table.names[column]) and not any(map(is_number, sample))
    if not named and 2 * sum(map(is_stamp, sample)) <= len(sample):
        return False
    for row, cell in enumerate(cells):
        if not any(map(str.isdigit, cell)) and not is_hole(cell):
            raise table.mistake(row, column, f"{quoted(cell)} is not a time stamp; mend or remove the row")
    return True


def _is_prose(table: TextTable | ArrayTable, column: int) -> bool:
    """Whether a named column holds remarks or labels. One that may be a signal in words has to be left out by hand."""
    if not isinstance(table, TextTable) or not table.names[column]:
        return False
    cells = table.columns[column]
    if any(map(is_number, cells)):
        return False
    if table.names[column].lower().removesuffix("s") in ("remark", "comment", "note", "label", "description"):
        return True
    words = {cell.lower() for cell in set(cells) if not is_missing(cell)}
    return bool(words) and not words & _SWITCH_WORDS and not any(map(str.isdigit, "".join(words)))


def _choose(path: Path, names: list[str], wanted: Sequence[str], notes: list[str]) -> list[int]:
    wanted = [word.strip() for word in wanted]
    offer = listed((f"{j + 1} ({name})" if name else j + 1 for j, name in enumerate(names)), 30)
    if not wanted or not all(wanted):
        raise mistake(path, f"--columns has an empty entry; choose from {offer}")
    by_name = all(word in names for word in wanted)
    chosen = []
    for word in wanted:
        is_position = word.isascii() and word.isdigit() and len(word) < 10
        if is_position and word in names:
            notes.append(f"{word} in --columns was taken as a column's {'name' if by_name else 'number'}")
        if is_position and not by_name:
            matches = [int(word) - 1] if 1 <= int(word) <= len(names) else []
        else:
            matches = _named(names, word)
        if not matches:
            raise mistake(path, f"there is no column {quoted(word)}; choose by name or number from {offer}")
        if len(matches) > 1:
            raise mistake(path, f"{quoted(word)} names columns {listed(j + 1 for j in matches)}; choose by number")
        chosen += matches
    return chosen


def _named(names: list[str], word: str) -> list[int]:
    """Exact matches; failing those, matches without the unit; failing those, in any letter case."""
    spellings: list[Callable[[str], str]] = [str, without_unit, str.lower, lambda name: without_unit(name).lower()]
    for level, spell in enumerate(spellings):
        if matches := [j for j, name in enumerate(names) if spell(name) == (word if level < 2 else word.lower())]:
            return matches
    return []
