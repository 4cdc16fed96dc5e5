"""An absolute set-point r for the state, which may move at every step.

The base becomes u = u_r - K(x - r), where u_r holds the plant in the steady state nearest to r. An entry of r that the
cost does not weigh is taken from that steady state. In terms of the error x - r the plant is as before, but for one
more disturbance, the drift A r_{t-1} + B u_r - r_t. So a policy that reads w plus the drift learns to track.

With outputs or a user's base, r is for the reading alone, and all that it does is a matrix from `wiring.py`. The
drift is then r_{t-1} - r_t.
"""

from typing import Any

import numpy as np

from controller_service.compiled.arrays import Array
from controller_service.compiled.jit import kernel
from controller_service.compiled.linalg import blend, copy, flush, matvec
from controller_service.compiled.state import Matrix, State, Vector
from controller_service.control.costs.set_point import nearest_gain
from controller_service.control.plant import Parts, Plant, propagate

_ABRUPT = 4.0  # a drift that outgrows the last two by more is a jump of the set-point, which foretells nothing


class Reference(State):
    _caches = "plant gain response resting entry weights bias biased following"

    # Parameters
    plant: Plant
    gain: Matrix  # from r to the constant, added to K's input, that comes nearest to it
    response: Matrix  # from that constant to the steady (x, u); if the plant is not plain, from r to `centre`
    resting: Matrix  # from r to the (x, u) where the base settles, and to its next state
    entry: Matrix
    weights: Vector  # of each state in the cost
    bias: Vector  # a base's own offset, and the (x, u) where that alone settles; empty if it has none
    biased: Vector
    # Running state: r itself, and the rest in deviations from the operating point
    given: int = 0
    value: Vector
    centre: Vector  # the (x, u) that the cost is measured from
    target: Vector  # r, and the steady inputs that go with those on their way
    offset: Vector
    drift: Vector
    last_drift: float = 0.0  # its size, a step ago and two steps ago
    earlier_drift: float = 0.0
    origin: Vector  # `resting` times r
    following: Vector

    @classmethod
    def unset(cls, plant: Plant, parts: Parts, W: Array) -> "Reference":
        n, (size, m), none = plant.n, plant.B.shape, np.zeros((0, 0))
        response = plant.steady_response() if plant.is_plain else parts["centres"].copy()
        gain, weights = nearest_gain(response, W, n, m)
        lengths = {"value": n, "centre": len(W), "target": size, "offset": m, "drift": n, "following": size}
        arrays: dict[str, Any] = {name: np.zeros(length) for name, length in lengths.items()}
        return cls(
            plant=plant,
            gain=parts.get("reference_gain", gain).copy(),
            response=response,
            resting=parts.get("resting", none).copy(),
            entry=parts.get("reference_entry", none)[plant.own :].copy(),
            weights=weights,
            bias=parts.get("bias", np.zeros(0)).copy(),
            biased=parts.get("biased", np.zeros(0)).copy(),
            origin=np.zeros(len(parts.get("resting", none))),
            **arrays,
        )

    def centres(self) -> Array:
        """The matrix from r - x_op to `centre`."""
        if not self.plant.is_plain:
            return self.response
        matrix, weighted = self.response @ self.gain, np.flatnonzero(self.weights)
        matrix[weighted] = np.eye(self.plant.n)[weighted]
        return matrix


@kernel
def follow(reference: Reference) -> None:
    """Move on a step, to the set-point in `value`."""
    drift, size = reference.drift, 0.0
    if reference.plant.is_plain:
        _follow_state(reference)
    else:
        _follow_reading(reference)
    for i in range(len(drift)):
        drift[i] = drift[i] if abs(drift[i]) > 1e-9 * abs(reference.target[i]) else 0.0  # or it is rounding error
        size += reference.weights[i] * drift[i] ** 2
    if not size <= _ABRUPT**2 * max(reference.last_drift, reference.earlier_drift) or not size:
        blend(drift, 0.0, drift[:0], 0.0)
    reference.earlier_drift, reference.last_drift = reference.last_drift, size
    flush(drift)


@kernel
def _follow_state(reference: Reference) -> None:
    plant, centre, target, following = reference.plant, reference.centre, reference.target, reference.following
    n = plant.n
    propagate(following, plant.A, target, plant.B, centre[n:])
    copy(target, following)
    for i in range(n):
        target[i] = reference.value[i] - plant.x_op[i]
    matvec(reference.offset, 0.0, reference.gain, target, 1.0)
    matvec(centre, 0.0, reference.response, reference.offset, 1.0)
    for i in range(n):
        target[i] = centre[i] = target[i] if reference.weights[i] else centre[i]
        reference.drift[i] = following[i] - target[i]
    copy(reference.offset, centre[n:])
    matvec(reference.offset, 1.0, plant.K, target, 1.0)


@kernel
def _follow_reading(reference: Reference) -> None:
    target = reference.target
    for i in range(reference.plant.n):
        wanted = reference.value[i] - reference.plant.x_op[i]
        reference.drift[i], target[i] = target[i] - wanted, wanted
    matvec(reference.offset, 0.0, reference.gain, target, 1.0)
    matvec(reference.centre, 0.0, reference.response, target, 1.0)
    matvec(reference.origin, 0.0, reference.resting, target, 1.0)
    if len(reference.bias):
        blend(reference.offset, 1.0, reference.bias, 1.0)
        blend(reference.origin, 1.0, reference.biased, 1.0)
