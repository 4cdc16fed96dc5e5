"""Fit the models of loops that identify their plants, in another process, while their steps go on.

A lock-step loop takes each fit at a fixed step, and its next request waits if need be, so its inputs never depend on
timing. A loop with a budget never waits, and takes the fit when it comes. The journal records the outcome either way.
"""

import logging
from dataclasses import dataclass
from functools import partial

from controller_service.control.design import Design
from controller_service.control.identification.redesign import Outcome as Fitted
from controller_service.service.designer import Designers
from controller_service.service.live_loop import LiveLoop
from controller_service.service.monitoring.logs import log_event
from controller_service.service.scheduler import Scheduler
from controller_service.service.workers import Outcome


@dataclass(eq=False)
class _Pending:
    result: tuple[Fitted, Design | None] | None = None
    is_awaited: bool = False


class Fits:
    def __init__(self, scheduler: Scheduler, designers: Designers) -> None:
        self._scheduler, self._designers = scheduler, designers

    def drive(self, live: LiveLoop) -> None:
        """Call after each step of such a loop, when no worker has it."""
        identifier, pending = live.loop.identifier, live.pending_fit
        if identifier is None or not identifier.is_fitting:
            return
        if not isinstance(pending, _Pending):
            live.pending_fit = pending = _Pending()
            work = partial(self._designers.fit, live.loop.design, identifier.job())
            self._scheduler.workers.start(work, partial(self._finished, live, pending), opening=True)
        if not identifier.is_due:
            return
        if pending.result is not None:
            self._take(live, *pending.result)
        elif not (live.budget_us or pending.is_awaited):
            pending.is_awaited = True
            self._scheduler.hold(live.name)

    def _finished(self, live: LiveLoop, pending: _Pending, outcome: Outcome[tuple[Fitted, Design | None]]) -> None:
        if self._scheduler.workers.closed:  # the next server fits it again
            return
        if error := outcome.error:
            log_event("internal_error", "a fit failed", logging.ERROR, loop=live.name, error=error)
        pending.result = (Fitted(errors=[1.0] * live.loop.n_u), None) if error else outcome.result()
        if pending.is_awaited:
            self._take(live, *pending.result)
            self._scheduler.release(live.name)

    def _take(self, live: LiveLoop, fitted: Fitted, design: Design | None) -> None:
        live.loop.take_fit(fitted, design)
        live.changed("fit", fitted.model_dump())
        if fitted.model is not None:
            log_event("model_found", "the plant has been identified", loop=live.name, order=len(fitted.model.A))
        for warning in live.loop.identifier.warnings() if live.loop.identifier else ():
            log_event("model_not_found", warning, logging.WARNING, loop=live.name)
