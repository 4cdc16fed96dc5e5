"""The server's main loop: wait for the next request or datagram, and keep house in between."""

import gc
import logging
import os
import select
from collections.abc import Sequence
from time import perf_counter_ns as clock

import numpy as np
import zmq
from numpy.typing import NDArray

from controller_service.control.loop import Loop
from controller_service.service.host import Host
from controller_service.service.logs import log_event
from controller_service.service.server import Server
from controller_service.service.udp import Lane

_HOUSEKEEPING_MS, _LOOK_AGAIN_MS = 200, 1
_NO_WAIT = int(zmq.DONTWAIT)
_YOUNG_OBJECTS = 200


class MainLoop:
    def __init__(self, router: "zmq.Socket[bytes]", host: Host, watchdog_s: float, busy_poll: bool) -> None:
        self.stopping = False
        self._router = router
        self._host = host
        self._server = Server(router, host)
        self._watchdog_s = watchdog_s
        self._busy_poll = busy_poll
        self._housekeeping_due = 0
        self._has_old_garbage = False

    def run(self) -> None:
        """Serve until `stopping` is set, which a signal handler may do."""
        # Collections run only from housekeeping, after a reply, and pass over all that was imported.
        gc.disable()
        gc.freeze()
        lanes = self._host.schedule.lanes
        try:
            while not self.stopping:
                try:
                    self._poll(lanes) if lanes or self._busy_poll else self._block()
                except Exception as error:  # one loop's fault must not end the others
                    log_event("internal_error", "the work after a reply failed", logging.ERROR, error=error)
        finally:
            gc.enable()

    def _block(self) -> None:
        """With one socket, a blocking receive is the quickest way to wait."""
        self._router.rcvtimeo = _HOUSEKEEPING_MS
        serve_one, chores = self._server.serve_one, self._host.schedule.chores
        unsettled, looks, is_hurried = chores.unsettled, chores.looks, False
        while not self.stopping:
            if looks or is_hurried:
                chores.answer_looks_if_due()
                is_hurried = bool(looks)
                self._router.rcvtimeo = _LOOK_AGAIN_MS if looks else _HOUSEKEEPING_MS
            try:
                if serve_one(_NO_WAIT if unsettled else 0) > self._housekeeping_due:
                    self._keep_house(idle=False)
            except zmq.Again:
                if unsettled:
                    chores.settle_some()
                elif not is_hurried:
                    self._keep_house(idle=True)

    def _poll(self, lanes: Sequence[Lane]) -> None:
        router, held, lane_host = self._router, self._host.schedule.backlog.held, _LaneHost(self._host)
        by_descriptor = {lane.fileno(): lane for lane in lanes}
        chores, poller = self._host.schedule.chores, select.poll()
        for descriptor in (router.fileno(), *by_descriptor):
            poller.register(descriptor, select.POLLIN)
        muted: list[Lane] = []
        # ZeroMQ's descriptor signals only a change, so after any use of the socket it has to be asked.
        may_have_request = True
        while not self.stopping:
            if chores.looks:
                chores.answer_looks_if_due()
                may_have_request = True
            if may_have_request and (may_have_request := bool(int(router.get(zmq.EVENTS)) & zmq.POLLIN.value)):
                self._server.serve_one()
                while muted:
                    poller.register(muted.pop().fileno(), select.POLLIN)
            waits = not (may_have_request or self._busy_poll or chores.unsettled)
            ready = poller.poll((_LOOK_AGAIN_MS if chores.looks else _HOUSEKEEPING_MS) if waits else 0)
            if chores.unsettled and not (ready or may_have_request):
                chores.settle_some()
            for descriptor, _ in ready:
                lane = by_descriptor.get(descriptor)
                if lane is None:
                    may_have_request = True
                elif lane.loop_name in held:  # its datagram stays in the kernel until the worker rings
                    poller.unregister(descriptor)
                    muted.append(lane)
                else:
                    lane_host.arrived = clock()
                    lane.serve(lane_host)
            if self._busy_poll and not ready:
                os.sched_yield()  # ZeroMQ's own thread may share this core and this priority
            if clock() > self._housekeeping_due:
                self._keep_house(idle=waits and not (ready or chores.looks))

    def _keep_house(self, idle: bool) -> None:
        self._housekeeping_due = clock() + _HOUSEKEEPING_MS * 1_000_000
        self._host.keep_house(self._watchdog_s)
        young, collections, _ = gc.get_count()
        if young > _YOUNG_OBJECTS:
            gc.collect(0 if collections < 10 else 1)
            self._has_old_garbage = True
        elif idle and self._has_old_garbage:
            gc.collect()
            self._has_old_garbage = False


class _LaneHost:
    """Takes a UDP lane's steps through the same loops, budget and journal as all others."""

    def __init__(self, host: Host) -> None:
        self.arrived = 0
        self._loops = host.loops
        self._encoded = 0

    def find(self, name: str) -> Loop | None:
        named = self._loops.get(name)
        return None if named is None else named.loop

    def answer(self, name: str, t: int, u_applied: NDArray[np.float64] | None) -> str:
        status = self._loops[name].take_step(t, None if u_applied is None else u_applied.tolist(), None)
        self._encoded = clock()
        return status

    def answered(self, name: str) -> None:
        self._loops[name].after_step(self.arrived, self._encoded)
