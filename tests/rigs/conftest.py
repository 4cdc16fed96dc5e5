import os
import shutil

import pytest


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
