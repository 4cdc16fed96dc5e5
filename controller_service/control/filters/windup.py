"""Keep the integrators of a user's base true to the input that the plant really took. `base.py` has the gains."""

from typing import Any

import numpy as np

from controller_service.compiled.arrays import Array
from controller_service.compiled.jit import kernel
from controller_service.compiled.linalg import blend, copy, fill, matvec
from controller_service.compiled.state import Matrix, State, Vector
from controller_service.control.plant import Parts, Plant

# A report that is near the reply is rounding, and an integrator that followed it would stall. One that is further off
# says that something else is in charge. Near is within the converter's step, or these shares of the peak or the range.
_OF_PEAK, _OF_RANGE = 0.02, 1 / 256
SHIFT, SETTLE = 1, 2  # how the base takes over: from where it is, or with no past


class Windup(State):
    _caches = "plant windup tracking takeover settled scratch"

    plant: Plant
    windup: Matrix
    tracking: Matrix
    takeover: Matrix
    settled: Matrix
    takes_over: int = 0
    peak: Vector  # of the inputs that the plant took
    # The converter's step, or 0 until it shows, and what it is found from
    resolution: Vector
    miss: Vector  # of the last input, from its reply
    level: Vector  # the input before that
    is_assumed: Vector  # whether that was only the reply, which may lie off the converter's grid
    is_reported: int = 0
    # The last input, less the base's: the part that the learned action made, and the rest
    action: Vector
    shortfall: Vector
    scratch: Vector

    @classmethod
    def at_rest(cls, plant: Plant, parts: Parts) -> "Windup":
        names = ("windup", "tracking", "takeover", "settled")
        arrays: dict[str, Any] = {name: parts.get(name, np.zeros((0, 0))).copy() for name in names}
        size = len(plant.K) * (not plant.is_plain)
        arrays |= {name: np.zeros(size) for name in ("peak", "resolution", "miss", "is_assumed", "action", "shortfall")}
        arrays["level"] = np.clip(plant.u_op, plant.u_min, plant.u_max)[:size]
        return cls(plant=plant, scratch=np.zeros(max(plant.n, len(plant.K))), **arrays)


@kernel
def unwind(windup: Windup, base: Array, action: Array, reply: Array, applied: Array, predicted: Array) -> None:
    """Correct the base's next state. Whatever did not reach the plant is taken from the learned action first."""
    plant, is_overridden = windup.plant, False
    for i in range(len(base)):
        peak = max(windup.peak[i], abs(applied[i] - plant.u_op[i]))
        windup.miss[i], span = abs(applied[i] - reply[i]), plant.u_max[i] - plant.u_min[i]
        near = max(windup.resolution[i], _OF_PEAK * peak, _OF_RANGE * span if span < 1e100 else 0.0)
        is_overridden |= windup.miss[i] > near
        taken = applied[i] if windup.miss[i] > near else reply[i]
        windup.action[i] = min(max(taken - base[i], min(action[i], 0.0)), max(action[i], 0.0))
        shortfall = taken - base[i] - windup.action[i]
        is_short = abs(shortfall) > 1e-14 * (abs(taken) + abs(base[i]) + abs(action[i]))
        windup.shortfall[i] = shortfall if is_short else 0.0
    if len(windup.windup):
        matvec(predicted[plant.own :], 1.0, windup.tracking if is_overridden else windup.windup, windup.shortfall, 1.0)


@kernel
def note_level(windup: Windup, applied: Array) -> None:
    """A converter's step is the least move that its input has made towards a reply."""
    for i in range(len(windup.level)):
        windup.peak[i] = max(windup.peak[i], abs(applied[i] - windup.plant.u_op[i]))
        move, known = abs(applied[i] - windup.level[i]), windup.resolution[i]
        if move > 0.0:
            if windup.is_reported and not windup.is_assumed[i] and 2.0 * windup.miss[i] <= move:
                windup.resolution[i] = min(known, move) if known else move
            windup.level[i], windup.is_assumed[i] = applied[i], not windup.is_reported
    windup.is_reported = 0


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
