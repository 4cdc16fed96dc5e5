"""Threads for whatever is too slow for the one that answers.

A worker that has finished sends an empty message to the server's socket, so that thread waits on nothing else.
"""

import secrets
import threading
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from typing import Any, TypeVar

import zmq

T = TypeVar("T")

_OPENING_THREADS = 3
_LEARNING_THREADS = 32  # started only as needed; one long update must not queue the others behind it


class Workers:
    def __init__(self, router: "zmq.Socket[bytes]", step_aside: Callable[[], None]) -> None:
        self.identity = b"w" + secrets.token_bytes(15)
        self.closed = False
        router.bind(endpoint := f"inproc://workers-{self.identity.hex()}")
        self._bell = router.context.socket(zmq.DEALER)
        self._bell.routing_id = self.identity
        self._bell.connect(endpoint)
        self._bell_lock = threading.Lock()
        self._learning = ThreadPoolExecutor(_LEARNING_THREADS, "learning", step_aside)
        self._opening = ThreadPoolExecutor(_OPENING_THREADS, "opening", step_aside)
        self._finished: deque[tuple[Callable[[Future[Any]], None], Future[Any]]] = deque()

    def start(self, work: Callable[[], T], then: Callable[[Future[T]], None], *, opening: bool = False) -> None:
        """Run `work` on a worker. `then` gets its outcome later, from `collect`."""
        if not self.closed:
            future = (self._opening if opening else self._learning).submit(work)
            future.add_done_callback(lambda done: self._ring(then, done))

    def collect(self) -> None:
        for _ in range(len(self._finished)):  # not those that finish meanwhile: requests must get their turn
            then, future = self._finished.popleft()
            then(future)

    def close(self) -> None:
        """Let the work on live loops finish, so that each is whole for its last checkpoint."""
        self.closed = True
        self._opening.shutdown(cancel_futures=True)
        self._learning.shutdown()
        self.collect()
        self._bell.close(linger=0)

    def _ring(self, then: Callable[[Future[T]], None], future: Future[T]) -> None:
        if not future.cancelled():
            self._finished.append((then, future))
            with self._bell_lock, suppress(zmq.Again):  # a full queue of bells will wake it anyway
                self._bell.send(b"", zmq.DONTWAIT)
