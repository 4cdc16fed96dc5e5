"""An absolute set-point r for the state, which may move at every step.

The base becomes u = u_r - K(x - r), where u_r holds the plant in the steady state nearest to r. An entry of r that the
cost does not weigh is taken from that steady state. In terms of the error x - r the plant is as before, but for one
more disturbance, the drift A r_{t-1} + B u_r - r_t. So a policy that reads w plus the drift learns to track.
"""

from typing import Any

import numpy as np

from controller_service.compiled.arrays import Array
from controller_service.compiled.jit import kernel
from controller_service.compiled.linalg import blend, copy, flush, matvec
from controller_service.compiled.state import Matrix, State, Vector
from controller_service.control.costs.set_point import quadratic_minimum
from controller_service.control.plant import Plant, propagate

_INPUT_WEIGHT = 1e-10  # inputs only settle ties between steady states that are equally near
_ABRUPT = 4.0  # a drift that outgrows the last two by more is a jump of the set-point, which foretells nothing


class Reference(State):
    _caches = "plant gain response weights following"

    # Parameters
    plant: Plant
    gain: Matrix  # from r to the constant, added to K's input, that comes nearest to it
    response: Matrix  # from that constant to the steady (x, u)
    weights: Vector  # of each state in the cost
    # Running state: r itself, and the rest in deviations from the operating point
    given: int = 0
    value: Vector
    centre: Vector  # the (x, u) that the cost is measured from
    target: Vector  # r, and the steady inputs that go with those on their way
    offset: Vector
    drift: Vector
    last_drift: float = 0.0  # its size, a step ago and two steps ago
    earlier_drift: float = 0.0
    following: Vector

    @classmethod
    def unset(cls, plant: Plant, response: Array, W: Array) -> "Reference":
        n = plant.n
        Q, (states, inputs) = W[:n, :n] if W[:n, :n].any() else np.eye(n), np.vsplit(response, [n])
        curvature = states.T @ Q @ states + _INPUT_WEIGHT * inputs.T @ W[n:, n:] @ inputs
        return cls._of(plant, quadratic_minimum(curvature, -2 * states.T @ Q), response, Q.diagonal().copy())

    @classmethod
    def _of(cls, plant: Plant, gain: Array, response: Array, weights: Array) -> "Reference":
        n, (size, m) = plant.n, plant.B.shape
        lengths = {"value": n, "centre": n + m, "target": size, "offset": m, "drift": n, "following": size}
        vectors: dict[str, Any] = {name: np.zeros(length) for name, length in lengths.items()}
        return cls(plant=plant, gain=gain, response=response, weights=weights, **vectors)

    def twin(self) -> "Reference":
        return self._of(self.plant, self.gain, self.response, self.weights)

    def centres(self) -> Array:
        """The matrix from r - x_op to `centre`."""
        matrix, weighted = self.response @ self.gain, np.flatnonzero(self.weights)
        matrix[weighted] = np.eye(self.plant.n)[weighted]
        return matrix


@kernel
def follow(reference: Reference) -> None:
    """Move on a step, to the set-point in `value`."""
    plant, centre, target, drift = reference.plant, reference.centre, reference.target, reference.drift
    n, following, size = plant.n, reference.following, 0.0
    propagate(following, plant.A, target, plant.B, centre[n:])
    copy(target, following)
    for i in range(n):
        target[i] = reference.value[i] - plant.x_op[i]
    matvec(reference.offset, 0.0, reference.gain, target, 1.0)
    matvec(centre, 0.0, reference.response, reference.offset, 1.0)
    for i in range(n):
        target[i] = centre[i] = target[i] if reference.weights[i] else centre[i]
        drift[i] = following[i] - target[i]
        drift[i] = drift[i] if abs(drift[i]) > 1e-9 * abs(target[i]) else 0.0  # or it is rounding error
        size += reference.weights[i] * drift[i] ** 2
    copy(reference.offset, centre[n:])
    matvec(reference.offset, 1.0, plant.K, target, 1.0)
    if not size <= _ABRUPT**2 * max(reference.last_drift, reference.earlier_drift) or not size:
        blend(drift, 0.0, drift[:0], 0.0)
    reference.earlier_drift, reference.last_drift = reference.last_drift, size
    flush(drift)
