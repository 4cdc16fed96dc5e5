"""Costs that only the user can evaluate: the points that go out, and the checks on what comes back."""

from typing import Any

import numpy as np

from controller_service.compiled.arrays import Array
from controller_service.control.training import Training
from controller_service.control.validation import Model, Number, Vector, as_vector, validate
from controller_service.errors import InputError


class Evaluation(Model):
    """The cost and its gradient at one point."""

    value: Number
    grad_x: Vector
    grad_u: Vector


class _Answer(Model):
    evaluations: list[Evaluation]


def points(training: Training) -> list[dict[str, list[float]]]:
    plant, n = training.plant, training.plant.n
    return [{"x": (z[:n] + plant.x_op).tolist(), "u": (z[n:] + plant.u_op).tolist()} for z in training.points]


def checked(training: Training, raw: Any) -> tuple[Array, Array]:
    """The values and gradients in `raw`, if a convex function could have them at the points."""
    evaluations, z, n = validate(_Answer, {"evaluations": raw}).evaluations, training.points, training.plant.n
    if len(evaluations) != len(z):
        raise InputError(f"evaluations: has {len(evaluations)} entries but must have {len(z)}; give one for each point")
    values, gradients = np.array([evaluation.value for evaluation in evaluations]), np.empty_like(z)
    for k, evaluation in enumerate(evaluations):
        for name, part, each in (("grad_x", gradients[k, :n], "state"), ("grad_u", gradients[k, n:], "input")):
            entries = getattr(evaluation, name)
            if len(entries) != len(part):
                raise InputError(f"evaluations[{k}].{name}: must have {len(part)} entries; give one for each {each}")
            part[:] = as_vector(entries, len(part), f"evaluations[{k}].{name}", each)
    # No value may lie below another point's tangent. The slack admits single precision and finite differences.
    with np.errstate(all="ignore"):
        steps = z[None] - z[:, None]
        shortfall = values[:, None] + (gradients[:, None] * steps).sum(axis=2) - values
        sizes = abs(values[:, None]) + abs(values) + (abs(gradients[:, None]) * abs(steps)).sum(axis=2)
        if (shortfall > 1e-3 * sizes + 1e-6 * abs(training.baseline.recent_cost) + 1e-12).any():
            raise InputError(
                "evaluations: no convex cost has these values and gradients, as one value lies below another point's "
                "tangent; check the gradient's sign and scale, and that the cost is convex"
            )
    return values, gradients
