"""A loop inside the server: its clock readings, its journal, and where its learning runs.

    inline     A light loop prepares its next reply on the server's thread, just after the last one.
    offloaded  A heavy lock-step loop prepares on a worker. Its next request waits, so its inputs are the same.
    deferred   A heavy loop with a budget learns on a worker, and meanwhile answers from the policy that it has.

While a worker has the whole loop, the backlog holds its name. While one only learns, it holds the loop itself, and just
the requests that need a loop at rest wait on that.
"""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from time import perf_counter_ns as clock
from time import sleep, thread_time_ns
from typing import TYPE_CHECKING, Any

from controller_service.control.loop import Loop
from controller_service.protocol.named_loop import NamedLoop
from controller_service.service.backlog import Backlog
from controller_service.service.chores import Chores
from controller_service.service.logs import log_event
from controller_service.service.pace import Pace, Trial, allowance_ns
from controller_service.service.timing import FOLD_AT, Timings
from controller_service.service.workers import Outcome, Workers

if TYPE_CHECKING:
    from controller_service.service.store import Journal
    from controller_service.service.udp import Lane

_SILENT_PERIODS = 5  # a plant that is slow by nature is not silent

# The threads that carry a reply may be queued behind this one, on its core. With time to spare, they go first.
_LEISURE_NS, _REPLY_TRIP_S = 500_000, 60e-6


@dataclass
class Schedule:
    """What all the loops of a server share."""

    workers: Workers
    backlog: Backlog = field(default_factory=Backlog)
    chores: Chores = field(default_factory=Chores)
    lanes: Sequence["Lane"] = ()
    allowance_ns: float = allowance_ns([])
    tightest_budget_us: float | None = None
    budgeted_loops: int = 0
    is_shared: bool = False  # by several loops, so that one's work could delay another


