"""A loop inside the server: a session with clock readings, a journal and a watchdog."""

import logging
import math
from time import perf_counter_ns as clock
from time import thread_time_ns
from typing import Any

from controller_service.control.loop import Loop
from controller_service.control.supervisor.findings import RECURRING, in_words
from controller_service.control.supervisor.supervisor import CAUSES
from controller_service.protocol.session import Session
from controller_service.service.journal import Journal
from controller_service.service.monitoring.logs import log_event
from controller_service.service.monitoring.timing import Timings
from controller_service.service.pace import Pace, Trial

_SILENT_PERIODS = 5  # a plant that is slow by nature is not silent
_SUPERVISED = dict.fromkeys(CAUSES, "") | {"fallback": "learning did harm, so the reply is K's alone for now"}
_SUPERVISED["identifying"] = "the plant is being identified, so the reply is the base's with a test signal"


class LiveLoop(Session):
    def __init__(self, name: str, loop: Loop, fingerprint: bytes, trial: Trial, journal: Journal | None) -> None:
        super().__init__(name, loop, fingerprint)
        self.budget_us = loop.design.config.budget_us
        self.journal, self.timings = journal, Timings()
        self.pace = Pace(trial, learns_in_respond=loop.design.config.cost_mode != "fixed")
        self.warnings += trial.warnings(self.budget_us)
        self.arrived = self.decoded = self.responded = self._journaled = clock()
        self._budget_ns = 1000 * self.budget_us if self.budget_us else math.inf
        self._is_recorded, self._logged_status = True, "ok"
        self.pending_fit: object = None  # for `fits.py`
        self._silent_since = self._misses = self._miss_run = self._longest_miss_run = 0

    def respond(self, t: int, cost: Any, u_applied: Any, evaluations: Any, reference: Any) -> str:
        pace = self.pace
        self.decoded = clock()
        if pace.learns_in_respond and pace.suspect:
            began = thread_time_ns()
            status = self.loop.respond(t, cost, u_applied, evaluations, pace.waits, reference)
            pace.respond_ns = thread_time_ns() - began
        else:
            status = self.loop.respond(t, cost, u_applied, evaluations, pace.waits, reference)
        self._journaled = self.responded = clock()
        if self.journal is not None:
            self._is_recorded = self.journal.step(t, status, pace.waits, cost, u_applied, evaluations)
            self._journaled = clock()
        return status if self._is_recorded else self.status()

    def status(self) -> str:
        return "unrecorded" if self.loop.status == "ok" and not self._is_recorded else self.loop.status

    def note_reply(self, arrived: int, encoded: int) -> None:
        """Call once the reply to a step has been sent."""
        sent = clock()
        self.pace.since_last_ns, self.arrived = arrived - self.arrived, arrived
        if not self.is_new:
            return
        self.timings.readings += (arrived, self.decoded, self.responded, self._journaled, encoded, sent)
        if sent - arrived > self._budget_ns:
            self._misses, self._miss_run = self._misses + 1, self._miss_run + 1
            self._longest_miss_run = max(self._longest_miss_run, self._miss_run)
        else:
            self._miss_run = 0
        if self.journal is not None:
            self.journal.answered(sent - arrived)
        if self.loop.status != self._logged_status and self.loop.status in _SUPERVISED:
            self._log_status()

    def _log_status(self) -> None:
        loop = self.loop
        self._logged_status = loop.status
        about: dict[str, Any] = {"loop": self.name, "t": loop.t - 1}
        if loop.status == "ok":
            log_event("learning_back", "the loop is well again", **about)
            return
        cause = _SUPERVISED[loop.status] or in_words(loop.step.supervisor, loop.design.config.plant)
        if loop.status == "fallback" and loop.training.troubled:
            cause = RECURRING
        log_event("learning_aside", cause, logging.WARNING, cause=loop.status, **about)

    def changed(self, kind: str, *values: object) -> None:
        if kind in ("fit", "restore", "reset_policy", "freeze"):
            self.pending_fit = None
        if self.journal is not None:
            self.journal.call(kind, *values)

    def checkpoint_if_due(self) -> None:
        if self.journal is not None and self.journal.due:
            self.journal.checkpoint()

    def watch_for_silence(self, watchdog_ns: float) -> None:
        idle = clock() - self.arrived
        if idle <= watchdog_ns:
            if self._silent_since:
                self._silent_since = 0
                log_event("plant_back", "the plant sends steps again", loop=self.name, t=self.loop.t)
        elif not self._silent_since and self.loop.t and idle > _SILENT_PERIODS * self.timings.usual_period_ns():
            self._silent_since = self.arrived
            message = "the plant has gone silent; its loop is kept"
            log_event("plant_silent", message, logging.WARNING, loop=self.name, t=self.loop.t)

    def statistics(self) -> dict[str, Any]:
        figures = super().statistics() | self.timings.statistics()
        journal = None if self.journal is None else self.journal.statistics()
        idle_s, silent = (clock() - self.arrived) / 1e9, self._silent_since == self.arrived
        if journal is not None:
            figures["warnings"] += journal["warnings"]
        if silent:
            figures["rate_hz"] = 0.0
            figures["warnings"].append(f"the plant has sent no step for {idle_s:.0f} s")
        misses = {"misses": self._misses, "longest_miss_run": self._longest_miss_run}
        return figures | misses | {"idle_s": idle_s, "silent": silent, "journal": journal}
