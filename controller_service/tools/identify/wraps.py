"""Tell whether a logged signal wraps, as an angle or an encoder's counter does, and with what period.

A wrap is a jump across the signal's range that nothing in the log foretells, and that becomes an ordinary step once a
period is added. A square wave, a reset and a swing between two limits jump too, and each fails a part of that test.
"""

import math
from dataclasses import dataclass
from enum import Enum

import numpy as np

from controller_service.tools.identify.fitting import LONGEST_DELAY, Array, Rows
from controller_service.tools.identify.steps import FEWEST_STEPS, Mask, StepPredictor, has_two_levels, largest_ordinary

_USUAL_PERIODS = (2 * math.pi, 360.0, *(2.0**bits for bits in range(8, 33)))
_ROUNDING = 1e-9  # of the range
_UNFORESEEN = 0.2  # of the range; a smaller error at the jumps means that the inputs cause them
_CLEAR = 0.2  # of the period; with larger ordinary errors, turns cannot be counted
_AGREEING = 0.6  # of the jumps; the others may be resets
_MOST_OUTSIDE = (
    0.15  # of the rows, which noise may carry beyond one turn; a noisy square wave has half of its own there
)
_PILED = 5  # times the rows that are due, which a signal that saturates has at its limits
_FREQUENT = 0.05  # of the steps
_NO_COINCIDENCE = 0.005  # of the period; with larger errors, a jump from zero may match a usual one by chance
_ENOUGH_JUMPS = 3  # some period explains any single jump


class Evidence(Enum):
    CLEAR = "clear"
    SCANT = "scant"  # a jump or two with a period that is not a usual one, or jumps to and from one held value
    TOO_FAST = "too fast"  # it fills a usual period, but its turns cannot be counted


@dataclass(frozen=True)
class Wrap:
    period: float
    evidence: Evidence


def unwrapped(signal: Array, period: float) -> Array:
    return np.asarray(signal - period * np.append(0, np.cumsum(np.round(np.diff(signal) / period))))


def find_wrap(signal: Array, states: Array, inputs: Array, breaks: Mask) -> Wrap | None:
    """`states` and `inputs` are the log's other signals."""
    span, steps = float(np.ptp(signal)), np.diff(signal)
    jumps, others = (np.flatnonzero(~breaks[1:] & kind) for kind in (abs(steps) > span / 2, abs(steps) <= span / 2))
    if not len(jumps) or len(others) < FEWEST_STEPS or _saturates(signal):
        return None
    predictor = StepPredictor(states, inputs, others)
    if np.sqrt(np.mean(predictor.errors_at(signal, jumps) ** 2)) < _UNFORESEEN * span:
        return None

    period, is_usual, ordinary = _period(signal, predictor, jumps, others)
    errors = predictor.errors(unwrapped(signal, period))
    # The first rows have no past to be predicted from.
    allowed = np.where(jumps > LONGEST_DELAY, ordinary, max(ordinary, largest_ordinary(steps[others])))
    wraps = jumps[abs(errors[jumps]) <= allowed]
    if ordinary > _CLEAR * period or len(wraps) < _AGREEING * len(jumps):
        return _too_fast(signal, jumps)
    if _has_rails(signal, errors, wraps, ordinary):
        return None
    if len(np.unique(signal[wraps])) > 2 and np.ptp(signal[wraps + 1]) == 0:
        return None  # a reset, since a wrap keeps what it overshot by
    if (span > period or not is_usual) and _are_spikes(signal, jumps):
        return None
    is_held = _is_held_at_one_end(signal)
    if is_usual:
        is_exact = span < period and allowed.max() < _NO_COINCIDENCE * period
        return Wrap(period, Evidence.CLEAR if is_exact or not is_held else Evidence.SCANT)
    # Any other period was fitted to the jumps, so it takes more to believe it.
    is_counter = not (signal % 1).any()
    if span > period + 2 * ordinary or (span > period and has_two_levels(signal)):
        return None
    if not is_counter and _may_be_reset(signal, errors, wraps, ordinary):
        return None
    # A counter's one jump may as well be a reset, but a second by the same count is a test of the period.
    is_clear = len(wraps) >= (2 if is_counter else _ENOUGH_JUMPS) and not is_held
    return Wrap(period, Evidence.CLEAR if is_clear else Evidence.SCANT)


