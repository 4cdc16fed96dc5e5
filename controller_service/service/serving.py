"""Puts a server together, runs it until SIGINT or SIGTERM, and takes it apart in the reverse order."""

import signal
import sys
from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import zmq

from controller_service.control.loop import warm_kernels
from controller_service.protocol import limits
from controller_service.service.access import Access
from controller_service.service.host import Host, plan_default
from controller_service.service.logs import log_event
from controller_service.service.metrics import Exporter
from controller_service.service.realtime import RealTime, keep_blas_to_one_thread
from controller_service.service.scheduled_loop import Schedule
from controller_service.service.store import Store
from controller_service.service.timing import Timings
from controller_service.service.udp import open_lanes
from controller_service.service.waiting import MainLoop
from controller_service.service.workers import Workers

_SWITCH_INTERVAL_S = 50e-6  # how long a worker's Python may keep a reply waiting; the default is 5 ms
_LINGER_MS = 200


@dataclass(frozen=True)
class Settings:
    """The options of `serve`, by their names there."""

    bind: Sequence[str]
    state_dir: Path | None
    state_limit_mb: float
    key: Path | None
    allow: Sequence[Path]
    insecure: bool
    udp: Sequence[str]
    udp_allow: Sequence[str]
    metrics: str | None
    cpus: frozenset[int] | None
    priority: int | None
    lock_memory: bool
    busy_poll: bool
    watchdog: float
    max_loops: int
    max_memory_mb: float


def serve(config: dict[str, Any] | None, settings: Settings, ready: Callable[[list[str]], None]) -> None:
    """`ready` is given the addresses once requests can be answered."""
    real_time = RealTime(settings.cpus, settings.priority, settings.lock_memory, settings.busy_poll)
    keep_blas_to_one_thread()
    with ExitStack() as stack:
        store = None
        if settings.state_dir is not None:
            store = stack.enter_context(closing(Store(settings.state_dir, settings.state_limit_mb)))
        exporter = stack.enter_context(closing(Exporter(settings.metrics))) if settings.metrics else None
        router, addresses = _bind(stack, settings, exporter.endpoint if exporter else None)
        lanes = [stack.enter_context(closing(lane)) for lane in open_lanes(settings.udp, settings.udp_allow)]
        addresses += [lane.address for lane in lanes]

        default = None if config is None else plan_default(config, settings.max_memory_mb)
        warm_kernels()
        Timings()  # which has a kernel too
        schedule = Schedule(Workers(router, real_time.step_aside), lanes=lanes)
        host = Host(schedule, default, store, settings.max_loops, settings.max_memory_mb)
        stack.callback(host.stop)
        host.start()
        if exporter is not None:
            exporter.start()
            addresses.append(exporter.url)
        real_time.apply()
        sys.setswitchinterval(_SWITCH_INTERVAL_S)

        main_loop = MainLoop(router, host, settings.watchdog, settings.busy_poll)
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, lambda *_: setattr(main_loop, "stopping", True))
        log_event("server_started", "serving", addresses=addresses, loops=len(host.loops))
        ready(addresses)
        main_loop.run()
    log_event("server_stopped", "stopped")


def _bind(stack: ExitStack, settings: Settings, private: str | None) -> tuple["zmq.Socket[bytes]", list[str]]:
    access = Access(settings.key, settings.allow, settings.insecure)
    context = zmq.Context()
    stack.callback(context.term)
    stack.callback(access.close)
    router = stack.enter_context(context.socket(zmq.ROUTER))
    router.linger = _LINGER_MS
    router.router_mandatory = True  # so that a reply that cannot be sent is counted
    # Past this ZeroMQ hangs up without a word, so a message just over the limit must still get in to be refused.
    router.maxmsgsize = 4 * limits.MESSAGE_BYTES
    router.tcp_keepalive = 1  # or a rig that lost power would keep its connection for ever
    if private is not None:
        router.bind(private)  # before the keys are set, so that this one door needs none
    access.protect(router)
    return router, [access.bind(router, endpoint) for endpoint in settings.bind]
