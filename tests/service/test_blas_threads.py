"""BLAS threads spin between calls, on the cores that replies need. Each case starts with two of them asked for."""

import json
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import pytest

from controller_client import Client
from controller_service.service.launch import launch
from tests.servers import PLANT

linux_only = pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")


@pytest.fixture(autouse=True)
def two_threads(monkeypatch):
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "2")


def thread_counts_of_children(parent):
    counts = []
    for path in Path("/proc").glob("[0-9]*/status"):
        with suppress(OSError):  # a process may end meanwhile
            if f"\nPPid:\t{parent}\n" in (status := path.read_text(errors="replace")):
                counts.append(int(status.partition("\nThreads:")[2].split()[0]))
    return counts


def test_the_limit_holds_for_a_library_that_is_loaded_later():
    program = """
import numpy, threadpoolctl
from controller_service.service.system.realtime import keep_blas_to_one_thread
keep_blas_to_one_thread()
import scipy.linalg
print([pool["num_threads"] for pool in threadpoolctl.threadpool_info()])
"""
    assert set(json.loads(subprocess.check_output([sys.executable, "-c", program], timeout=120))) <= {1}


@linux_only
def test_the_process_that_designs_loops_has_no_blas_threads():
    with (
        launch() as own,
        Client(own.endpoint, "punctual", PLANT | {"budget_us": 200}, timeout=120),
        Client(own.endpoint, "later", PLANT, timeout=120),
    ):
        assert thread_counts_of_children(own.process.pid) == [1]
