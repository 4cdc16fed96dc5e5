"""For a plant that measures outputs, a Kalman filter estimates the model's state, and its innovation is the signal.

The filter is run on the inputs that were applied, so on the model the innovation does not depend on them.
"""

import numpy as np

from controller_service.compiled.arrays import Array
from controller_service.compiled.jit import kernel
from controller_service.compiled.linalg import blend, copy, fill, matvec
from controller_service.compiled.state import Matrix, State, Vector
from controller_service.control.plant import Parts, Plant, propagate

LONGEST_COAST = 16  # lost steps that the model is run through; after more, the filter starts from the reading


class Filter(State):
    plant: Plant
    first_gain: Matrix  # in the place of L, for a reading with no past
    settling: int  # steps after that, in which the innovation says more of the start than of the disturbance
    held: Vector
    following: Vector

    @classmethod
    def of(cls, plant: Plant, parts: Parts) -> "Filter":
        gain, settling = parts.get("first_gain", np.zeros((0, 0))).copy(), int(parts.get("settling", 0))
        held, following = np.zeros(len(plant.K)), np.zeros(len(plant.A))
        return cls(plant=plant, first_gain=gain, settling=settling, held=held, following=following)


@kernel
def coast(filter_: Filter, predicted: Array, applied: Array, lost: int) -> None:
    """Carry the prediction over lost steps, in which the plant held its input and the base stood still."""
    plant = filter_.plant
    copy(filter_.held, applied)
    blend(filter_.held, 1.0, plant.u_op, -1.0)
    for _ in range(lost if len(plant.L) and lost <= LONGEST_COAST else 0):
        propagate(filter_.following, plant.A, predicted, plant.B, filter_.held)
        copy(predicted[: plant.own], filter_.following)


@kernel
def update(filter_: Filter, state: Array, w: Array, is_afresh: bool, in_range: bool) -> None:
    """Correct the model's state, given the innovation."""
    plant = filter_.plant
    if not in_range:
        fill(state[plant.n :], 0.0)
    elif len(plant.L):
        matvec(state[plant.n : plant.queue], 1.0, filter_.first_gain if is_afresh else plant.L, w, 1.0)


@kernel
def reanchor(filter_: Filter, state: Array, w: Array) -> None:
    """Redo `update` for a reading that returns after a long absence, in which the estimate has strayed."""
    plant = filter_.plant
    if len(plant.L):
        matvec(state[plant.n : plant.queue], 1.0, plant.L, w, -1.0)
        matvec(state[plant.n : plant.queue], 1.0, filter_.first_gain, w, 1.0)
