"""Puts a server together, runs it until it is told to stop, and takes it apart in the reverse order."""

import signal
import sys
from argparse import Namespace
from collections.abc import Callable
from contextlib import ExitStack, closing
from functools import partial
from typing import Any, cast

from controller_service.control.loop import warm_kernels
from controller_service.service.directory import Directory, plan_default
from controller_service.service.express.thread import IS_SUPPORTED, Express
from controller_service.service.journal import Store
from controller_service.service.main_loop import MainLoop
from controller_service.service.monitoring.logs import log_event
from controller_service.service.monitoring.metrics import Exporter
from controller_service.service.monitoring.timing import Timings
from controller_service.service.reply import Replier
from controller_service.service.scheduler import Scheduler
from controller_service.service.system.processes import STOP_SIGNALS
from controller_service.service.system.realtime import RealTime, keep_blas_to_one_thread
from controller_service.service.transports.access import Access
from controller_service.service.transports.interface import Calls, Transport
from controller_service.service.transports.shm import SharedMemory
from controller_service.service.transports.udp import Lane, MakeLane, open_lanes
from controller_service.service.transports.udp_express import ExpressLane
from controller_service.service.transports.zeromq import Router
from controller_service.service.transports.zeromq_express import ExpressRouter, libzmq_functions
from controller_service.service.workers import Workers

_SWITCH_INTERVAL_S = 50e-6  # how long a worker's Python may keep a reply waiting; the default is 5 ms


def serve(config: dict[str, Any] | None, settings: Namespace, ready: Callable[[list[str]], None]) -> None:
    """`settings` are the options of the command. `ready` is given the addresses once requests can be answered."""
    real_time = RealTime(settings.cpus, settings.priority, settings.lock_memory, settings.busy_poll)
    keep_blas_to_one_thread()
    with ExitStack() as stack:
        store = None
        if settings.state_dir is not None:
            store = stack.enter_context(closing(Store(settings.state_dir, settings.state_limit_mb)))
        exporter = stack.enter_context(closing(Exporter(settings.metrics))) if settings.metrics else None
        access = Access(settings.key, settings.allow, settings.insecure)
        express = None
        if IS_SUPPORTED and not settings.interpreted and libzmq_functions():
            express = stack.enter_context(closing(Express(settings.max_loops, real_time, settings.busy_poll)))
        shared = SharedMemory(stack, settings.shm, express) if settings.shm is not None else None
        private = [each.endpoint for each in (exporter, shared) if each is not None and each.endpoint]
        if express is None:
            router, make_lane = Router(stack, access, settings.bind, private), cast(MakeLane, Lane)
        else:
            router, make_lane = (
                ExpressRouter(stack, access, settings.bind, private, express),
                partial(ExpressLane, express),
            )
        if exporter is not None and exporter.endpoint is None:
            exporter.endpoint, exporter.keys = router.admit_helper(exporter.folder)
        lanes = [stack.enter_context(closing(lane)) for lane in open_lanes(settings.udp, settings.udp_allow, make_lane)]
        transports: list[Transport] = [router, *lanes, *([Calls(express.bell)] if express else [])]
        addresses = router.addresses + [lane.address for lane in lanes] + ([shared.address] if shared else [])

        default = None if config is None else plan_default(config, settings.max_memory_mb)
        warm_kernels()
        Timings()  # which has a kernel too
        scheduler = Scheduler(Workers(router.ring, real_time.step_aside), express.lender if express else None)
        directory = Directory(scheduler, default, store, settings.max_loops, settings.max_memory_mb)
        directory.server_figures = partial(_server_figures, router, shared)
        directory.loop_figures = lambda name: {"udp": [lane.statistics() for lane in lanes if lane.loop_name == name]}
        router.start()
        for lane in lanes:
            lane.start()
        if shared is not None:
            stack.callback(shared.stop)
            shared.start()
        stack.callback(directory.stop)
        directory.start([transport.loop_name for transport in transports])
        if exporter is not None:
            exporter.start()
            addresses.append(exporter.url)
        real_time.apply(is_alone=express is None)
        sys.setswitchinterval(_SWITCH_INTERVAL_S)

        main_loop = MainLoop(transports, Replier(directory), settings.watchdog, settings.busy_poll and not express)
        main_loop.chores += [shared.keep_house] if shared else []
        for number in STOP_SIGNALS:
            signal.signal(number, lambda *_: setattr(main_loop, "stopping", True))
        log_event("server_started", "serving", addresses=addresses, loops=len(directory.loops))
        ready(addresses)
        main_loop.run()
    log_event("server_stopped", "stopped")


def _server_figures(router: Router, shared: SharedMemory | None) -> dict[str, int]:
    counts = shared.statistics() if shared else {}
    return {"replies_dropped": router.replies_dropped()} | {f"shm_{name}": count for name, count in counts.items()}
