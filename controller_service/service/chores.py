"""What the answering thread does only when no step needs it.

Replies come before learning: among several loops, each prepares once no request waits. And a look at the statistics
takes long enough to delay a step, so it lets one that is about to arrive go first.
"""

from collections import OrderedDict, deque
from collections.abc import Callable
from time import perf_counter_ns as clock
from typing import Protocol

_LOOK_NS = 1_000_000  # about the most that one takes, with cold caches
_STINT_NS = 50_000  # asking the socket takes about a fifth of this


class Stepped(Protocol):
    driver_route: bytes  # the connection that its steps come by
    due_ns: int  # when its next step is expected

    def settle(self) -> None: ...


class Chores:
    def __init__(self) -> None:
        self.unsettled: OrderedDict[Stepped, None] = OrderedDict()
        self.looks: deque[tuple[bytes, Callable[[], None]]] = deque()  # each with its asker
        self.latest: Stepped | None = None  # the loop that took the latest step
        self._awaited: Stepped | None = None
        self._awaited_ns = 0

    def postpone(self, asker: bytes, look: Callable[[], None]) -> bool:
        """Keep `look` for after the next step, if that is near and the asker is not the one to send it."""
        if not self.looks:
            latest = self.latest
            if latest is None or asker == latest.driver_route or abs(latest.due_ns - clock()) > _LOOK_NS:
                return False
            self._awaited, self._awaited_ns = latest, latest.due_ns
        elif self._awaited is None or asker == self._awaited.driver_route:
            return False
        self.looks.append((asker, look))
        return True

    def keep_order(self, asker: bytes) -> None:
        """Call before serving a request, so that it does not overtake one from the same connection."""
        if any(asker == earlier for earlier, _ in self.looks):
            self._answer_looks()

    def settle_some(self) -> None:
        """Call when no request waits. It returns soon, since one may have come."""
        until = clock() + _STINT_NS
        while self.unsettled and clock() < until:
            self.unsettled.popitem(last=False)[0].settle()

    def answer_looks_if_due(self) -> None:
        """That is, if the step has been answered, or is too late to wait for."""
        awaited = self._awaited
        if awaited is None or awaited.due_ns != self._awaited_ns or clock() > self._awaited_ns + _LOOK_NS:
            self._answer_looks()

    def forget(self, closed: Stepped) -> None:
        self.unsettled.pop(closed, None)
        if self.latest is closed:
            self.latest = None

    def _answer_looks(self) -> None:
        self._awaited = None
        while self.looks:
            self.looks.popleft()[1]()
