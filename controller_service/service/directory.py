"""The server's loops: how each is opened, recovered, found and closed."""

import logging
import math
import os
from collections.abc import Callable, Sequence
from functools import partial
from time import perf_counter_ns as clock
from typing import Any

from controller_service.control.config import parse_config
from controller_service.control.loop import Loop
from controller_service.control.validation import Model
from controller_service.formats.config import fingerprint
from controller_service.protocol import requests
from controller_service.protocol.codec import SMALL_FRAME, Frame, encode
from controller_service.protocol.refusals import Refusal
from controller_service.protocol.session import Reply
from controller_service.service.designer import Designers, Order, Plan, plan_config, plan_frame
from controller_service.service.fits import Fits
from controller_service.service.journal import Store
from controller_service.service.live_loop import LiveLoop
from controller_service.service.monitoring.logs import log_event
from controller_service.service.pace import run_trial
from controller_service.service.scheduler import Scheduler
from controller_service.service.system.yielding import Yielding
from controller_service.service.workers import Outcome

_NO_CONFIG = "config: it is missing and the server has none; send one, or start `serve CONFIG`"


def plan_default(config: dict[str, Any], max_memory_mb: float) -> Plan:
    """Design the server's own CONFIG once, so that a mistake in it stops the start, and opening it is quick."""
    return plan_config(parse_config(config), Order("", True, max_memory_mb * 2**20, always_tries=True))


