"""The queue from the side of a loop that answers to the side that learns, which may be another thread."""

import numpy as np

from controller_service.compiled.arrays import Array
from controller_service.compiled.jit import kernel
from controller_service.compiled.linalg import copy
from controller_service.compiled.state import Integers, Matrix, State


class Samples(State):
    """A ring. Sample t holds w_{t-1}, the state and input at t, and whether steps were lost before it."""

    w: Matrix
    state: Matrix
    u: Matrix
    after_gap: Integers
    written: int = 0
    released: int = 0  # the learner is known to be done with this many
    dropped: int = 0
    dropping: int = 0

    @classmethod
    def empty(cls, capacity: int, n: int, size: int, m: int) -> "Samples":
        w, state, u = (np.zeros((capacity, width)) for width in (n, size, m))
        return cls(w=w, state=state, u=u, after_gap=np.zeros(capacity, np.int64))


@kernel
def enqueue(samples: Samples, w: Array, state: Array, u: Array, after_gap: int) -> None:
    if samples.written - samples.released == len(samples.w):
        samples.dropped += 1
        samples.dropping = 1
        return
    row = samples.written % len(samples.w)
    copy(samples.w[row], w)
    copy(samples.state[row], state)
    copy(samples.u[row], u)
    samples.after_gap[row] = after_gap | samples.dropping
    samples.dropping = 0
    samples.written += 1
