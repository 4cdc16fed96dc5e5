import os
import shutil
import signal
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parent.parent


def pytest_sessionstart(session):
    # A background job ignores Ctrl-C, and so would the processes that tests interrupt.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    if not hasattr(session.config, "workerinput") and getattr(session.config.option, "numprocesses", None):
        from controller_service.service.launch import launch

        with launch("--udp", 0, *(["--shm", f"test-{os.getpid()}"] if sys.platform == "linux" else [])):
            pass  # so that the kernels are compiled once, rather than in every worker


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
