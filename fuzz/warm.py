"""Imported by the process that `forks` copies. It loads all that a server needs, and starts no thread and no socket."""

import gc
import os

os.environ |= dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")  # before BLAS starts its threads


def _load():
    import controller_service.cli.serve
    import controller_service.service.serving  # noqa: F401
    from controller_service import Controller
    from controller_service.compiled.jit import machine_code
    from controller_service.control.loop import warm_kernels
    from controller_service.protocol.plain import PlainStep, read_step
    from controller_service.service.express.lender import Lender
    from controller_service.service.express.thread import IS_SUPPORTED
    from controller_service.service.journal.segment import Cursor, touch
    from controller_service.service.monitoring.timing import Timings
    from controller_service.service.transports import shm, udp_express, zeromq_express
    from fuzz.plants import CONFIGS

    warm_kernels()
    Timings()
    Controller(CONFIGS["limited"])
    machine_code(read_step, PlainStep.blank(), b"")
    machine_code(touch, Cursor.__new__(Cursor), 0)
    if IS_SUPPORTED:
        Lender(1, -1)
        for lane, state in (
            (shm, shm._Slots),
            (udp_express, udp_express._Port),
            (zeromq_express, zeromq_express._Relay),
        ):
            machine_code(lane._run, state.__new__(state))
        assert len(os.listdir("/proc/self/task")) == 1, "a fork would lose a thread, and keep its locks"
    gc.freeze()  # or a collection in a copy would write to every page that it shares


_load()
