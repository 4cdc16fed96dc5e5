"""The signal is the residual w: the reading, less the model's prediction of it.

For a plant that measures its whole state, that is the disturbance: w_{t-1} = x_t - A x_{t-1} - B u_{t-1}.
"""

import math

import numpy as np

from controller_service.compiled.arrays import Array
from controller_service.compiled.jit import kernel
from controller_service.compiled.linalg import NEGLIGIBLE, blend, copy, fill, flush, matvec
from controller_service.compiled.state import Matrix, State, Vector
from controller_service.control.estimators.outputs import LONGEST_COAST, Filter, coast, update
from controller_service.control.filters.spikes import SpikeFilter, despike
from controller_service.control.plant import Parts, Plant, propagate
from controller_service.control.validation import LARGEST

_ROUNDING = 2e-15  # a residual this small, against the sums that made it, is no disturbance
_TREND_RATE = 0.25  # a lost entry is predicted with the mean of a few disturbances: one is noisy, and many lag
_LONGEST_BRIDGE = 8  # lost readings in a row that are filled in and learned from; more make a gap


class Estimator(State):
    _caches = "plant filter predicts magnitudes sizes"

    # Parameters
    plant: Plant
    filter: Filter
    robust: int
    predicts: int  # whether NaN is a lost measurement
    # Running state, in deviations from the operating point
    state: Vector
    w: Vector
    signal: Vector  # w, without its spikes and its rounding error
    spikes: SpikeFilter
    unknown: int = 1  # residuals still to come that say nothing of w
    after_gap: int = 0
    restarting: int = 0  # the next step begins an episode
    is_break: int = 0  # this step does, or follows lost ones
    predicted: Vector
    arrived: Vector  # the input that acts in that prediction
    rounding: Vector  # how much of the next residual may be rounding error
    trend: Vector
    missing: Vector  # for each entry, how many readings in a row were lost
    outage: int = 0  # the largest of those
    # Caches
    magnitudes: Matrix  # |[A B]|
    sizes: Vector

    @classmethod
    def at_rest(cls, plant: Plant, parts: Parts, robust: bool, predicts: bool) -> "Estimator":
        n, (size, m) = plant.n, plant.B.shape
        lengths = dict.fromkeys(["w", "signal", "rounding", "trend", "missing"], n)
        lengths |= {"state": size, "predicted": size, "arrived": m, "sizes": size + m}
        return cls(
            plant=plant,
            filter=Filter.of(plant, parts),
            robust=int(robust),
            predicts=int(predicts),
            spikes=SpikeFilter.of(n),
            magnitudes=abs(np.hstack([plant.A, plant.B])[: n * robust]),
            **{name: np.zeros(length) for name, length in lengths.items()},  # type: ignore[arg-type]
        )


@kernel
def estimate(estimator: Estimator, x: Array, applied: Array, lost: int, is_first: bool) -> bool:
    """Find the state and w from the measurement x, after `lost` missing steps. Returns whether x was within range."""
    plant, state, w = estimator.plant, estimator.state, estimator.w
    n, m, delay, is_start = plant.n, len(applied), plant.delay, is_first or estimator.restarting > 0
    if not plant.is_plain:
        if is_start:
            fill(estimator.predicted, 0.0)
        elif lost:
            coast(estimator.filter, estimator.predicted, applied, lost)
    copy(state, estimator.predicted)
    in_range = True
    for i in range(n):
        deviation = state[i] + estimator.trend[i] if math.isnan(x[i]) else x[i] - plant.x_op[i]
        state[i] = 0.0 if abs(deviation) < NEGLIGIBLE else min(max(deviation, -LARGEST), LARGEST)
        w[i] = state[i] - estimator.predicted[i]
        in_range &= abs(deviation) <= LARGEST and abs(w[i]) <= LARGEST
    if not plant.is_plain:
        is_back = estimator.outage >= LONGEST_COAST and not _has_lost_entry(x)
        update(estimator.filter, state, w, is_start or lost > LONGEST_COAST or is_back, in_range)
    if estimator.predicts:
        _bridge(estimator, x)
    estimator.is_break = lost > 0 or is_start or not in_range
    if lost or estimator.restarting:
        estimator.unknown = max(estimator.unknown, 1 + delay)
        for j in range(delay * m):  # across a gap the plant is taken to have held its input
            state[plant.queue + j] = 0.0 if estimator.restarting else applied[j % m] - plant.u_op[j % m]
        estimator.restarting = 0
    if not in_range:
        estimator.unknown, estimator.restarting = 2 + delay, not plant.is_plain  # or a base would remember it
    if is_start or lost > LONGEST_COAST or not in_range:
        estimator.unknown += estimator.filter.settling * (estimator.unknown <= 2 + delay)
    estimator.after_gap = estimator.unknown > 0 and not is_first
    return in_range


@kernel
def _has_lost_entry(x: Array) -> bool:
    found = False
    for value in x:
        found |= math.isnan(value)
    return found


@kernel
def _bridge(estimator: Estimator, x: Array) -> None:
    """A reading that returns has gathered the errors of all the predictions before it."""
    w, missing, trend = estimator.w, estimator.missing, estimator.trend
    estimator.outage = 0
    for i in range(len(w)):
        if missing[i] >= _LONGEST_BRIDGE:
            estimator.unknown = max(estimator.unknown, 1)
        w[i] = trend[i] + (w[i] - trend[i]) / (1.0 + missing[i])
        missing[i] = missing[i] + 1.0 if math.isnan(x[i]) else 0.0
        estimator.outage = max(estimator.outage, int(missing[i]))


@kernel
def distrust(estimator: Estimator, readings: int) -> None:
    """This residual, and more up to the number given, say nothing of w."""
    estimator.unknown, estimator.after_gap = max(estimator.unknown, readings), 1


@kernel
def take_signal(estimator: Estimator) -> None:
    """Make the signal of w, if that is known."""
    w, signal = estimator.w, estimator.signal
    if estimator.unknown:
        estimator.unknown -= 1
        fill(w, 0.0)
        if not estimator.robust:  # a robust signal keeps its last value, so that the slow averages keep a steady load
            fill(signal, 0.0)
        return
    copy(signal, w)
    if estimator.robust:
        for i in range(len(w)):
            signal[i] = w[i] if abs(w[i]) > estimator.rounding[i] else 0.0
        despike(estimator.spikes, signal)
    flush(signal)
    if estimator.predicts:
        blend(estimator.trend, 1.0 - _TREND_RATE, signal, _TREND_RATE)
        flush(estimator.trend)


@kernel
def predict(estimator: Estimator, u: Array) -> None:
    """The next state, if the plant takes the input u, in deviations."""
    plant, sizes, size = estimator.plant, estimator.sizes, len(estimator.state)
    propagate(estimator.predicted, plant.A, estimator.state, plant.B, u)
    if not estimator.robust:
        return
    for j in range(size):
        sizes[j] = abs(estimator.state[j])
    for j in range(len(u)):
        sizes[size + j] = abs(u[j]) + abs(plant.u_op[j])
        estimator.arrived[j] = estimator.state[plant.n + j] if plant.delay and plant.is_plain else u[j]
    for i in range(plant.n):
        estimator.rounding[i] = abs(plant.x_op[i])
    matvec(estimator.rounding, _ROUNDING, estimator.magnitudes, sizes, _ROUNDING)
