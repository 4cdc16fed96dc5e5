"""Requests that wait, in order, because a worker has their loop."""

from collections import deque
from collections.abc import Callable, Hashable

from controller_service.protocol import limits
from controller_service.protocol.refusals import Refusal

_BYTES_A_KEY = 2 * limits.MESSAGE_BYTES
_BYTES_IN_ALL = 8 * limits.MESSAGE_BYTES


class Backlog:
    def __init__(self) -> None:
        self.held: dict[Hashable, int] = {}  # and by how many
        self._waiting: dict[Hashable, deque[tuple[Callable[[], None], int]]] = {}
        self._bytes: dict[Hashable, int] = {}

    def hold(self, key: Hashable) -> None:
        self.held[key] = self.held.get(key, 0) + 1

    def park(self, key: Hashable, resume: Callable[[], None], size: int = 0) -> None:
        """Call `resume` when `key` is free. What has no size is the server's own, and is never refused."""
        parked = self._bytes.get(key, 0) + size
        if size and (parked > _BYTES_A_KEY or sum(self._bytes.values()) + size > _BYTES_IN_ALL):
            raise Refusal("busy", "too many requests wait for this loop; read each reply before sending more")
        self._bytes[key] = parked
        self._waiting.setdefault(key, deque()).append((resume, size))

    def release(self, key: Hashable) -> None:
        self.held[key] -= 1
        if not self.held[key]:
            del self.held[key]
        while key not in self.held and (queue := self._waiting.get(key)):
            resume, size = queue.popleft()
            self._bytes[key] -= size
            if not queue:
                del self._waiting[key], self._bytes[key]
            resume()
