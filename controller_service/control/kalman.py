"""The gain of the steady Kalman filter, for a user who may not know the covariances.

A few guesses are made: of how much disturbance reaches every state beside that which enters with the inputs, and of
how noisy each sensor is beside that output's size in closed loop. The gain is the one that loses least over them on
average. It stays fixed, so that the base does. The learner finds from the data what a better filter would have added.
"""

from typing import NamedTuple

import numpy as np

from controller_service.compiled.arrays import Array
from controller_service.control.costs.quadratic import weights
from controller_service.control.stability import cost_to_go, is_stable, name_mode, unreachable_mode
from controller_service.control.validation import Matrix, Model
from controller_service.errors import InputError

# The first of each serves alone where a filter only feeds the learner, and where the plant is too large to try more.
SPILLS = (0.03, 0.0, 0.3)  # onto every state, as a share of the disturbance at the inputs
SHARES = (0.03, 0.01, 0.1)  # of an output's rms
MANY_STATES = 200
ELSEWHERE = 1e-6  # of each state's variance is added at every step, so that no mode is taken for undisturbed
RESTLESS = 1e-3  # the same beside a user's base, where it matters more that the innovation soon forgets a mishap
_UNMOVED = 1e-24  # an output whose variance is this share of its terms' is one that the inputs do not reach
_LONGEST_SETTLING = 64


class NoiseConfig(Model):
    """Covariances of the disturbance w over one step, and of the sensors' noise."""

    W: Matrix | None = None
    V: Matrix | None = None

    def matrices(self, n: int, p: int) -> tuple[Array | None, Array | None]:
        W = None if self.W is None else weights(self.W, n, "noise.W", "state", "it is no covariance")
        return W, None if self.V is None else weights(self.V, p, "noise.V", "output", "it is no covariance")


class Guess(NamedTuple):
    W: Array
    V: Array
    spread: Array  # the state's covariance in closed loop


def guess(C: Array, W: Array, V: Array | None, spread: Array, share: float, elsewhere: float = ELSEWHERE) -> Guess:
    """The sensors' noise is that share of the outputs; on average only, if V gives its shape."""
    variances = ((C @ spread) * C).sum(axis=1)
    is_moved = variances > _UNMOVED * (C**2).sum(axis=1) * np.trace(spread)
    if V is not None and (known := is_moved & (V.diagonal() > 0)).any():
        V = V * float(np.exp(np.log(variances[known] / V.diagonal()[known]).mean()))
    else:
        V = np.diag(np.where(is_moved, variances, 1.0 + 1e6 * variances))
    return Guess(W + elsewhere * np.diag(spread.diagonal()), share**2 * V, spread)


def kalman_gain(A: Array, C: Array, W: Array, V: Array) -> Array | None:
    """L, for x̂ = x⁻ + L(y - Cx⁻), or None if no such filter is stable."""
    from scipy.linalg import solve_discrete_are

    scale = np.sqrt((C @ W @ C.T + V).diagonal()) + 1e-150
    C, V = C / scale[:, None], V / scale / scale[:, None] + 1e-12 * np.eye(len(V))
    for balanced in (True, False):
        try:
            P = solve_discrete_are(A.T, C.T, (W + W.T) / 2, (V + V.T) / 2, balanced=balanced)
            L = np.asarray(np.linalg.solve(C @ P @ C.T + V, C @ P).T, np.float64)
        except (np.linalg.LinAlgError, ValueError):
            continue
        if is_stable(A - A @ L @ C):
            return L / scale
    return None


def safest_gain(A: Array, C: Array, guesses: list[Guess], P: Array, loss: Array) -> Array | None:
    """Of the guesses' own gains. A loop's cost is that of w, weighed by P, and of the estimate's error, by `loss`."""
    gains, costs = [], []
    for each in guesses:
        if (L := kalman_gain(A, C, each.W, each.V)) is not None:
            keep = np.eye(len(A)) - L @ C
            weight = cost_to_go(keep @ A, loss)
            on_w, on_noise = P + keep.T @ weight @ keep, L.T @ weight @ L
            gains.append(L)
            costs.append([np.sum(on_w * W) + np.sum(on_noise * V) + 1e-300 for W, V, _ in guesses])
    return gains[int((np.array(costs) / np.min(costs, axis=0)).mean(axis=1).argmin())] if gains else None


def first_gain(A: Array, C: Array, L: Array, spread: Array, V: Array) -> tuple[Array, int]:
    """The gain for a reading with no past, and the steps after it in which the innovation is mostly that start's."""
    gain = np.asarray(np.linalg.solve(C @ spread @ C.T + 1e-3 * V, C @ spread).T, np.float64)
    error, keep, usual = spread - gain @ C @ spread, np.eye(len(A)) - L @ C, (C @ spread @ C.T + V).diagonal()
    sizes = []
    for _ in range(_LONGEST_SETTLING):
        error = A @ error @ A.T
        sizes.append((((C @ error) * C).sum(axis=1) / usual).max())
        error = keep @ error @ keep.T
    return gain, int(np.flatnonzero(np.array(sizes) >= 0.05 * max(sizes)).max(initial=0)) + 1


def refuse_undetectable(A: Array, C: Array, dt: float | None) -> None:
    if (mode := unreachable_mode(A.T, C.T)) is not None:
        raise InputError(
            f"plant.C: no output shows the mode at {name_mode(mode, dt)}, which does not die away by itself; "
            "add a sensor that does, or "
            + ("cancel it out of the model" if dt else 'set time = "continuous" with dt if the plant is continuous')
        )