def _period(signal: Array, predictor: StepPredictor, jumps: Rows, others: Rows) -> tuple[float, bool, float]:
    """The likeliest period, whether it is a usual one, and the largest ordinary error of the unwrapped signal."""
    estimate = span = float(np.ptp(signal))
    # A jump falls short of the period by the step that the signal really made.
    for _ in range(3):
        errors = predictor.errors(unwrapped(signal, estimate))
        estimate = max(estimate + float(np.median(np.sign(np.diff(signal)[jumps]) * errors[jumps])), 0.8 * span)
    resolution = float(np.diff(np.unique(signal)).min())
    ordinary = max(largest_ordinary(errors[others]), 1.5 * resolution, _ROUNDING * span)
    # Noise that carries a reading over the edge makes the estimate low, but then the range is nearly the period.
    best = max(estimate, span + resolution / 2) if estimate > span - ordinary / 3 else estimate
    doubt = max(ordinary / math.sqrt(len(jumps)), 1.5 * resolution)
    usual = min(_USUAL_PERIODS, key=lambda period: abs(period - best))
    if best - ordinary <= usual <= max(best, span) + doubt and _fills(signal, usual, resolution):
        return usual, True, ordinary
    lowest = max(best - doubt, span + resolution / 2) if best > span else best - doubt
    rounded = (float(f"{best:.{digits}g}") for digits in range(1, 17))
    return next((number for number in rounded if lowest <= number <= best + doubt), best), False, ordinary


def _too_fast(signal: Array, jumps: Rows) -> Wrap | None:
    span = float(np.ptp(signal))
    period = min(_USUAL_PERIODS, key=lambda period: abs(period - span))
    spreads = 0.99 * period < span <= 1.0001 * period and _fills(signal, period, 0) and not has_two_levels(signal)
    return Wrap(period, Evidence.TOO_FAST) if spreads and len(jumps) > _FREQUENT * len(signal) else None


def _saturates(signal: Array) -> bool:
    counts = np.unique(signal, return_counts=True)[1]
    return len(counts) < 4 or bool(counts[0] > _PILED * counts[1] and counts[-1] > _PILED * counts[-2])


def _is_held_at_one_end(signal: Array) -> bool:
    """Whether one half of its range holds a single value, as a sensor gives before it starts or when it drops out."""
    is_low = signal < (signal.min() + signal.max()) / 2
    return bool(min(np.ptp(signal[is_low]), np.ptp(signal[~is_low])) == 0)


def _has_rails(signal: Array, errors: Array, wraps: Rows, ordinary: float) -> bool:
    """Whether the ends of the range are special, which the place where an angle wraps is not."""
    low, high = signal.min(), signal.max()
    # It lingers at both ends without crossing...
    moves = np.diff(signal) != 0
    lingering = min(np.sum(moves & (abs(signal[:-1] - end) < ordinary / 2)) for end in (low, high))
    # ...or it gets into the middle only by leaps.
    middle = abs(signal[1:] - (low + high) / 2) < 0.4 * (high - low)
    leaps = abs(errors) > ordinary
    return bool(lingering > _PILED * (len(wraps) + 5) or np.sum(leaps & middle) > 0.25 * middle.sum() + 1)


def _are_spikes(signal: Array, jumps: Rows) -> bool:
    """Whether the jumps are few, and most come straight back, as after a bad reading."""
    returns = np.isin(jumps + 1, jumps) | np.isin(jumps - 1, jumps)
    return bool(len(jumps) < _FREQUENT * len(signal) and returns.mean() > 0.9)


def _may_be_reset(signal: Array, errors: Array, wraps: Rows, ordinary: float) -> bool:
    """Whether the jumps go one way and land on one value, as far as the noise shows."""
    landings = signal[wraps + 1]
    if np.ptp(np.sign(landings - signal[wraps])):
        return False
    if len(wraps) < _ENOUGH_JUMPS:
        return bool(abs(landings - signal[0]).max() <= ordinary)
    return bool(landings.std() <= max(2 * errors[wraps].std(), ordinary / 4))


def _fills(signal: Array, period: float, resolution: float) -> bool:
    """Whether it keeps to a turn that starts at zero, ends there or is centred there."""
    outside = (abs(signal - middle) > period / 2 + resolution for middle in (0, period / 2, -period / 2))
    return bool(min(map(np.mean, outside)) <= _MOST_OUTSIDE)
