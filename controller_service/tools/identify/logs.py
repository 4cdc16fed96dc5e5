"""Find the states, the inputs and the lost samples in a logged run."""

import math
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from controller_service.errors import InputError
from controller_service.files.archives import HEAD, is_archive
from controller_service.files.cells import without_unit
from controller_service.files.holes import Missing, Samples, find_holes, interpolated, lost_rows
from controller_service.files.recordings import read_samples
from controller_service.files.source import listed, mistake, open_source
from controller_service.files.tables import read_table
from controller_service.files.timestamps import is_clock

_CLOCKS = ("t", "time", "tout", "timestamp")
_CLOCK_UNITS, _CLOCK_ERROR = (1e-9, 1e-6, 1e-3, 1, 60, 3600, 86400), 0.05
_OR_OUTPUTS = "; or use --outputs, if the log lacks the whole state"
_MOST_UNEVEN = 0.2  # more uneven steps than this are a jittery clock, and not lost samples


@dataclass(frozen=True)
class Log:
    """Row t holds the state x_t and the command u_t that answered it."""

    x: NDArray[np.float64]
    u: NDArray[np.float64]
    state_names: tuple[str, ...]
    input_names: tuple[str, ...]
    breaks: NDArray[np.bool_]  # true for a row that is not one step after the row above
    notes: tuple[str, ...] = ()
    clock_step: float | None = None  # in the clock's own unit, if it is even and does not just count rows


def read_log(
    path: Path,
    states: Sequence[str] | None,
    inputs: Sequence[str] | None,
    variable: str | None,
    kind: str = "state",
    missing: Missing = "refuse",
) -> Log:
    """`states` and `inputs` name columns, or one array each. By default they are x, x1, x2... and u, u1, u2...

    With the `kind` "output", `states` names outputs, which take the states' place in the result. Unless
    `missing` refuses them, rows with a hole are left out and break the log, since a filled value was never measured.
    """
    arrays = variable is None and is_archive(path, open_source(path).read(0, HEAD))
    x = _signals(path, states, "x", f"--{kind}s", variable, arrays)
    u = _signals(path, inputs, "u", "--inputs", variable, arrays)
    names = x.names + u.names
    if repeated := [name for name in dict.fromkeys(names) if names.count(name) > 1]:
        raise mistake(path, f"{listed(repeated)} was chosen twice; a column is one {kind} or one input")
    if len(x.values) - len(u.values) not in (0, 1):  # a simulation often logs its last state too
        raise mistake(path, f"has {len(x.values)} samples of the {kind}s but {len(u.values)} of the inputs; log both")
    rows = len(u.values)
    notes = [*x.notes, *u.notes]
    values = find_holes(replace(x, values=np.hstack([x.values[:rows], u.values]), names=names), missing, notes)
    if (abs(values) > 1e100).any():
        raise mistake(path, "has values beyond 1e100, which are too large to fit; rescale them, or cut the log short")
    lost = lost_rows(values)
    clock = _clock(x, variable, rows)
    breaks, step = _breaks(path, clock, lost, notes)
    breaks[1:] |= lost[:-1]
    empty_rows = x.empty_rows[:0] if clock else x.empty_rows  # a clock shows whether a sample was lost there
    breaks[empty_rows] = True
    if lost.all():
        raise mistake(path, "every row has a missing value, and only whole rows are fitted; choose fewer columns")
    if count := lost.sum() + empty_rows.size:
        unfilled = "; filled values are never fitted, so --missing fill skips too" * (missing == "fill")
        notes.append(f"skipped {count:,} row(s) with missing values, and fitted nothing across them{unfilled}")
    states_kept, inputs_kept = (np.ascontiguousarray(part) for part in np.hsplit(values[~lost], [len(x.names)]))
    return Log(states_kept, inputs_kept, x.names, u.names, breaks[~lost], tuple(dict.fromkeys(notes)), step)


