"""The bounded history of M_t. Its newest entry is the policy in force."""

import numpy as np

from controller_service.compiled.arrays import Array
from controller_service.compiled.jit import kernel
from controller_service.compiled.linalg import blend
from controller_service.compiled.state import Integers, Stack, State


class History(State):
    """A ring with an entry for each change of policy. One slot is spare: the learner stages the next policy there."""

    _caches = "policies since fallback"

    policies: Stack
    since: Integers  # how many steps had been answered when each took effect
    fallback: Integers
    newest: int = 0
    oldest: int = 0
    staged: int = 0

    @classmethod
    def empty(cls, depth: int, m: int, features: int) -> "History":
        since, fallback = np.zeros((2, depth), np.int64)
        return cls(policies=np.zeros((depth, m, features)), since=since, fallback=fallback)

    def slots(self) -> list[int]:
        """Where the kept policies are, oldest first."""
        depth = len(self.since)
        return [entry % depth for entry in range(max(self.oldest, self.newest - depth + 2), self.newest + 1)]

    def in_force(self) -> Array:
        return self.policies[self.newest % len(self.since)]  # type: ignore[no-any-return]

    def at_steps(self, first: int, last: int) -> Array:
        """A copy of the policy of each answered step from `first` to `last`, or of those that are still kept."""
        slots = np.array(self.slots())
        entries = np.searchsorted(self.since[slots], np.arange(first, last + 1), side="right") - 1
        return self.policies[slots[entries[entries >= 0]]]  # type: ignore[no-any-return]


@kernel
def stage(history: History, M: Array, share: float) -> None:
    """A share of zero is a fallback to K alone."""
    slot = (history.newest + 1) % len(history.since)
    for i in range(len(M)):
        blend(history.policies[slot, i], 0.0, M[i], share)
    history.fallback[slot] = share == 0.0
    history.staged = 1
