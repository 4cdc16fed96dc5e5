"""The best fixed disturbance-action policy in hindsight, which is a convex problem."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import fft
from scipy.optimize import minimize

from controller_service.compiled.arrays import Array
from controller_service.tools.regret.problem import Problem, whitener

_ITERATIONS = 3000
_WORK = 2e9  # steps × entries of a block × iterations, which keeps a large search to about a minute
_TOLERANCE = 1e-10

Objective = Callable[[Array], tuple[float, Array]]


@dataclass(frozen=True)
class BestPolicy:
    M: Array  # by lag, input and state
    surrogate_cost: float  # Σ f_t(M)
    cost: float
    converged: bool


def best_policy(problem: Problem, lags: int, radii: Array | None) -> BestPolicy:
    """With `radii`, the least Σ f_t(M) over the paper's admissible set. Without, the least cost over all M."""
    w, m = problem.w[:, : problem.n], len(problem.K)
    length = fft.next_fast_len(len(w) + lags + 1, real=True)
    spectrum = fft.rfft(np.pad(w, ((1, 0), (0, 0))), length, axis=0)

    def actions(M: Array) -> Array:
        return fft.irfft(np.einsum("fij,fj->fi", fft.rfft(M, length, axis=0), spectrum), length, axis=0)[: len(w)]

    def objective(M: Array) -> tuple[float, Array]:
        cost, _, in_actions = problem.run(problem.K, actions(M), None if radii is None else lags)
        products = fft.rfft(in_actions, length, axis=0)[:, :, None] * spectrum.conj()[:, None, :]
        return cost, fft.irfft(products, length, axis=0)[:lags]

    M, converged = np.zeros((lags, m, problem.n)), True
    iterations = int(np.clip(_WORK / (length * m * problem.n), 50, _ITERATIONS))
    if objective(M)[1].any():
        M, converged = (
            _free(objective, problem, M, iterations) if radii is None else _within(objective, radii, M, iterations)
        )
    return BestPolicy(M, objective(M)[0], problem.run(problem.K, actions(M))[0], converged)


def _free(objective: Objective, problem: Problem, zero: Array, iterations: int) -> tuple[Array, bool]:
    """L-BFGS on whitened features."""
    lags, m, n = zero.shape
    w, size = np.pad(problem.w[:-1, :n], ((lags, lags), (0, 0))), abs(objective(zero)[0]) or 1.0
    products = [w[lag:].T @ w[: len(w) - lag] for lag in range(lags)]
    covariance = np.block(
        [[products[j - i] if j >= i else products[i - j].T for j in range(lags)] for i in range(lags)]
    )
    left = problem.action_whitener(problem.K)
    right = whitener(covariance / size).T

    def policy(z: Array) -> Array:
        return (left @ z.reshape(m, -1) @ right).reshape(m, lags, n).swapaxes(0, 1)

    def whitened(z: Array) -> tuple[float, Array]:
        cost, gradient = objective(policy(z))
        return cost / size, (left.T @ gradient.swapaxes(0, 1).reshape(m, -1) @ right.T).ravel() / size

    found = minimize(
        whitened, zero.ravel(), jac=True, method="L-BFGS-B", tol=_TOLERANCE, options={"maxiter": iterations}
    )
    return policy(found.x), found.nit < iterations


def _within(objective: Objective, radii: Array, M: Array, iterations: int) -> tuple[Array, bool]:
    """Accelerated projected gradient descent, with a backtracking step, and restarts when the momentum misleads."""
    cost, gradient = objective(M)
    ahead, momentum, checked = M, 1.0, cost
    step = abs(cost) / float((gradient**2).sum())
    for iteration in range(1, iterations):
        cost_ahead, gradient = objective(ahead)
        for _ in range(100):
            left, values, right = np.linalg.svd(ahead - step * gradient, full_matrices=False)
            new = left * np.minimum(values, radii[:, None])[:, None, :] @ right
            move, new_cost = new - ahead, objective(new)[0]
            if new_cost <= cost_ahead + (gradient * move).sum() + (move**2).sum() / (2 * step) + 1e-14 * abs(cost):
                break
            step /= 2
        if new_cost > cost:
            ahead, momentum = M, 1.0
        else:
            following = (1 + np.sqrt(1 + 4 * momentum**2)) / 2
            ahead, M, cost, momentum = new + (momentum - 1) / following * (new - M), new, new_cost, following
        if iteration % 25 == 0:
            if checked - cost <= 100 * _TOLERANCE * abs(cost):
                return M, True
            checked = cost
    return M, False
