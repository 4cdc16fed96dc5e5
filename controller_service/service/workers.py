"""Threads for whatever is too slow for the one that answers.

The hand-over runs as little Python as it can, since a reply waits for any that a worker runs. With
`concurrent.futures` it took several times as long.
"""

import threading
from collections import deque
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, field
from queue import SimpleQueue
from typing import Any, Generic, TypeVar

from controller_service.service.system.yielding import Yielding, install_handler

T = TypeVar("T")

_OPENING_THREADS = 3
_LEARNING_THREADS = 32  # one long update must not queue the others behind it


class Outcome(Generic[T]):
    error: BaseException | None = None
    value: T

    def result(self) -> T:
        if self.error is not None:
            raise self.error
        return self.value


@dataclass
class _Crew:
    """Its threads are started as needed. Only the thread that answers counts the jobs."""

    name: str
    most_threads: int
    jobs: "SimpleQueue[tuple[Callable[[], Any], Callable[[Outcome[Any]], None]] | None]" = field(
        default_factory=SimpleQueue
    )
    threads: list[threading.Thread] = field(default_factory=list)
    jobs_out: int = 0


class Workers:
    def __init__(self, ring: Callable[[], None], step_aside: Callable[[], None]) -> None:
        """A worker calls `step_aside` when it starts, and `ring` whenever there is something to `collect`."""
        self.closed = False
        self._ring, self._step_aside = ring, step_aside
        install_handler()
        self._learning, self._opening = _Crew("learning", _LEARNING_THREADS), _Crew("opening", _OPENING_THREADS)
        self._finished: deque[tuple[_Crew, Callable[[Outcome[Any]], None], Outcome[Any]]] = deque()

    def start(self, work: Callable[[], T], then: Callable[[Outcome[T]], None], *, opening: bool = False) -> None:
        """Run `work` on a worker. `then` gets its outcome later, from `collect`.

        Work for an opening may wait for long, so it has to bring its own `Yielding` where it computes.
        """
        if self.closed:
            return
        crew = self._opening if opening else self._learning
        if len(crew.threads) <= min(crew.jobs_out, crew.most_threads - 1):
            thread = threading.Thread(target=self._work, args=[crew], name=crew.name, daemon=True)
            thread.start()
            crew.threads.append(thread)
        crew.jobs_out += 1
        crew.jobs.put((work, then))

    def collect(self) -> None:
        for _ in range(len(self._finished)):  # not those that finish meanwhile: requests must get their turn
            crew, then, outcome = self._finished.popleft()
            crew.jobs_out -= 1
            then(outcome)

    def close(self) -> None:
        """Let the work on live loops finish, so that each is whole for its last checkpoint."""
        self.closed = True
        for crew in (self._opening, self._learning):
            for _ in crew.threads:
                crew.jobs.put(None)
            for thread in crew.threads:
                thread.join()
        self.collect()

    def _work(self, crew: _Crew) -> None:
        self._step_aside()
        yielding = Yielding() if crew is self._learning else nullcontext()
        while (job := crew.jobs.get()) and not (self.closed and crew is self._opening):
            outcome: Outcome[Any] = Outcome()
            try:
                with yielding:
                    outcome.value = job[0]()
            except BaseException as error:
                outcome.error = error
            self._finished.append((crew, job[1], outcome))
            del job, outcome  # or an idle thread would keep a closed loop in memory
            self._ring()
