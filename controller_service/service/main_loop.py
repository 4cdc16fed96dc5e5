"""The server's main loop: wait for the next frame from any transport, and keep house in between."""

import gc
import logging
from collections.abc import Callable, Sequence
from time import perf_counter_ns as clock

from controller_service.service.monitoring.logs import log_event
from controller_service.service.reply import Replier
from controller_service.service.system.host import offer_processor
from controller_service.service.system.sockets import READABLE, new_poller
from controller_service.service.transports.interface import WAIT_MS, Transport

_YOUNG_OBJECTS = 200


class MainLoop:
    def __init__(self, transports: Sequence[Transport], replier: Replier, watchdog_s: float, busy_poll: bool) -> None:
        self.stopping = False
        self.chores: list[Callable[[], None]] = []
        self._transports, self._replier, self._scheduler = transports, replier, replier.scheduler
        self._watchdog_s, self._busy_poll = watchdog_s, busy_poll
        self._housekeeping_due = 0
        self._has_old_garbage = False

    def run(self) -> None:
        """Serve until `stopping` is set, which a signal handler may do."""
        # Collections run only from housekeeping, after a reply, and pass over all that was imported.
        gc.disable()
        gc.freeze()
        while not self.stopping:
            try:
                self._poll() if len(self._transports) > 1 or self._busy_poll else self._block()
            except Exception as error:  # one loop's fault must not end the others
                log_event("internal_error", "the work after a reply failed", logging.ERROR, error=error)
        gc.enable()

    def _block(self) -> None:
        """With one transport, a blocking receive is the quickest way to wait."""
        serve, replier, unsettled = self._transports[0].serve, self._replier, self._scheduler.unsettled
        while not self.stopping:
            if not (served := serve(replier, not unsettled)) and unsettled:
                self._scheduler.settle_some()
            elif not served or clock() > self._housekeeping_due:
                self._keep_house(idle=not served)

    def _poll(self) -> None:
        scheduler, poller = self._scheduler, new_poller()
        by_descriptor = {transport.fileno(): transport for transport in self._transports}
        for descriptor in by_descriptor:
            poller.register(descriptor, READABLE)
        again, muted = list(by_descriptor), list[int]()
        while not self.stopping:
            waits = not (again or self._busy_poll or scheduler.unsettled)
            ready = {*again, *(descriptor for descriptor, _ in poller.poll(WAIT_MS if waits else 0))}
            again = []
            for descriptor in ready:
                transport = by_descriptor[descriptor]
                if transport.loop_name in scheduler.held:  # its frame stays in the kernel until the worker rings
                    poller.unregister(descriptor)
                    muted.append(descriptor)
                elif transport.serve(self._replier, False) and transport.is_edge_triggered:
                    again.append(descriptor)
            while muted and again:
                poller.register(muted.pop(), READABLE)
            if not ready and scheduler.unsettled:
                scheduler.settle_some()
            if not ready and self._busy_poll:
                offer_processor()  # ZeroMQ's own thread may share this core and this priority
            if clock() > self._housekeeping_due:
                self._keep_house(idle=waits and not ready)

    def _keep_house(self, idle: bool) -> None:
        self._housekeeping_due = clock() + WAIT_MS * 1_000_000
        self._scheduler.keep_house(self._watchdog_s)
        self._replier.directory.end_idle_designer()
        for chore in self.chores:
            chore()
        young, collections, _ = gc.get_count()
        if young > _YOUNG_OBJECTS:
            gc.collect(0 if collections < 10 else 1)
            self._has_old_garbage = True
        elif idle and self._has_old_garbage:
            gc.collect()
            self._has_old_garbage = False
