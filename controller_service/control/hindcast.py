"""A loop's recent past, as users read it: the noise buffer, M_t, and the surrogate costs F_t and f_t."""

from typing import Any

import numpy as np

from controller_service.compiled.arrays import Array
from controller_service.control.costs.form import Cost
from controller_service.control.step import Step


def recent_past(step: Step, cost: Cost | None, count: int | None) -> dict[str, Any]:
    """About the latest answered step t: the noise buffer up to w_{t-1}, and at most `count` policies up to M_t."""
    features, steps = step.law.features, step.count
    n, H, m = features.n, features.lags, len(step.u)
    noise = features.newest_first()[1:]  # the newest slot waits for w_t
    most = H + 2 if count is None else min(count, H + 2)
    policies = step.law.history.at_steps(steps - min(most, steps), steps - 1)
    # The constant's column becomes a last block, in which it is the first column.
    blocks = -(-policies.shape[2] // n)
    padded = np.pad(policies, ((0, 0), (0, 0), (0, blocks * n - policies.shape[2])))
    F = f = None
    if cost is not None and steps and step.plant.is_plain:
        rows = np.arange(steps - H - 2, steps) % (H + 2)
        F = _surrogate_cost(step, cost, step.actions[rows], noise)
        for M in step.law.history.at_steps(steps - 1, steps - 1):
            lagged = [M[:, : H * n] @ noise[age : age + H].ravel() for age in range(H + 1, -1, -1)]
            f = _surrogate_cost(step, cost, lagged + step.slow_features[rows] @ M[:, H * n :].T, noise)
    return {
        "noise": noise[: max(steps - 1, 0)][::-1].copy(),
        "policies": padded.reshape(len(policies), m, blocks, n).transpose(0, 2, 1, 3).copy(),
        "F": F,
        "f": f,
    }


def _surrogate_cost(step: Step, cost: Cost, actions: Array, noise: Array) -> float:
    """c_t where `actions`, from step t - 1 - H on, would have taken the plant from rest."""
    plant, y = step.plant, np.zeros(len(step.estimator.state))
    for action, w in zip(actions[:-1], noise[: len(actions) - 1][::-1], strict=True):
        y = plant.A_K @ y + plant.B @ action
        y[: plant.n] += w
    centre = step.reference.centre if step.reference.given else None
    point = (cost.set_point if centre is None else centre) + np.concatenate([y[: plant.n], actions[-1] - plant.K @ y])
    return float(cost.values_and_gradients(point, centre)[0][0])
