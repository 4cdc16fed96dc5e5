"""Whether the rig applies the replies, judged by its reports of `u_applied`.

Rounding, quantising and clipping all take a reply to a neighbouring value that the rig can apply. So a reply was
passed over if the rig has shown that it can apply a value between that reply and the input which it reports.
"""

import math
from typing import Any

import numpy as np

from controller_service.compiled.arrays import Array
from controller_service.compiled.jit import kernel
from controller_service.compiled.linalg import fill, flush
from controller_service.compiled.state import Integers, Matrix, Stack, State, Vector
from controller_service.control.plant import Plant

FOLLOWED, UNCLEAR, UNMOVED, HELD, BEHIND, REPLACED = range(-2, 4)  # what became of a reply; the last four are misses
_RATE, _UNCLEAR_RATE = 1 / 64, 1 / 1024  # at which a report changes the share of misses
_RAISED, _CLEARED = 2 / 3, 1 / 3  # shares
_LEVELS = 32  # values that the rig has applied, which are kept beside its least and its greatest
_SINGLE = 2e-7  # relative rounding of a float32
_NEAR = 0.05  # of the replies' recent swing
_COARSEST = 1 / 256  # of the range: the resolution allowed to a rig whose input has yet to move


class Uptake(State):
    """For each input, how the rig's reports of `u_applied` compare with the replies. No input depends on it."""

    at: int = 0  # the loop's count of steps at the latest report
    misses: Matrix  # the recent share of each kind
    raised: Integers
    levels: Matrix  # a ring
    ends: Stack  # the least level and the greatest, each with the mildest reply that led to it
    found: Integers  # levels so far
    is_exact: Integers  # whether the input last moved to the very reply, which a quantiser or a limit would not
    applied: Vector
    largest_move: Vector
    reply: Vector
    centre: Vector
    swing: Vector

    @classmethod
    def fresh(cls, plant: Plant) -> "Uptake":
        m = len(plant.u_op)
        arrays: dict[str, Any] = {name: np.zeros(m, np.int64) for name in ("raised", "found", "is_exact")}
        arrays |= {name: np.zeros(m) for name in ("applied", "largest_move", "reply", "centre", "swing")}
        arrays |= {"misses": np.zeros((m, REPLACED + 1)), "levels": np.zeros((m, _LEVELS)), "ends": np.zeros((m, 2, 2))}
        return cls(**arrays)

    def unapplied(self, count: int) -> dict[int, int]:
        """The inputs whose replies are mostly missed after `count` steps, each with its commonest kind of miss."""
        kept = (1 - _RATE) ** abs(count - self.at)
        raised = {i: self.misses[i] for i, is_raised in enumerate(self.raised.tolist()) if is_raised}
        return {i: int(misses.argmax()) for i, misses in raised.items() if kept * misses.sum() > _CLEARED}


@kernel
def note_report(uptake: Uptake, plant: Plant, reply: Array, applied: Array, count: int, follows: bool) -> None:
    """Unless it `follows` the step that had this reply, a report says nothing of it. A step with none took its own."""
    kept, uptake.at = (1 - _RATE) ** max(abs(count - uptake.at) - 1.0, 0.0), count
    for i in range(len(reply)):
        misses, rate, verdict = uptake.misses[i], 0.0, UNCLEAR
        if follows:
            verdict = _judge(uptake, plant, i, reply[i], applied[i])
            rate = _UNCLEAR_RATE if verdict == UNCLEAR else _RATE
        share = 0.0
        misses[UNMOVED] *= uptake.found[i] <= 1
        for kind in range(len(misses)):
            misses[kind] = (1 - rate) * kept * misses[kind] + rate * (kind == verdict)
            share += misses[kind]
        flush(misses)
        uptake.raised[i] = share > (_CLEARED if uptake.raised[i] else _RAISED)
    flush(uptake.centre)
    flush(uptake.swing)


@kernel
def _judge(uptake: Uptake, plant: Plant, i: int, reply: float, applied: float) -> int:
    if not uptake.found[i]:
        fill(uptake.levels[i], applied)
        uptake.ends[i, 0, 0] = uptake.ends[i, 1, 0] = uptake.applied[i] = applied
        uptake.ends[i, 0, 1] = uptake.ends[i, 1, 1] = uptake.centre[i] = reply
        uptake.found[i] = 1
    error, move, rounding = reply - applied, applied - uptake.applied[i], _SINGLE * abs(applied)
    is_behind = abs(uptake.reply[i] - applied) <= rounding < abs(error)
    is_slewing = move * error > 0 and abs(abs(move) - uptake.largest_move[i]) <= rounding + _SINGLE * abs(move)
    uptake.applied[i], uptake.reply[i], uptake.largest_move[i] = applied, reply, max(uptake.largest_move[i], abs(move))
    uptake.centre[i] += _RATE * (reply - uptake.centre[i])
    uptake.swing[i] += _RATE * (abs(reply - uptake.centre[i]) - uptake.swing[i])

    is_known, can_do_better = _place(uptake, i, reply, applied, move != 0)
    if move:
        is_round = reply == plant.u_op[i] or reply == plant.u_min[i] or reply == plant.u_max[i]
        uptake.is_exact[i] = abs(error) <= rounding and not is_round

    if move and is_behind:
        return BEHIND
    if abs(error) <= rounding + _NEAR * uptake.swing[i] or is_slewing:
        return FOLLOWED
    if move:
        return REPLACED if can_do_better else FOLLOWED if is_known else UNCLEAR
    if uptake.found[i] > 1:
        return HELD if can_do_better or uptake.is_exact[i] else UNCLEAR
    span, may_be_clipped = plant.u_max[i] - plant.u_min[i], error * (applied - plant.u_op[i]) > 0
    return UNCLEAR if may_be_clipped or abs(error) < _COARSEST * span < math.inf else UNMOVED


@kernel
def _place(uptake: Uptake, i: int, reply: float, applied: float, has_moved: bool) -> tuple[bool, bool]:
    """Keep this level. Returns whether it was known, and whether another lies between it and the reply."""
    levels, ends, rounding = uptake.levels[i], uptake.ends[i], _SINGLE * abs(applied)
    is_known = can_do_better = False
    for level in levels:
        is_known |= level == applied
        is_between = applied + rounding < level <= reply or reply <= level < applied - rounding
        can_do_better |= is_between and ends[0, 0] < level < ends[1, 0]
    for side in range(2):  # a limit may lie off a quantiser's grid, so it counts only for replies that have reached it
        outward, end = 2.0 * side - 1.0, ends[side]
        beyond, short = outward * (applied - end[0]), outward * (end[1] - reply)
        can_do_better |= beyond < -rounding and short <= 0 and outward * (reply - end[0]) >= 0
        if beyond > 0 or (beyond == 0 and short > 0 and has_moved):
            end[0], end[1] = applied, reply
    if not is_known:
        levels[uptake.found[i] % _LEVELS] = applied
        uptake.found[i] += 1
    return is_known, can_do_better
