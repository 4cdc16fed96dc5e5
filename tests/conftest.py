import gc
import os
import shutil
import signal
import sys
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

ROOT = Path(__file__).resolve().parent.parent

# Tests run side by side, and BLAS's spare threads would spin on each other's cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

gc.set_threshold(50_000)  # at Python's own, collections took 7% of the time

settings.register_profile("steady", derandomize=True, deadline=None, suppress_health_check=[HealthCheck.too_slow])
settings.load_profile("steady")


def pytest_sessionstart(session):
    # A background job ignores Ctrl-C, and so would the processes that tests interrupt.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    if not hasattr(session.config, "workerinput") and getattr(session.config.option, "numprocesses", None):
        from controller_service.service.launch import launch

        with launch("--udp", 0, *(["--shm", f"test-{os.getpid()}"] if sys.platform == "linux" else [])):
            pass  # so that the kernels are compiled once, rather than in every worker


@pytest.fixture
def no_resends(monkeypatch):
    """For tests that count a server's work. A repeated request is Python's to answer, and so is the step after it."""
    monkeypatch.setattr("controller_client.connection._FIRST_RESEND_S", 120)


@pytest.fixture(scope="session")
def shared_data():
    """The public test data, which is kept beside the checkout."""
    folder = ROOT.parent / "shared" / "data"
    if not folder.is_dir():
        (pytest.fail if os.environ.get("CI") else pytest.skip)("needs the public test data in ../shared/data")
    return folder


@pytest.fixture(scope="session")
def needs():
    """Skips a test for want of a system package, except in CI."""

    def check(found, packages):
        if not found:
            (pytest.fail if os.environ.get("CI") else pytest.skip)(f"needs Debian's {packages}")

    return check


@pytest.fixture(scope="session")
def compiler(needs):
    needs(shutil.which("cc"), "gcc and libc6-dev")