class ScheduledLoop(NamedLoop):
    def __init__(
        self, name: str, loop: Loop, fingerprint: bytes, trial: Trial, journal: "Journal | None", schedule: Schedule
    ) -> None:
        super().__init__(name, loop, fingerprint)
        self.budget_us = loop.design.config.budget_us
        self.journal = journal
        self.warnings += trial.warnings(self.budget_us)
        self.driver_route, self.due_ns = b"", 0
        self._schedule = schedule
        self._budget_ns = 1000 * self.budget_us if self.budget_us else math.inf
        self._pace = Pace(trial, allowance_ns([self.budget_us, schedule.tightest_budget_us]))
        self._waits = not (self.budget_us and self._pace.heavy)
        self._learns_in_respond = loop.design.config.cost_mode != "fixed"  # the cost comes only with the next step
        self._note_weight()
        self._timings = Timings()
        self._is_new = self._is_unsettled = self._is_closed = self._is_silent = False
        self._is_recorded = True
        self._last_arrival = self._free_since = self._decoded = self._responded = self._journaled = clock()
        self._respond_cpu = self._silent_since = 0
        self._misses = self._miss_run = self._longest_miss_run = 0

    def respond(self, t: int, cost: Any, u_applied: Sequence[float] | None, evaluations: Any) -> str:
        if self._is_unsettled:
            self.settle()
        loop = self.loop
        self._is_new = is_new = t >= loop.t
        self._decoded = clock()
        if self._learns_in_respond and self._pace.suspect:
            began = thread_time_ns()
            status = loop.respond(t, cost, u_applied, evaluations, self._waits)
            self._respond_cpu = thread_time_ns() - began
        else:
            status = loop.respond(t, cost, u_applied, evaluations, self._waits)
        self._journaled = self._responded = clock()
        if self.journal is None:
            return status
        if is_new:
            self._is_recorded = self.journal.step(t, status, self._waits, cost, u_applied, evaluations)
            self._journaled = clock()
        return status if self._is_recorded or status != "ok" else "unrecorded"

    def after_step(self, arrived: int, encoded: int) -> None:
        """Do all that can wait until the reply has gone."""
        sent = clock()
        self.due_ns, self._last_arrival = 2 * arrived - self._last_arrival, arrived
        if not self._is_new:
            return
        schedule = self._schedule
        self._timings.readings += (arrived, self._decoded, self._responded, self._journaled, encoded, sent)
        if sent - arrived > self._budget_ns:
            self._count_miss()
        else:
            self._miss_run = 0
        if self.journal is not None:
            self.journal.answered(sent - arrived)
        self._is_unsettled = True
        schedule.chores.latest = self
        if not schedule.is_shared:
            if arrived - self._free_since > _LEISURE_NS:
                sleep(_REPLY_TRIP_S)
        elif self._waits and not self._pace.heavy:
            schedule.chores.unsettled[self] = None
            return
        self.settle()

    def settle(self) -> None:
        """Make the next reply ready, or start on that, unless it has been done since the last step."""
        if not self._is_unsettled:
            return
        self._is_unsettled, timings = False, self._timings
        if self._pace.suspect or not self._waits:
            self._pace.note_period(self.due_ns - self._last_arrival)
            self._continue_with_care()
        else:
            began = clock()
            self.loop.prepare()
            took = clock() - began
            timings.prepares.append(took)
            # The wall clock also counts other programs' time, so this only calls for a closer look.
            self._pace.suspect = took + self._responded - self._decoded > self._schedule.allowance_ns
            if self.journal is not None and self.journal.due:
                self.journal.checkpoint()
        if len(timings.readings) >= FOLD_AT:
            timings.fold()
        self._free_since = clock()

    def after_cost(self) -> None:
        """The cost is known early, so the next reply can be made ready."""
        if self._waits:
            self._prepare()

    def changed(self, kind: str, *values: object) -> None:
        if self.journal is not None:
            self.journal.call(kind, *values)

    def meet_tighter_budget(self) -> None:
        self.settle()  # first, or the next `respond` would send it to a worker and not wait
        self._pace.expect(self._schedule.allowance_ns)
        self._note_weight()

    def close(self) -> None:
        self._is_closed = True
        self._schedule.chores.forget(self)
        if self.journal is not None:
            self.journal.close()

    def keep_house(self, now: int, watchdog_ns: float) -> None:
        held = self._schedule.backlog.held
        if self.name in held:
            return
        if self not in held and not self._is_unsettled:  # a replay takes the prepare to precede any checkpoint
            self._checkpoint_if_due()
        idle = now - self._last_arrival
        if idle <= watchdog_ns:
            if self._is_silent:
                self._is_silent = False
                log_event("plant_back", "the plant sends steps again", loop=self.name, t=self.loop.t)
        elif not self._is_silent and self.loop.t and idle > _SILENT_PERIODS * self._timings.usual_period_ns():
            self._is_silent = True
            message = "the plant has gone silent; its loop is kept"
            log_event("plant_silent", message, logging.WARNING, loop=self.name, t=self.loop.t)
            self._silent_since = self._last_arrival

    def statistics(self) -> dict[str, Any]:
        figures = super().statistics() | self._timings.statistics()
        journal = None if self.journal is None else self.journal.statistics()
        idle_s = (clock() - self._last_arrival) / 1e9
        silent = self._is_silent and self._silent_since == self._last_arrival
        if journal is not None:
            figures["warnings"] += journal["warnings"]
        if silent:
            figures["rate_hz"] = 0.0
            figures["warnings"].append(f"the plant has sent no step for {idle_s:.0f} s")
        if figures["status"] == "ok" and not self._is_recorded:
            figures["status"] = "unrecorded"
        return figures | {
            "scheduling": "deferred" if not self._waits else "offloaded" if self._is_offloaded() else "inline",
            "misses": self._misses,
            "longest_miss_run": self._longest_miss_run,
            "idle_s": idle_s,
            "silent": silent,
            "journal": journal,
            "udp": [lane.statistics() for lane in self._schedule.lanes if lane.loop_name == self.name],
        }

    def _count_miss(self) -> None:
        self._misses += 1
        self._miss_run += 1
        self._longest_miss_run = max(self._longest_miss_run, self._miss_run)

    def _allowance_ns(self) -> float:
        """A paced plant leaves time between its steps, which is its own to use unless another loop has a budget."""
        schedule = self._schedule
        if self.budget_us and schedule.budgeted_loops == 1 and not self._learns_in_respond:
            return max(schedule.allowance_ns, min(self._pace.period_ns / 2, allowance_ns([])))
        return schedule.allowance_ns

    def _is_offloaded(self) -> bool:
        return self._pace.heavy and self._schedule.is_shared and not self.budget_us

    def _continue_with_care(self) -> None:
        if not self._waits:
            self.loop.advance()
            self.resume_learning()
            return
        self._prepare()
        if self.budget_us and self._pace.heavy:
            self.changed("prepare")  # a reply that does not wait depends on it
            self._waits = False
            log_event("learning_deferred", "learning is too slow for the budget, and moves aside", loop=self.name)

    def _prepare(self) -> None:
        if self._is_offloaded():
            self._schedule.backlog.hold(self.name)
            self._schedule.workers.start(self._timed_prepare, self._prepared_aside)
        else:
            self._observe(self._timed_prepare())

    def _timed_prepare(self) -> int:
        began = thread_time_ns()
        self.loop.prepare()
        took = thread_time_ns() - began
        self._checkpoint_if_due()
        return took

    def _prepared_aside(self, outcome: Outcome[int]) -> None:
        if self._succeeded(outcome):
            self._observe(outcome.result())
        self._schedule.backlog.release(self.name)

    def _observe(self, prepare_ns: int) -> None:
        self._timings.prepares.append(prepare_ns)
        self._pace.observe(prepare_ns + self._respond_cpu, self._allowance_ns())
        self._respond_cpu = 0
        self._note_weight()

    def _note_weight(self) -> None:
        self.responds_slowly = self._learns_in_respond and self._pace.heavy and not self.budget_us

    def resume_learning(self) -> None:
        """Give a deferred loop's waiting samples to a worker, unless one has the loop already."""
        schedule = self._schedule
        if self in schedule.backlog.held or self.name in schedule.backlog.held:
            return
        if self._waits or self._is_closed or schedule.workers.closed:
            return
        self._checkpoint_if_due()
        batch = self._pace.batch()
        waiting = self.loop.hand_over(batch)
        if waiting:
            self.changed("hand_over", batch)
            schedule.backlog.hold(self)
            schedule.workers.start(self._timed_learn, partial(self._adopt, min(waiting, batch)))
        elif not self._pace.heavy:
            self._waits = True

    def _timed_learn(self) -> int:
        began = thread_time_ns()
        self.loop.learn()
        return thread_time_ns() - began

    def _adopt(self, samples: int, outcome: Outcome[int]) -> None:
        backlog = self._schedule.backlog
        if self.name in backlog.held:
            backlog.park(self.name, partial(self._adopt, samples, outcome))
            return
        if self._succeeded(outcome):
            self.loop.adopt()
            self.changed("adopt")
            self._timings.prepares.append(outcome.result())
            self._pace.observe(outcome.result(), self._allowance_ns(), samples)
        backlog.release(self)
        self.resume_learning()

    def _checkpoint_if_due(self) -> None:
        if self.journal is not None and self.journal.due:
            self.journal.checkpoint()

    def _succeeded(self, outcome: Outcome[int]) -> bool:
        if error := outcome.error:
            log_event("internal_error", "learning failed", logging.ERROR, loop=self.name, error=error)
        return error is None