def sample_time_warnings(log: Log, dt: float | None) -> tuple[str, ...]:
    """A log does not say in what unit its clock runs, so any usual one may make the two agree."""
    step = log.clock_step
    if dt is None or step is None or any(math.isclose(step * unit, dt, rel_tol=_CLOCK_ERROR) for unit in _CLOCK_UNITS):
        return ()
    return (
        f"--dt is {dt:g} s, but the log's time goes in steps of {step:.4g}; the model is for one row a step and is "
        "never resampled, so give the log's own sample time, and run the loop at that rate",
    )


def _signals(
    path: Path, chosen: Sequence[str] | None, letter: str, option: str, variable: str | None, arrays: bool
) -> Samples:
    words = chosen or [letter]
    if arrays and not chosen:
        with suppress(InputError):
            if read_samples(path, variable=f"{letter}_applied").values.size:
                words = [f"{letter}_applied"]
    if arrays and len(words) == 1:
        try:
            found = read_samples(path, variable=words[0])
        except InputError as error:
            if not words[0].isdigit() and (chosen or path.suffix.lower() != ".npy"):
                raise InputError(f"{error} (for {option}){_OR_OUTPUTS * (letter == 'x' and not chosen)}") from None
        else:
            count = len(found.names)
            stem = words[0] if chosen else letter
            names = tuple(f"{stem}{j + 1}" for j in range(count)) if count > 1 else (stem,)
            return replace(found, names=names, notes=())
    if chosen is None:
        chosen = _usual_columns(path, letter, option, variable)
    try:
        return read_samples(path, columns=chosen, variable=variable)
    except InputError as error:
        raise InputError(str(error).replace("--columns", option)) from None


def _usual_columns(path: Path, letter: str, option: str, variable: str | None) -> list[str]:
    source = open_source(path)
    is_text = variable is None and not is_archive(path, source.read(0, HEAD))
    names = read_table(path, source.read(), []).names if is_text else read_samples(path, variable=variable).names
    # `export` writes both the command and what the plant took in its place.
    for stem in (f"{letter}_applied", letter):
        usual = re.compile(rf"{stem}(?:\d+|\[.+\]|\(\d+\)|[_.:].+)?", re.IGNORECASE)
        if found := [name for name in names if usual.fullmatch(name) or usual.fullmatch(without_unit(name))]:
            return found
    offer = listed((name or j + 1 for j, name in enumerate(names)), 30)
    hint = _OR_OUTPUTS * (letter == "x")
    raise mistake(path, f"no column is named {letter} or {letter}1; choose with {option} from {offer}{hint}")


def _clock(signals: Samples, variable: str | None, rows: int) -> tuple[str, NDArray[np.float64]] | None:
    for name in _CLOCKS:
        with suppress(InputError):
            clock = read_samples(signals.path, columns=[name], variable=variable)
            times = clock.values[:rows, 0]
            known = times[~np.isnan(times)]
            if len(times) == rows and len(known) > 2 and is_clock(clock.names[0], known):
                return clock.names[0], times
    if signals.stamps is not None and np.isfinite(signals.stamps[:rows]).sum() > 2:
        return "the time stamp", signals.stamps[:rows]
    return None


def _breaks(
    path: Path, clock: tuple[str, NDArray[np.float64]] | None, lost: NDArray[np.bool_], notes: list[str]
) -> tuple[NDArray[np.bool_], float | None]:
    """Also returns the mean step, in which the rounding of the time stamps cancels."""
    breaks = np.zeros(len(lost), dtype=np.bool_)
    if clock is None:
        return breaks, None
    name, times = clock
    steps, judged = np.diff(interpolated(times)), ~(lost[1:] | lost[:-1])
    if not judged.any():
        return breaks, None
    usual = np.median(steps[judged])
    if usual < 0:
        raise mistake(path, f"{name} runs backwards; sort the rows with the oldest first")
    uneven = judged & (abs(steps - usual) > usual / 2)
    if usual == 0 or uneven[judged].mean() > _MOST_UNEVEN:
        notes.append(f"{name} is too uneven to show lost samples; the fit needs a fixed sample time")
        return breaks, None
    if uneven.any():
        breaks[1:] = uneven
        notes.append(f"nothing was fitted across the {uneven.sum()} uneven step(s) of {name}")
    step = float(steps[judged & ~uneven].mean())
    return breaks, None if (name, step) == ("t", 1) else step
