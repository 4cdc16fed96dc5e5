import os
import signal
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parent.parent


def pytest_sessionstart(session):
    # A background job ignores Ctrl-C, and so would the processes that tests interrupt.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    if not hasattr(session.config, "workerinput") and getattr(session.config.option, "numprocesses", None):
        from controller_service.control.loop import warm_kernels

        warm_kernels()  # once, rather than in every worker


@pytest.fixture(scope="session")
def shared_data():
    """The public test data, which is kept beside the checkout."""
    folder = ROOT.parent / "shared" / "data"
    if not folder.is_dir():
        (pytest.fail if os.environ.get("CI") else pytest.skip)("needs the public test data in ../shared/data")
    return folder
