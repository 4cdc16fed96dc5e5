"""Makes a journal's calls on a loop again.

The same release on the same machine computes the same bits. Another may round differently, and then the journal is the
truth: the plant took the recorded input, so the loop is told so, and the disturbances that it recovers stay right.
"""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from controller_service.control.identification.redesign import Outcome
from controller_service.control.loop import Loop
from controller_service.control.validation import validate
from controller_service.errors import InputError
from controller_service.formats import state
from controller_service.formats.policy import read_policy
from controller_service.formats.records import Call, Step


class Player:
    """A record that the loop refuses, as it may after a hole, raises InputError."""

    def __init__(self, loop: Loop) -> None:
        self.loop = loop
        self.handed_over = False

    def respond(self, step: Step) -> NDArray[np.float64] | None:
        """Return the input that the loop computed, if it is not the recorded one."""
        loop, computed = self.loop, None
        if step.t < loop.t:
            raise InputError(f"step {step.t} comes after step {loop.t - 1}")
        if not math.isfinite(sum(step.u.tolist())):
            raise InputError(f"the input of step {step.t} is not finite")
        if step.wait:
            self.finish_learning()
        loop.x[:] = step.x
        loop.respond(step.t, step.cost, step.u_applied, step.evaluations, step.wait, step.reference)
        if loop.u.tobytes() != step.u.tobytes():
            computed = loop.u.copy()
            loop.u[:] = step.u
        return computed

    def follow_up(self, step: Step) -> None:
        """What the server does after every reply, and so does not record."""
        if step.wait:
            self.loop.prepare()
        else:
            self.loop.advance()

    def call(self, call: Call) -> None:
        loop = self.loop
        # No other call may come between a hand-over and its adoption.
        if call.method not in ("reveal", "restart"):
            self.finish_learning()
        words: Sequence[object] = (call.method, *call.arguments)
        match words:
            case ["reveal", int(t), dict(cost)]:
                loop.reveal(t, cost)
            case ["restart"]:
                loop.restart()
            case ["prepare"]:
                loop.prepare()
            case ["hand_over", int(limit)] if 0 < limit < 2**62:
                self.handed_over = loop.hand_over(limit) > 0
            case ["adopt"]:
                pass  # done above
            case ["load_policy", dict(policy)]:
                loop.load_policy(read_policy(loop.working, policy))
            case ["fit", dict(outcome)]:
                loop.take_fit(validate(Outcome, outcome))
            case ["freeze", bool(frozen)]:
                loop.freeze(frozen)
            case ["reset_policy"]:
                loop.reset_policy()
            case ["restore", bytes(saved)]:
                state.restore(loop, state.unpack(saved))
            case _:
                raise InputError(f"{call.method[:40]!r} with these arguments is not a call that this release knows")

    def finish_learning(self) -> None:
        if self.handed_over:
            self.handed_over = False
            self.loop.learn()
            self.loop.adopt()
