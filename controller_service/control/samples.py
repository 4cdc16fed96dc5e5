"""The queue from the side of a loop that answers to the side that learns, which may be another thread."""

import numpy as np

from controller_service.compiled.arrays import Array
from controller_service.compiled.jit import kernel
from controller_service.compiled.linalg import copy
from controller_service.compiled.state import Integers, Matrix, State

# A sample's flags
AFTER_GAP = 1  # its w is not known
SUSPECT = 2  # the plant is not following its model, so nothing is to be learned
CLEAR = 4  # all has been well up to here
ROLL_BACK = 8  # what came since the last clear sample is to be unlearned
TRIAL = 16  # the supervisor is trying an input
TRACKING = 32  # it has a reference
BREAK = 64  # it does not follow from the one before
UNPROVEN = 128  # a trial has left in doubt whatever was saved since the last clear sample
TESTING = 256  # the plant is being identified, or has no model


class Samples(State):
    """A ring. Sample t holds w_{t-1}, and the state, the input and any reference at t."""

    w: Matrix
    state: Matrix
    u: Matrix
    reference: Matrix
    shortfall: Matrix  # of a user's base, at a limit
    flags: Integers
    written: int = 0
    released: int = 0  # the learner is known to be done with this many
    dropped: int = 0
    owed: int = 0  # flags that dropped samples leave to the next

    @classmethod
    def empty(cls, capacity: int, n: int, size: int, m: int, short: int) -> "Samples":
        w, state, u, reference, shortfall = (np.zeros((capacity, width)) for width in (n, size, m, n, short))
        return cls(w=w, state=state, u=u, reference=reference, shortfall=shortfall, flags=np.zeros(capacity, np.int64))


@kernel
def enqueue(samples: Samples, w: Array, state: Array, u: Array, reference: Array, shortfall: Array, flags: int) -> None:
    if samples.written - samples.released == len(samples.w):
        samples.dropped += 1
        samples.owed |= AFTER_GAP | BREAK | (flags & ROLL_BACK)
        return
    row = samples.written % len(samples.w)
    copy(samples.w[row], w)
    copy(samples.state[row], state)
    copy(samples.u[row], u)
    if len(shortfall):
        copy(samples.shortfall[row], shortfall)
    if flags & TRACKING:
        copy(samples.reference[row], reference)
    samples.flags[row], samples.owed = flags | samples.owed, 0
    samples.written += 1