class Directory:
    def __init__(self, scheduler: Scheduler, default: Plan | None, store: Store | None, most: int, most_mb: float):
        self.scheduler, self.loops = scheduler, scheduler.loops
        self.refused = 0
        # What the transports add to the statistics: of the server, and of the loop with a name.
        self.server_figures: Callable[[], Reply] = dict
        self.loop_figures: Callable[[str], Reply] = lambda name: {}
        self._default, self._store, self._max_loops, self._max_memory_mb = default, store, most, most_mb
        self._claims: dict[str, int] = {}  # of memory, by loops that are live or being built
        self._designers = Designers()
        scheduler.identify = Fits(scheduler, self._designers).drive
        self._started = clock()

    def start(self, wanted: Sequence[str | None]) -> None:
        """Bring back the journal's loops, and open from CONFIG the `wanted` ones, whose rigs cannot ask."""
        for journal in self._store.recover() if self._store else ():
            designed = journal.loop.design
            self.add(LiveLoop(journal.name, journal.loop, fingerprint(designed.config), run_trial(designed), journal))
        if self._default is None or self._default.design is None:
            return
        for name in filter(None, wanted):
            if name not in self.loops:
                self._check_room(self._default.design.memory_bytes)
                self._admit(self._build(name, self._default))
            elif self.loops[name].fingerprint != self._default.fingerprint:
                message = "the recovered loop keeps its own config, which is not CONFIG; close it to start anew"
                log_event("config_differs", message, logging.WARNING, loop=name)

    def stop(self) -> None:
        self._designers.close()
        self.scheduler.stop()

    def find(self, name: str) -> LiveLoop:
        if name not in self.loops:
            raise Refusal("unknown_loop", f"loop: no loop is named {name!r}; send `open` first")
        return self.loops[name]

    def add(self, live: LiveLoop) -> None:
        self._claims[live.name] = live.loop.design.memory_bytes
        self.scheduler.add(live)

    def remove(self, live: LiveLoop) -> None:
        self.scheduler.settle(live)
        if live.journal is not None:
            live.journal.close()
        log_event("loop_closed", "loop closed", loop=live.name, t=live.loop.t)
        self.scheduler.remove(live)
        del self._claims[live.name]

    def answer(self, request: Model) -> Reply:
        """Answer anything but `open`."""
        if isinstance(request, requests.Close):
            self.remove(self.find(request.loop))
            return {"type": "closed"}
        if isinstance(request, requests.LoopRequest):
            reply = (live := self.find(request.loop)).answer(request)
            if isinstance(request, requests.Stats):
                reply |= {"scheduling": self.scheduler.mode(live)} | self.loop_figures(live.name)
            return reply
        if isinstance(request, requests.List):
            own: Reply = {"requests_refused": self.refused, "memory_bytes": sum(self._claims.values())}
            own |= {"uptime_s": (clock() - self._started) / 1e9, "pid": os.getpid()}
            return {"type": "loops", "loops": list(self.loops), "server": own | self.server_figures()}
        return {"type": "pong", "version": requests.VERSION}

    def _check_room(self, memory_bytes: int = 0) -> float:
        """Returns the bytes that are free."""
        if len(self._claims) >= self._max_loops:
            cause = f"the server holds its limit of {self._max_loops} loops"
            raise Refusal("limit", f"{cause}; close one, or raise `serve --max-loops`")
        if memory_bytes > (free := max(self._max_memory_mb * 2**20 - sum(self._claims.values()), 0)):
            cause = f"the loop needs {memory_bytes / 2**20:.4g} MB and the server has {free / 2**20:.4g} MB left"
            raise Refusal("limit", f"{cause}; close a loop, or raise `serve --max-memory-mb`")
        return free

    def end_idle_designer(self) -> None:
        if self._designers.has_stale():
            self.scheduler.workers.start(self._designers.end_oldest, lambda _: None)

    def fingerprint_of(self, request: requests.Open) -> bytes | None:
        """None if neither the request nor the server has a config."""
        if request.config is not None:
            return fingerprint(parse_config(request.config))
        return self._default.fingerprint if self._default else None

    def fingerprint_aside(self, name: str, frame: Frame, then: Callable[[Outcome[Plan]], None]) -> None:
        order = Order(name, designs=False, free_bytes=math.inf, always_tries=False)
        self.scheduler.workers.start(partial(self._designers.plan, frame, order), then, opening=True)

    def open(self, name: str, frame: Frame | None, reply: Callable[[bytes | BaseException], None]) -> None:
        """Make a loop from an `open` frame, or else from CONFIG. Requests for its name wait until `reply` is called."""
        default, workers, scheduler = self._default, self.scheduler.workers, self.scheduler
        if frame is None and default is None:
            raise Refusal("invalid", _NO_CONFIG)
        order = Order(name, True, self._check_room(), always_tries=bool(scheduler.budgets))

        def plan() -> Plan:
            if frame is None:
                assert default is not None
                return default
            in_child = order.always_tries or len(frame) > SMALL_FRAME
            return (self._designers.plan if in_child else plan_frame)(frame, order)

        def planned(outcome: Outcome[Plan]) -> None:
            try:
                designed = outcome.result().design
                assert designed is not None
                self._check_room(designed.memory_bytes)
                self._claims[name] = designed.memory_bytes
            except Exception as error:
                finish(error)
            else:
                workers.start(partial(build, outcome.result()), built, opening=True)

        def build(plan: Plan) -> tuple[LiveLoop, bytes]:
            with Yielding():
                live = self._build(name, plan)
                return live, encode(live.opened(resumed=False))

        def built(outcome: Outcome[tuple[LiveLoop, bytes]]) -> None:
            if error := outcome.error:
                del self._claims[name]
                finish(error)
            else:
                self._admit(outcome.result()[0])
                finish(outcome.result()[1])

        def finish(result: bytes | BaseException) -> None:
            reply(result)
            scheduler.release(name)

        scheduler.hold(name)
        workers.start(plan, planned, opening=True)

    def _build(self, name: str, plan: Plan) -> LiveLoop:
        assert plan.design is not None
        trial = plan.trial or run_trial(plan.design)
        loop = Loop(plan.design)
        journal = self._store.create(name, loop) if self._store else None
        return LiveLoop(name, loop, plan.fingerprint, trial, journal)

    def _admit(self, live: LiveLoop) -> None:
        self.add(live)
        log_event("loop_opened", "loop opened", loop=live.name, n_x=live.loop.n_x, n_u=live.loop.n_u)
        for warning in live.warnings:
            log_event("loop_warning", warning, logging.WARNING, loop=live.name)
