"""For a plant that measures its whole state, the signal is the disturbance: w_{t-1} = x_t - A x_{t-1} - B u_{t-1}."""

from typing import Any

import numpy as np

from controller_service.compiled.arrays import Array
from controller_service.compiled.jit import kernel
from controller_service.compiled.linalg import NEGLIGIBLE, copy, fill, flush, matvec
from controller_service.compiled.state import Matrix, State, Vector
from controller_service.control.filters.spikes import DISTURBANCES, SpikeFilter, despike
from controller_service.control.plant import Plant, propagate
from controller_service.control.validation import LARGEST

_ROUNDING = 2e-15  # a residual this small, against the sums that made it, is no disturbance


class Estimator(State):
    _caches = "plant magnitudes sizes"

    # Parameters
    plant: Plant
    robust: int
    # Running state, in deviations from the operating point
    state: Vector
    w: Vector
    signal: Vector  # w, without its spikes and its rounding error
    spikes: SpikeFilter
    unknown: int = 1  # residuals still to come that say nothing of w
    after_gap: int = 0
    predicted: Vector
    rounding: Vector  # how much of the next residual may be rounding error
    # Caches
    magnitudes: Matrix  # |[A B]|
    sizes: Vector

    @classmethod
    def at_rest(cls, plant: Plant, robust: bool) -> "Estimator":
        n, (size, m) = plant.n, plant.B.shape
        (w, signal, rounding), (state, predicted) = np.zeros((3, n)), np.zeros((2, size))
        vectors: dict[str, Any] = {
            "w": w,
            "signal": signal,
            "rounding": rounding,
            "state": state,
            "predicted": predicted,
        }
        vectors |= {"magnitudes": abs(np.hstack([plant.A, plant.B])[: n * robust]), "sizes": np.zeros(size + m)}
        return cls(plant=plant, robust=int(robust), spikes=SpikeFilter.of(n, *DISTURBANCES), **vectors)


@kernel
def estimate(estimator: Estimator, x: Array, applied: Array, lost: int, is_first: bool) -> bool:
    """Take in the measurement x, after `lost` missing steps. Returns whether it was within range."""
    plant, state, w, signal = estimator.plant, estimator.state, estimator.w, estimator.signal
    n, m = plant.n, len(applied)
    delay = (len(state) - n) // m
    copy(state, estimator.predicted)
    in_range = True
    for i in range(n):
        deviation = x[i] - plant.x_op[i]
        state[i] = 0.0 if abs(deviation) < NEGLIGIBLE else min(max(deviation, -LARGEST), LARGEST)
        w[i] = state[i] - estimator.predicted[i]
        in_range &= abs(deviation) <= LARGEST and abs(w[i]) <= LARGEST
    if lost:
        estimator.unknown = max(estimator.unknown, 1 + delay)
        for j in range(delay * m):  # the plant is taken to have held its input
            state[n + j] = applied[j % m] - plant.u_op[j % m]
    if not in_range:
        estimator.unknown = 2 + delay
    estimator.after_gap = estimator.unknown > 0 and not is_first
    if estimator.unknown:
        estimator.unknown -= 1
        fill(w, 0.0)
        if estimator.robust:  # the signal keeps its last value, so that the slow averages keep a steady load
            return in_range
    copy(signal, w)
    if estimator.robust:
        for i in range(n):
            signal[i] = w[i] if abs(w[i]) > estimator.rounding[i] else 0.0
        despike(estimator.spikes, signal)
    flush(signal)
    return in_range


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
    for i in range(plant.n):
        estimator.rounding[i] = abs(plant.x_op[i])
    matvec(estimator.rounding, _ROUNDING, estimator.magnitudes, sizes, _ROUNDING)
