"""Make a log's wrapped signals continuous, break the log at other jumps, and say what was done."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from controller_service.errors import InputError
from controller_service.files.cells import without_unit
from controller_service.files.source import listed, quoted
from controller_service.tools.identify.fitting import HELD_OUT, Array, Rows
from controller_service.tools.identify.logs import Log
from controller_service.tools.identify.steps import stray_jumps
from controller_service.tools.identify.wraps import Evidence, Wrap, find_wrap, unwrapped

_TOO_FAST = 0.47  # of a period in one step; at a half, the direction is lost
_STANDS_OUT = 3.0  # times the 99th percentile of a signal's other steps


@dataclass(frozen=True)
class Unwrapped:
    log: Log
    periods: dict[str, float]
    warnings: tuple[str, ...]
    notes: tuple[str, ...]


def unwrap_log(log: Log, given: Mapping[str, float]) -> Unwrapped:
    """`given` has the periods that the user knows, with 0 for a signal to leave as it is. The rest are found."""
    names, n_x = log.state_names + log.input_names, len(log.state_names)
    signals, warnings = np.hstack([log.x, log.u]), []
    known = {_column(name, names): period for name, period in given.items()}
    found = _wraps(log, known)
    periods = known | {j: wrap.period for j, wrap in found.items() if wrap.evidence is Evidence.CLEAR}
    periods = {j: period for j, period in sorted(periods.items()) if period}
    for j, period in periods.items():
        if np.ptp(signals[:, j]) > 1.5 * period:
            cause = f"{names[j]} ranges over {np.ptp(signals[:, j]):.6g}, so it does not wrap at {period:g}"
            raise InputError(f"--wrap: {cause}; give the whole period, such as 360 for -180 to 180")
        wraps = np.flatnonzero(abs(np.diff(signals[:, j])) > period / 2)
        signals[:, j] = _centred(unwrapped(signals[:, j], period), period)
        warnings.append(_advice(names[j], period, is_input=j >= n_x))
        if np.mean(abs(np.diff(signals[:, j])) > _TOO_FAST * period) > 0.01:
            warnings.append(f"{names[j]} moves by about half its period in a row, so turns may be lost; log it faster")
        if spiked := [names[k] for k in range(n_x) if k not in periods and _jumps_at(signals[:, k], wraps)]:
            warnings.append(
                f"{listed(spiked)} jumps wherever {names[j]} wraps; if it is computed from {names[j]}, compute it from "
                "the unwrapped values, in the log and on the rig"
            )
    warnings += [_doubt(names[j], wrap) for j, wrap in found.items() if j not in periods]

    x, u = np.hsplit(signals, [n_x])
    breaks, notes = log.breaks.copy(), []
    for j in (j for j in range(n_x) if known.get(j) != 0):
        jumps = stray_jumps(x[:, j], np.delete(x, j, axis=1), u, breaks, float(np.ptp(log.x[:, j])))
        if len(jumps):
            breaks[jumps + 1] = True
            notes.append(
                f"nothing was fitted across {len(jumps)} jump(s) of {names[j]} that the inputs do not explain, as at "
                f"a reset or a bad reading; the first is at sample {jumps[0] + 2}"
            )
    by_name = {names[j]: period for j, period in periods.items()}
    return Unwrapped(replace(log, x=x, u=u, breaks=breaks), by_name, tuple(warnings), tuple(notes))


def _wraps(log: Log, known: Mapping[int, float]) -> dict[int, Wrap]:
    found, n_x = {}, log.x.shape[1]
    for j in range(n_x):
        if j not in known and (wrap := find_wrap(log.x[:, j], np.delete(log.x, j, axis=1), log.u, log.breaks)):
            found[j] = wrap
    # A sawtooth is a fair test signal, so an input is taken to wrap only along with a reading, as a set-point does.
    periods = {wrap.period for wrap in found.values()} | {period for period in known.values() if period}
    for j in range(log.u.shape[1] if periods else 0):
        wrap = None if n_x + j in known else find_wrap(log.u[:, j], log.x[:, :0], log.u[:, :0], log.breaks)
        if (
            wrap
            and wrap.evidence is Evidence.CLEAR
            and any(math.isclose(wrap.period, period, rel_tol=1e-4) for period in periods)
        ):
            found[n_x + j] = wrap
    return found


def _column(name: str, names: tuple[str, ...]) -> int:
    for spellings in (names, [without_unit(each).removeprefix("column ") for each in names]):
        if name in spellings:
            return spellings.index(name)
    raise InputError(f"--wrap: {quoted(name)} is not among the fitted signals; choose from {listed(names, 30)}")


def _jumps_at(signal: Array, rows: Rows) -> bool:
    steps = abs(np.diff(signal))
    # A spike comes down again in the next step.
    elsewhere = np.delete(steps, np.minimum(np.append(rows, rows + 1), len(steps) - 1))
    return bool(len(rows) and len(elsewhere) and np.median(steps[rows]) > _STANDS_OUT * np.quantile(elsewhere, 0.99))


def _centred(signal: Array, period: float) -> Array:
    """Less whole periods, so that the operating point does not lie many turns from where the rig starts."""
    mean = signal[: math.ceil((1 - HELD_OUT) * len(signal))].mean()
    return np.asarray(signal - period * np.round((mean - signal[0]) / period))


def _spelled(period: float) -> str:
    return "2 pi" if period == 2 * math.pi else f"{period:.10g}"


def _advice(name: str, period: float, *, is_input: bool) -> str:
    done = f"{name} wraps with a period of {_spelled(period)}, so it was unwrapped for the fit"
    if is_input:
        return f"{done}; the loop's replies will be unwrapped too, so the rig must wrap them if its drive needs that"
    return (
        f"{done}; the rig must send it unwrapped too: add whole periods so that it starts nearest to its operating "
        "point and never jumps, and give set-points on that scale"
    )


def _doubt(name: str, wrap: Wrap) -> str:
    if wrap.evidence is Evidence.SCANT:
        return (
            f"{name} jumps across its whole range, too seldom to show whether it rolls over at about "
            f"{wrap.period:.4g}; if it does, give its period with --wrap"
        )
    return (
        f"{name} seems to wrap with a period of {_spelled(wrap.period)}, but moves too far between rows for its turns "
        "to be counted, so the model may be wrong; log it faster or unwrapped, or settle this with --wrap"
    )
