"""A loop inside the server: a session with clock readings, a journal and a watchdog."""

import logging
from time import perf_counter_ns as clock
from typing import Any

from controller_service.control.loop import Loop
from controller_service.control.supervisor.findings import RECURRING, in_words
from controller_service.control.supervisor.supervisor import CAUSES
from controller_service.protocol.session import Session
from controller_service.service.journal import Journal
from controller_service.service.monitoring.logs import log_event
from controller_service.service.monitoring.timing import Timings
from controller_service.service.pace import Pace, Trial
from controller_service.service.system.host import work_clock_ns

_SILENT_PERIODS = 5  # a plant that is slow by nature is not silent
_ASKED_FOR = ("restart", "restore", "load_policy", "reset_policy", "freeze")
_SUPERVISED = dict.fromkeys(CAUSES, "") | {"fallback": "learning did harm, so the reply is K's alone for now"}
_SUPERVISED["identifying"] = "the plant is being identified, so the reply is the base's with a test signal"


class LiveLoop(Session):
    def __init__(self, name: str, loop: Loop, fingerprint: bytes, trial: Trial, journal: Journal | None) -> None:
        super().__init__(name, loop, fingerprint)
        self.budget_us = loop.design.config.budget_us
        self.journal, self.timings = journal, Timings(self.budget_us)
        self.pace = Pace(trial, learns_in_respond=loop.design.config.cost_mode != "fixed")
        self.warnings += trial.warnings(self.budget_us)
        self.arrived = self.decoded = self.responded = self._journaled = clock()
        self._is_recorded, self.logged_status = True, "ok"
        self.pending_fit: object = None  # for `fits.py`
        # A client may have sent a change twice, and only a step that comes by its socket is sure to follow both.
        self.awaits_step = False
        self._silent_since = self.compiled_steps = 0
        self._is_unapplied = False  # as the log has it

    def respond(self, t: int, cost: Any, u_applied: Any, evaluations: Any, reference: Any) -> str:
        pace = self.pace
        self.decoded = clock()
        if pace.learns_in_respond and pace.suspect:
            began = work_clock_ns()
            status = self.loop.respond(t, cost, u_applied, evaluations, pace.waits, reference)
            pace.respond_ns = work_clock_ns() - began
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
        self.awaits_step = False
        self.timings.readings += (arrived, self.decoded, self.responded, self._journaled, encoded, sent)
        if self.journal is not None:
            self.journal.answered(sent - arrived)
        if self.loop.status != self.logged_status:
            self.log_status(self.loop.t - 1, self.loop.status)

    def catch_up(self, t: int, status: str, latest: int) -> None:
        """Compiled code has answered and prepared the steps before `t`."""
        self.compiled_steps += t - self.loop.t
        self.loop.t, self.loop.status, self.loop.latest = t, status, latest
        self._is_recorded, self.arrived = True, self.timings.last_arrival()

    def record_again(self, u_applied: list[float] | None) -> None:
        """Compiled code has found the latest step's input, and then lost the segment that it recorded it in."""
        assert self.journal is not None
        loop = self.loop
        loop.advanced = loop.ready = False
        self._is_recorded = self.journal.step(loop.t - 1, loop.status, True, None, u_applied)
        loop.prepare()
        self.checkpoint_if_due()  # which covers the steps that were lost with the segment

    def log_status(self, t: int, status: str) -> None:
        if status == self.logged_status or status not in _SUPERVISED:
            return
        loop, self.logged_status = self.loop, status
        about: dict[str, Any] = {"loop": self.name, "t": t}
        if status == "ok":
            log_event("learning_back", "the loop is well again", **about)
            return
        cause = _SUPERVISED[status] or in_words(loop.step.supervisor, loop.design.config.plant)
        if status == "fallback" and loop.training.troubled:
            cause = RECURRING
        log_event("learning_aside", cause, logging.WARNING, cause=status, **about)

    def changed(self, kind: str, *values: object) -> None:
        self.awaits_step |= kind in _ASKED_FOR
        if kind in ("fit", "restore", "reset_policy", "freeze"):
            self.pending_fit = None
        if self.journal is not None:
            self.journal.call(kind, *values)

    def checkpoint_if_due(self) -> None:
        if self.journal is not None and self.journal.due:
            self.journal.checkpoint()

    def watch_for_silence(self, watchdog_ns: float) -> None:
        idle = clock() - self.arrived
        if self._silent_since and self.arrived > self._silent_since:
            self._silent_since = 0
            log_event("plant_back", "the plant sends steps again", loop=self.name, t=self.loop.t)
        if self._silent_since or idle <= watchdog_ns:
            return
        if self.loop.t and idle > _SILENT_PERIODS * self.timings.usual_period_ns():
            self._silent_since = self.arrived
            message = "the plant has gone silent; its loop is kept"
            log_event("plant_silent", message, logging.WARNING, loop=self.name, t=self.loop.t)

    def watch_inputs(self) -> None:
        warnings = self.loop.unapplied()
        if warnings and not self._is_unapplied:
            log_event("inputs_unapplied", "; ".join(warnings), logging.WARNING, loop=self.name, t=self.loop.t)
        elif self._is_unapplied and not warnings:
            log_event("inputs_applied", "the rig applies the replies again", loop=self.name, t=self.loop.t)
        self._is_unapplied = bool(warnings)

    def statistics(self) -> dict[str, Any]:
        figures = super().statistics() | self.timings.statistics()
        journal = None if self.journal is None else self.journal.statistics()
        idle_s, silent = (clock() - self.arrived) / 1e9, self._silent_since == self.arrived
        if journal is not None:
            figures["warnings"] += journal["warnings"]
        if silent:
            figures["rate_hz"] = 0.0
            figures["warnings"].append(f"the plant has sent no step for {idle_s:.0f} s")
        return figures | {"compiled_steps": self.compiled_steps, "idle_s": idle_s, "silent": silent, "journal": journal}
