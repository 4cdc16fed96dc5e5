"""The learned action v_t = Σ_i M^[i-1] w_{t-i}, split about the reply.

All of the sum but its first term is known before x_t arrives. `evaluate` adds that term, so its time does not depend on
H. `move_on` and `make_ready` run after the reply, and leave the rest of the next sum in `feedforward`.
"""

import numpy as np

from controller_service.compiled.arrays import Array
from controller_service.compiled.jit import kernel
from controller_service.compiled.linalg import blend, copy, fill, flush, matvec, mirror
from controller_service.compiled.state import Matrix, State, Vector
from controller_service.control.features import Features, act, record, shift
from controller_service.control.history import History
from controller_service.control.samples import CLEAR, ROLL_BACK

_MEAN_KEEP, _MEAN_RATE = 0.98, 0.02  # over 50 steps, which keeps a steady load and little else


class Law(State):
    history: History  # of M
    features: Features
    action: Vector
    fallback: int = 0
    # After a gap, a robust law holds its mean action until the buffer has refilled.
    mean_action: Vector
    refilling: int = 0
    clear_slow: Vector  # the slow features, when the supervisor last found all well
    # Made ready for the next reply
    lead: Matrix  # M^[0]
    feedforward: Vector

    @classmethod
    def at_rest(cls, history: History, features: Features) -> "Law":
        action, mean, feedforward = np.zeros((3, history.policies.shape[1]))
        lead = np.zeros((len(action), features.n))
        return cls(
            history=history,
            clear_slow=features.slow.copy(),
            features=features,
            action=action,
            mean_action=mean,
            lead=lead,
            feedforward=feedforward,
        )


@kernel
def evaluate(law: Law, signal: Array, after_gap: int) -> None:
    if after_gap:
        law.refilling = law.features.lags
    if law.refilling:
        law.refilling -= 1
        copy(law.action, law.mean_action)
        return
    copy(law.action, law.feedforward)
    matvec(law.action, 1.0, law.lead, signal, 1.0)


@kernel
def move_on(law: Law, signal: Array, robust: int, flags: int) -> None:
    if flags & (CLEAR | ROLL_BACK):
        mirror(law.features.slow, law.clear_slow, flags & ROLL_BACK)
    record(law.features, signal)
    shift(law.features)
    if robust:
        blend(law.mean_action, _MEAN_KEEP, law.action, _MEAN_RATE)
        flush(law.mean_action)


@kernel
def take_staged(law: Law, steps: int) -> None:
    """Put in force the policy that the learner has staged, if there is one."""
    history = law.history
    if history.staged:
        history.staged = 0
        history.newest += 1
        slot = history.newest % len(history.since)
        history.since[slot] = steps
        law.fallback = history.fallback[slot]
        if law.fallback:
            fill(law.mean_action, 0.0)
        for i in range(len(law.lead)):
            copy(law.lead[i], history.policies[slot, i])


@kernel
def make_ready(law: Law) -> None:
    act(law.features, law.history.policies[law.history.newest % len(law.history.since)], law.feedforward)
