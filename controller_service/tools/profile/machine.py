"""The machine that a figure was measured on."""

import platform

import zmq

from controller_service.service.system.host import processor_name, usable_cores


def describe_machine() -> str:
    software = f"Python {platform.python_version()}, pyzmq {zmq.pyzmq_version()}, libzmq {zmq.zmq_version()}"
    return f"{processor_name()}, {usable_cores()} cores, {platform.system()} {platform.release()}, {software}"
