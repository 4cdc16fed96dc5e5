import ctypes
import os
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from controller_service.service.system.yielding import Yielding, uninterrupted

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's timers")


def is_interrupted(sleep_us):
    return ctypes.CDLL(None).usleep(sleep_us) != 0


def test_only_its_own_thread_is_interrupted_and_only_meanwhile():
    courtesy = Yielding()
    with ThreadPoolExecutor(1) as other:
        for _ in range(2):
            with courtesy:
                assert is_interrupted(10_000_000)
                with uninterrupted():
                    assert not is_interrupted(5000)
                assert not other.submit(is_interrupted, 5000).result()
            assert not is_interrupted(5000)


def test_compiled_code_that_reads_sees_no_error():
    reader, writer = os.pipe()
    received = ctypes.create_string_buffer(4)
    threading.Timer(0.02, os.write, [writer, b"late"]).start()
    with Yielding():
        assert ctypes.CDLL(None).read(reader, received, 4) == 4
    assert received.raw == b"late"
    os.close(reader)
    os.close(writer)


def test_timers_are_given_back_and_none_is_needed():
    resource = pytest.importorskip("resource")
    limits = resource.getrlimit(resource.RLIMIT_SIGPENDING)  # each timer counts against it
    try:
        resource.setrlimit(resource.RLIMIT_SIGPENDING, (200, limits[1]))
        for _ in range(400):
            Yielding()
        with Yielding():
            assert is_interrupted(10_000_000)
        resource.setrlimit(resource.RLIMIT_SIGPENDING, (0, limits[1]))
        with Yielding():
            assert not is_interrupted(5000)
    finally:
        resource.setrlimit(resource.RLIMIT_SIGPENDING, limits)


def test_a_busy_program_on_the_same_cpu_does_not_starve_the_work():
    """Yielding to it every time, the work would not end before that program has used up its CPU time."""
    script = """
import os, subprocess, time
from controller_service.service.system.yielding import Yielding
from controller_service.service.system.realtime import RealTime
os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
courtesy, busy = Yielding(), subprocess.Popen(["sh", "-c", "ulimit -t 15; while :; do :; done"])
RealTime(None, None, False, False).step_aside()
until = time.thread_time() + 0.1
with courtesy:
    while time.thread_time() < until:
        pass
print(busy.poll())
busy.terminate()
"""
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout == "None\n"
