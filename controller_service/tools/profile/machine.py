"""The machine that a figure was measured on."""

import os
import platform
import re
from contextlib import suppress
from pathlib import Path

import zmq


def describe_machine() -> str:
    processor = platform.processor() or platform.machine()
    with suppress(OSError):
        facts = Path("/proc/cpuinfo").read_text()
        if model := re.search(r"model name\s*: (.*)", facts):
            processor = model[1] + (" (virtual)" if " hypervisor" in facts else "")
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    software = f"Python {platform.python_version()}, pyzmq {zmq.pyzmq_version()}, libzmq {zmq.zmq_version()}"
    return f"{processor}, {cores} cores, {platform.system()} {platform.release()}, {software}"
