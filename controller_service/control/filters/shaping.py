"""Under a user's base, the policy's output ν passes through a filter on its way to the input.

The base amplifies what is added to its input at some frequencies, and cancels it at others. The filter undoes that.
With δ the response of the model's closed loop to the action so far, and G that loop's LQR gain, v = ν - Gδ is added.
Each ν_t then has a cost of its own, as it does under LQR, and that is what the learner's regression needs.
"""

import numpy as np

from controller_service.compiled.arrays import Array
from controller_service.compiled.jit import kernel
from controller_service.compiled.linalg import blend, copy, dot, fill, matvec
from controller_service.compiled.state import State, Vector
from controller_service.control.plant import Plant, propagate

_DOUBTED_KEEP = 0.95


class Shaper(State):
    _caches = "plant"

    plant: Plant
    response: Vector  # δ
    following: Vector

    @classmethod
    def at_rest(cls, plant: Plant) -> "Shaper":
        response, following = np.zeros((2, len(plant.A) * (not plant.is_plain)))
        return cls(plant=plant, response=response, following=following)


@kernel
def freeze_readings(shaper: Shaper, repeats: Array, state: Array) -> None:
    """A stuck reading keeps showing the δ that it had, so the loop would act on it for as long as the fault lasts.

    The filter's `state` is given the δ that the reading hides, and v undoes what a user's base makes of the old one.
    The plant then fares as it would have under the base alone.
    """
    plant = shaper.plant
    for i in range(min(plant.n, len(shaper.response))):
        if repeats[i]:
            for j in range(len(plant.L)):
                state[plant.n + j] += plant.L[j, i] * (shaper.following[i] - shaper.response[i])
            shaper.following[i] = shaper.response[i]


@kernel
def let_go(shaper: Shaper) -> None:
    """A held plant never showed the δ of the model, and v would go on undoing it for as long as it is held."""
    blend(shaper.following, _DOUBTED_KEEP, shaper.following[:0], 0.0)


@kernel
def shape(shaper: Shaper, action: Array, added: Array, is_off: int) -> None:
    """Move on a step. Once ν is withdrawn, v goes on for a while to undo δ at the least cost, unless it `is_off`."""
    copy(added, action)
    if len(shaper.response) and is_off:
        fill(shaper.response, 0.0)
    elif len(shaper.response):
        copy(shaper.response, shaper.following)
        if shaper.plant.shaping.size:
            matvec(added, 1.0, shaper.plant.shaping, shaper.response, -1.0)


@kernel
def note_action(shaper: Shaper, action: Array) -> None:
    """As far as it reached the plant."""
    if len(shaper.response):
        propagate(shaper.following, shaper.plant.A_K, shaper.response, shaper.plant.B, action)
        if not dot(shaper.following, shaper.following) < 1e250:
            fill(shaper.following, 0.0)
