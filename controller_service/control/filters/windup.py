"""Keep the integrators of a user's base true to the input that the plant really took. `base.py` has the gains."""

from typing import Any

import numpy as np

from controller_service.compiled.arrays import Array
from controller_service.compiled.jit import kernel
from controller_service.compiled.linalg import blend, copy, fill, matvec
from controller_service.compiled.state import Matrix, State, Vector
from controller_service.control.plant import Parts, Plant

# Of the input's peak. A report that differs from the reply by less is rounding, which would stall an integrator if
# it were followed at once; by more, something else is in charge.
_OVERRIDDEN = 0.02
_COARSEST = 1 / 256  # of the actuator's range: a converter may round by so much, however small the input has been
SHIFT, SETTLE = 1, 2  # how the base takes over: from where it is, or with no past


class Windup(State):
    _caches = "plant windup tracking takeover settled scratch"

    plant: Plant
    windup: Matrix
    tracking: Matrix
    takeover: Matrix
    settled: Matrix
    takes_over: int = 0
    peak: Vector
    # The last input, less the base's: the part that the learned action made, and the rest
    action: Vector
    shortfall: Vector
    scratch: Vector

    @classmethod
    def at_rest(cls, plant: Plant, parts: Parts) -> "Windup":
        names = ("windup", "tracking", "takeover", "settled")
        arrays: dict[str, Any] = {name: parts.get(name, np.zeros((0, 0))).copy() for name in names}
        arrays |= {name: np.zeros(len(plant.K) * (not plant.is_plain)) for name in ("peak", "action", "shortfall")}
        return cls(plant=plant, scratch=np.zeros(max(plant.n, len(plant.K))), **arrays)


@kernel
def unwind(windup: Windup, base: Array, action: Array, reply: Array, applied: Array, predicted: Array) -> None:
    """Correct the base's next state. Whatever did not reach the plant is taken from the learned action first."""
    plant, is_overridden = windup.plant, False
    for i in range(len(base)):
        windup.action[i] = min(max(applied[i] - base[i], min(action[i], 0.0)), max(action[i], 0.0))
        shortfall = applied[i] - base[i] - windup.action[i]
        is_rounding = not abs(shortfall) > 1e-14 * (abs(applied[i]) + abs(base[i]) + abs(action[i]))
        windup.shortfall[i] = 0.0 if is_rounding else shortfall
        windup.peak[i] = max(windup.peak[i], abs(reply[i] - plant.u_op[i]))
        span = plant.u_max[i] - plant.u_min[i]
        rounding = max(_OVERRIDDEN * windup.peak[i], _COARSEST * span if span < 1e100 else 0.0)
        is_overridden |= abs(applied[i] - reply[i]) > rounding
    if len(windup.windup):
        matvec(predicted[plant.own :], 1.0, windup.tracking if is_overridden else windup.windup, windup.shortfall, 1.0)


@kernel
def take_over(windup: Windup, state: Array, reference: Array, offset: Array, applied: Array) -> None:
    """Set the base's state so that its output goes on from the input in force."""
    plant, scratch, own = windup.plant, windup.scratch, state[windup.plant.own :]
    if len(own) and windup.takes_over == SETTLE:
        fill(scratch, 0.0)
        for i in range(plant.n):
            scratch[i] = (reference[i] - plant.x_op[i] if len(reference) else 0.0) - state[i]
        matvec(own, 0.0, windup.settled, scratch, 1.0)
    if len(own):
        missing = scratch[: len(applied)]
        copy(missing, applied)
        blend(missing, 1.0, plant.u_op, -1.0)
        blend(missing, 1.0, offset, -1.0)
        matvec(missing, 1.0, plant.K, state, 1.0)
        matvec(own, 1.0, windup.takeover, missing, 1.0)
    windup.takes_over = 0
