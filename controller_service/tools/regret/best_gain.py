"""The best stabilising linear gain in hindsight. Its cost is not convex in K, so the search has several starts."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.optimize import minimize

from controller_service.compiled.arrays import Array
from controller_service.control.stability import cost_to_go, is_stable, lqr, spectral_radius
from controller_service.tools.regret.problem import Problem, whitener

_RANDOM_STARTS = 3
_ROUNDS = 8  # of BFGS, each in coordinates fitted to where the last one ended
_THOROUGH, _SCOUTING = {"maxiter": 150, "gtol": 1e-5}, {"maxiter": 30, "gtol": 1e-2}
_LARGE = 15_000  # steps × states
_AT_THE_EDGE = 0.995
_BARRIERS = (1e-3, 1e-5, 1e-8)


def best_linear_gain(problem: Problem) -> tuple[Array, float]:
    """The gain with ρ(A - BK) < 1 and the least Σ c_t(x_t, -K x_t) that was found, and that sum."""
    with np.errstate(all="ignore"):
        starts = list(_starts(problem))
        if problem.w.size > _LARGE:  # only the start that gets furthest in a short search is followed to the end
            scouts = [_one_round(problem, start, _BARRIERS[1], _SCOUTING)[0] for start in starts]
            starts = [_cheapest(problem, scouts)[0]]
        found = [_descend(problem, start, 0.0) for start in starts]
        for start, end in zip(starts, found.copy(), strict=True):
            if spectral_radius(problem.A - problem.B @ end) > _AT_THE_EDGE:  # a plain descent cannot slide along it
                for barrier in _BARRIERS:
                    start = _descend(problem, start, barrier)
                found.append(start)
        return _cheapest(problem, found)


def _cheapest(problem: Problem, gains: list[Array]) -> tuple[Array, float]:
    costs = [problem.run(K)[0] for K in gains]
    best = int(np.argmin(np.nan_to_num(costs, nan=np.inf)))
    return gains[best], costs[best]


def _starts(problem: Problem) -> Iterator[Array]:
    """The loop's own gain; LQR's; a much bolder and a much gentler one; and LQR's for random weights."""
    yield problem.K
    A, B, n, (size, m) = problem.A, problem.B, problem.n, problem.B.shape
    signals = np.r_[:n, size : size + m]
    W = np.zeros((size + m, size + m))
    W[np.ix_(signals, signals)] = problem.cost.curvature()
    scale = np.sqrt(W.diagonal() + 1e-6 * W.diagonal().max() + 1e-300)
    rng, inputs = np.random.default_rng(0), np.arange(size + m) >= size
    mixes = [np.diag(np.where(inputs, factor, 1.0)) for factor in (1.0, 0.03, 30.0)]
    mixes += [np.eye(size + m) + rng.normal(size=W.shape) * scale / scale[:, None] for _ in range(_RANDOM_STARTS)]
    for mix in mixes:
        if (K := lqr(A, B, mix.T @ (W + 1e-9 * np.diag(scale**2)) @ mix)) is not None:
            yield K


def _descend(problem: Problem, K: Array, barrier: float) -> Array:
    for _ in range(_ROUNDS):
        K, gain = _one_round(problem, K, barrier, _THOROUGH)
        if gain < 1e-3:  # the coordinates were still apt when it ended
            break
    return K


def _one_round(problem: Problem, start: Array, barrier: float, effort: Any) -> tuple[Array, float]:
    """BFGS, in coordinates where the curvature at `start` is near I. Returns the end, and the share that it saved."""
    A, B = problem.A, problem.B
    first, x, _ = problem.run(start)
    if not (np.isfinite(first) and first and x.any()):
        return start, 0.0
    left, right = problem.action_whitener(start), whitener(x.T @ x / abs(first)).T
    spread = np.diag((x * x).mean(axis=0) + 1e-12 * (x * x).mean())
    least, end = np.inf, start

    def objective(step: Array) -> tuple[float, Array]:
        nonlocal least, end
        K = start + left @ step.reshape(start.shape) @ right
        if not is_stable(A_K := A - B @ K):
            return 2.0 + float(step @ step), 2 * step
        cost, x, in_actions = problem.run(K)
        value, gradient = cost / abs(first), -in_actions.T @ x / abs(first)
        if barrier:  # the logarithm of the response to white noise, which has no bound at the edge of stability
            X, P = cost_to_go(A_K.T, spread), cost_to_go(A_K, np.linalg.inv(spread))
            size = (P * spread).sum()
            value, gradient = value + barrier * np.log(size), gradient - 2 * barrier / size * B.T @ P @ A_K @ X
        if value < least:
            least, end = value, K
        return value, (left.T @ gradient @ right.T).ravel()

    at_start = objective(np.zeros(start.size))[0]
    minimize(objective, np.zeros(start.size), jac=True, method="BFGS", options=effort)
    return end, float(at_start - least)
