"""Predict each step of a logged signal from the rows before it, roughly, to tell its jumps from its motion."""

import numpy as np
from numpy.typing import NDArray
from scipy.signal import correlate

from controller_service.tools.identify.fitting import LONGEST_DELAY, Array, Rows

Mask = NDArray[np.bool_]

FEWEST_STEPS = 15
_ORDINARY = 3.0  # times the 95th percentile of the errors, which is six standard deviations of Gaussian ones
_ROUNDING = 1e-9
_MOST_ROWS = 2000  # of each kind in a regression, which bounds the work on a long log
_ROWS_A_REGRESSOR = 10
_LARGE = 0.2  # of a signal's range
_STANDS_OUT = 3.0  # times the largest ordinary error
_RARE = 0.04  # of the steps; more breaks than this would leave little to fit
_PASSING = 0.2  # of the rows, in the middle half of the range; a sine has a third of its own there
_LONGEST_ECHO = 200  # steps of dead time, after which an input is not taken for the cause of a jump


class StepPredictor:
    """A regression on the signal's last values and on the log's other signals. Step t goes from row t to t + 1."""

    def __init__(self, states: Array, inputs: Array, usual_steps: Rows) -> None:
        self._rows = _some(usual_steps)
        # A short log cannot pay for a regressor at every delay.
        room = len(self._rows) // _ROWS_A_REGRESSOR
        delays = min(LONGEST_DELAY + 1, room // max(inputs.shape[1], 1))
        self._known = [(inputs, lag) for lag in range(delays)] + ([(states, 0)] if states.shape[1] < room else [])

    def errors(self, signal: Array) -> Array:
        """At every step, when fitted to the usual steps less the worst of them."""
        rows = self._rows
        for _ in range(2):
            errors = self._errors(signal, rows)[self._rows]
            rows = self._rows[abs(errors) <= largest_ordinary(errors)]
        return self._errors(signal, rows)

    def errors_at(self, signal: Array, jumps: Rows) -> Array:
        """At the jumps, when fitted to those too."""
        return self._errors(signal, np.append(_some(jumps), self._rows))[jumps]

    def _errors(self, signal: Array, rows: Rows) -> Array:
        steps = np.diff(signal)
        changes = np.append(np.median(steps[:5]), steps)[:, None]
        known = [(signal[:, None], 0), (changes, 0), (changes, 1), *self._known]
        regressors = np.hstack([signals[np.maximum(rows - lag, 0)] for signals, lag in known])
        centre, spread, mean = regressors.mean(axis=0), regressors.std(axis=0), steps[rows].mean()
        spread[spread <= _ROUNDING * abs(centre)] = np.inf
        gains = np.linalg.lstsq((regressors - centre) / spread, steps[rows] - mean, rcond=1e-8)[0] / spread
        errors, every = steps - mean + centre @ gains, np.arange(len(steps))
        for signals, lag in known:
            errors -= (signals @ gains[: signals.shape[1]])[np.maximum(every - lag, 0)]
            gains = gains[signals.shape[1] :]
        return np.asarray(errors)


def largest_ordinary(errors: Array) -> float:
    return _ORDINARY * float(np.quantile(abs(errors), 0.95))


def stray_jumps(signal: Array, states: Array, inputs: Array, breaks: Mask, span: float) -> Rows:
    """The steps at which a signal that otherwise moves smoothly leaps for no logged cause, as at a reset."""
    steps, none = np.diff(signal), np.empty(0, dtype=np.intp)
    large = abs(steps) > _LARGE * span
    usual = np.flatnonzero(~breaks[1:] & ~large)
    if not (~breaks[1:] & large).any() or len(usual) < FEWEST_STEPS:
        return none
    has_past = np.convolve(np.append(True, breaks[1:]), np.ones(LONGEST_DELAY + 2))[1 : len(signal)] == 0
    errors = StepPredictor(states, inputs, usual).errors(signal)
    bar = max(_STANDS_OUT * largest_ordinary(errors[~breaks[1:]]), _LARGE * span / 10)
    jumps = has_past & (abs(errors) > bar) & (abs(steps) > bar)
    if not (jumps & large).any() or jumps.mean() > _RARE:
        return none
    return none if has_two_levels(signal) or _echoes(errors * jumps, inputs) else np.flatnonzero(jumps)


def has_two_levels(signal: Array) -> bool:
    """Whether it dwells at both ends of its range, as a square wave does, or a signal that saturates."""
    low, high = np.quantile(signal, [0.01, 0.99])
    return bool(np.mean(abs(signal - (low + high) / 2) < (high - low) / 4) < _PASSING)


def _echoes(jumps: Array, inputs: Array) -> bool:
    """Whether the jumps follow some input's changes, after any dead time."""
    for changes in np.diff(inputs, axis=0, prepend=inputs[:1])[:-1].T:
        products = correlate(jumps, changes, method="fft")[len(jumps) - 2 :][:_LONGEST_ECHO]
        if abs(products).max() > 0.5 * np.linalg.norm(jumps) * np.linalg.norm(changes) > 0:
            return True
    return False


def _some(rows: Rows) -> Rows:
    return rows if len(rows) <= _MOST_ROWS else np.random.default_rng(0).choice(rows, _MOST_ROWS, replace=False)
