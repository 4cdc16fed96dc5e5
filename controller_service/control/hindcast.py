"""A loop's recent past, as users read it: the noise buffer, M_t, and the surrogate costs F_t and f_t."""

from typing import Any, NamedTuple

import numpy as np

from controller_service.compiled.arrays import Array
from controller_service.control.costs.form import Cost
from controller_service.control.plant import Plant
from controller_service.control.step import Step


class Past(NamedTuple):
    """Copies, as of the latest answered step t."""

    t: int
    steps: int
    noise: Array  # from w_{t-1} back
    policies: Array  # up to M_t
    actions: Array  # rings
    slow_features: Array
    centre: Array | None


def copy_past(step: Step, t: int, count: int | None) -> Past:
    steps, most = step.count, min(count or len(step.actions), len(step.actions))
    noise = step.law.features.newest_first()[1:].copy()  # the newest slot waits for w_t
    policies = step.law.history.at_steps(steps - min(most, steps), steps - 1)
    centre = step.reference.centre.copy() if step.reference.given else None
    return Past(t, steps, noise, policies, step.actions.copy(), step.slow_features.copy(), centre)


def describe_past(past: Past, plant: Plant, cost: Cost | None) -> dict[str, Any]:
    steps, noise, policies = past.steps, past.noise, past.policies
    n, H, m = plant.n, len(past.actions) - 2, len(plant.K)
    # The constant's column becomes a last block, in which it is the first column.
    blocks = -(-policies.shape[2] // n)
    padded = np.zeros((len(policies), m, blocks * n))
    padded[:, :, : policies.shape[2]] = policies
    F = f = None
    if cost is not None and steps and plant.is_plain:
        rows = np.arange(steps - H - 2, steps) % (H + 2)
        F = _surrogate_cost(past, plant, cost, past.actions[rows])
        for M in policies[-1:]:
            lagged = [M[:, : H * n] @ noise[age : age + H].ravel() for age in range(H + 1, -1, -1)]
            f = _surrogate_cost(past, plant, cost, lagged + past.slow_features[rows] @ M[:, H * n :].T)
    return {
        "t": past.t,
        "noise": noise[: max(steps - 1, 0)][::-1].copy(),
        "policies": padded.reshape(len(policies), m, blocks, n).transpose(0, 2, 1, 3).copy(),
        "F": F,
        "f": f,
    }


def _surrogate_cost(past: Past, plant: Plant, cost: Cost, actions: Array) -> float:
    """c_t where `actions`, from step t - 1 - H on, would have taken the plant from rest."""
    y = np.zeros(len(plant.A))
    for action, w in zip(actions[:-1], past.noise[: len(actions) - 1][::-1], strict=True):
        y = plant.A_K @ y + plant.B @ action
        y[: plant.n] += w
    origin = cost.set_point if past.centre is None else past.centre
    point = origin + np.concatenate([y[: plant.n], actions[-1] - plant.K @ y])
    return float(cost.values_and_gradients(point, past.centre)[0][0])
