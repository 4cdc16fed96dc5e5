"""The server's loops: how each is opened, recovered, watched and closed."""

import logging
import math
import os
from collections.abc import Callable
from functools import partial
from time import perf_counter_ns as clock
from typing import TYPE_CHECKING, Any

from controller_service.control.config import parse_config
from controller_service.control.loop import Loop
from controller_service.protocol.codec import SMALL_FRAME, Frame, encode
from controller_service.protocol.dispatch import Directory, no_config
from controller_service.protocol.named_loop import fingerprint
from controller_service.protocol.requests import Open
from controller_service.service.courtesy import Courtesy
from controller_service.service.designer import Designers, Order, Plan, plan_config, plan_frame
from controller_service.service.logs import log_event
from controller_service.service.pace import allowance_ns, run_trial
from controller_service.service.scheduled_loop import Schedule, ScheduledLoop
from controller_service.service.workers import Outcome

if TYPE_CHECKING:
    from controller_service.service.store import Store


def plan_default(config: dict[str, Any], max_memory_mb: float) -> Plan:
    """Design the server's own CONFIG once, so that a mistake in it stops the start, and opening it is quick."""
    return plan_config(parse_config(config), Order("", True, max_memory_mb * 2**20, always_tries=True))


class Host(Directory[ScheduledLoop]):
    def __init__(
        self, schedule: Schedule, default: Plan | None, store: "Store | None", max_loops: int, max_memory_mb: float
    ) -> None:
        super().__init__(max_loops, max_memory_mb, schedule.backlog.held)
        self.schedule = schedule
        self.replies_dropped = 0
        self._default = default
        self._store = store
        self._designers = Designers()
        self._started = clock()

    def start(self) -> None:
        """Bring back the journal's loops, and open those of the UDP lanes, whose rigs cannot ask."""
        for journal in self._store.recover() if self._store else ():
            designed = journal.loop.design
            trial = run_trial(designed)
            config = fingerprint(designed.config)
            self.add(ScheduledLoop(journal.name, journal.loop, config, trial, journal, self.schedule))
        if self._default is None or self._default.design is None:
            return
        for name in (lane.loop_name for lane in self.schedule.lanes):
            if name not in self.loops:
                self.claim(name, self._default.design.memory_bytes)
                self._admit(self._build(name, self._default))
            elif self.loops[name].fingerprint != self._default.fingerprint:
                message = "the recovered loop keeps its own config, which is not CONFIG; close it to start anew"
                log_event("config_differs", message, logging.WARNING, loop=name)

    def stop(self) -> None:
        self._designers.close()
        self.schedule.workers.close()
        for named in self.loops.values():
            named.settle()  # before its last checkpoint

    def add(self, named: ScheduledLoop) -> None:
        super().add(named)
        self._reschedule()

    def remove(self, name: str) -> None:
        if named := self.loops.get(name):
            named.close()
            log_event("loop_closed", "loop closed", loop=name, t=named.loop.t)
        super().remove(name)
        self._reschedule()

    def statistics(self) -> dict[str, Any]:
        own = {"uptime_s": (clock() - self._started) / 1e9, "pid": os.getpid(), "replies_dropped": self.replies_dropped}
        return super().statistics() | own

    def keep_house(self, watchdog_s: float) -> None:
        now, watchdog_ns = clock(), watchdog_s * 1e9
        for named in self.loops.values():
            named.keep_house(now, watchdog_ns)
        if self._designers.has_stale():
            self.schedule.workers.start(self._designers.end_oldest, lambda _: None)

    def fingerprint_of(self, request: Open) -> bytes | None:
        """None if neither the request nor the server has a config."""
        if request.config is not None:
            return fingerprint(parse_config(request.config))
        return self._default.fingerprint if self._default else None

    def fingerprint_aside(self, name: str, frame: Frame, then: Callable[[Outcome[Plan]], None]) -> None:
        order = Order(name, designs=False, free_bytes=math.inf, always_tries=False)
        self.schedule.workers.start(partial(self._designers.plan, frame, order), then, opening=True)

    def open(self, name: str, frame: Frame | None, reply: Callable[[bytes | BaseException], None]) -> None:
        """Make a loop from an `open` frame, or else from CONFIG. Requests for its name wait until `reply` is called."""
        default, workers, backlog = self._default, self.schedule.workers, self.schedule.backlog
        if frame is None and default is None:
            raise no_config()
        self.check_room()
        order = Order(name, True, self.free_bytes, always_tries=self.schedule.tightest_budget_us is not None)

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
                self.claim(name, designed.memory_bytes)
            except Exception as error:
                finish(error)
            else:
                workers.start(partial(build, outcome.result()), built, opening=True)

        def build(plan: Plan) -> tuple[ScheduledLoop, bytes]:
            with Courtesy():
                named = self._build(name, plan)
                return named, encode(named.opened(resumed=False))

        def built(outcome: Outcome[tuple[ScheduledLoop, bytes]]) -> None:
            if error := outcome.error:
                self.remove(name)
                finish(error)
            else:
                self._admit(outcome.result()[0])
                finish(outcome.result()[1])

        def finish(result: bytes | BaseException) -> None:
            reply(result)
            backlog.release(name)

        backlog.hold(name)
        workers.start(plan, planned, opening=True)

    def _build(self, name: str, plan: Plan) -> ScheduledLoop:
        assert plan.design is not None
        trial = plan.trial or run_trial(plan.design)
        loop = Loop(plan.design)
        journal = self._store.create(name, loop) if self._store else None
        return ScheduledLoop(name, loop, plan.fingerprint, trial, journal, self.schedule)

    def _admit(self, named: ScheduledLoop) -> None:
        self.add(named)
        log_event("loop_opened", "loop opened", loop=named.name, n_x=named.loop.n_x, n_u=named.loop.n_u)
        for warning in named.warnings:
            log_event("loop_warning", warning, logging.WARNING, loop=named.name)

    def _reschedule(self) -> None:
        budgets = [named.budget_us for named in self.loops.values() if named.budget_us]
        earlier, self.schedule.allowance_ns = self.schedule.allowance_ns, allowance_ns(budgets)
        self.schedule.tightest_budget_us = min(budgets, default=None)
        self.schedule.budgeted_loops = len(budgets)
        self.schedule.is_shared = len(self.loops) > 1
        if self.schedule.allowance_ns < earlier:
            for named in self.loops.values():
                named.meet_tighter_budget()
