"""Where a cost wants the undisturbed plant to rest.

A disturbance-action policy acts only on disturbances, so references and linear terms are met by a constant added to K's
input. Every steady state of the closed loop is `response @ offset` for some such constant.
"""

import numpy as np

from controller_service.compiled.arrays import Array
from controller_service.control.costs.form import Cost
from controller_service.errors import InputError

_INPUT_WEIGHT = 1e-10  # inputs only settle ties between steady states that are equally near


def aim(cost: Cost, response: Array, fixed: Array | None) -> None:
    """Fill in the cost's offset and set-point. A user's base aims where it is told to: any offset is `fixed`."""
    if not response.size:
        return
    if fixed is not None:
        offset = fixed
    elif not len(cost.ridges):
        if not cost.g.any():
            return
        offset = quadratic_minimum(response.T @ cost.W @ response, response.T @ cost.g)
    elif (response.T @ cost.values_and_gradients(cost.set_point)[1][0]).any():
        offset = _convex_minimum(cost, response)
    else:
        offset = cost.offset
    set_point = response @ offset
    if not abs(np.concatenate([offset, set_point])).max() < 1e50:
        raise InputError("cost: falls without end along the plant's steady states; add a quadratic term on x or u")
    cost.offset[:], cost.set_point[:] = offset, set_point
    if fixed is None:  # otherwise it is no minimum, and the learner must see the slope
        cost.set_point_gradient[:] = cost.values_and_gradients(set_point)[1][0]


def nearest_gain(response: Array, W: Array, n: int, m: int) -> tuple[Array, Array]:
    """The matrix from a reference for the first n signals to the constant that comes nearest; and their weights."""
    Q, readings, inputs = W[:n, :n] if W[:n, :n].any() else np.eye(n), response[:n], response[-m:]
    curvature = readings.T @ Q @ readings + _INPUT_WEIGHT * inputs.T @ W[-m:, -m:] @ inputs
    return quadratic_minimum(curvature, -2 * readings.T @ Q), Q.diagonal().copy()


def quadratic_minimum(curvature: Array, slope: Array) -> Array:
    """Of c'(curvature)c + slope'c, for a slope or for each column of slopes."""
    scale = np.sqrt(abs(curvature.diagonal())) + 1e-150
    return (np.linalg.lstsq(curvature / scale / scale[:, None], (-slope.T / scale / 2).T, rcond=1e-14)[0].T / scale).T


def _convex_minimum(cost: Cost, response: Array) -> Array:
    """Newton's method, damped by a share of the curvature's upper bound so that it crosses linear stretches."""
    bound = response.T @ cost.curvature() @ response
    offset, lengths = cost.offset, 2.0 ** np.arange(8, -40, -1)
    for _ in range(100):
        point = response @ offset
        (value,), (gradient,) = cost.values_and_gradients(point)
        step = quadratic_minimum(response.T @ cost.curvature(point) @ response + 1e-9 * bound, response.T @ gradient)
        trials = offset + lengths[:, None] * step
        values = np.nan_to_num(cost.values_and_gradients(trials @ response.T)[0], nan=np.inf)
        if not values.min() < value - 1e-14 * abs(value):
            return offset
        offset = trials[len(values) - 1 - np.argmin(values[::-1])]
    return offset if abs(values.min() - value) <= 1e-6 * abs(value) else offset * np.inf
