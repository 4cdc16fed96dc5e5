"""Octave, with the MATLAB client on its path."""

import shutil
import subprocess
from functools import cache

import pytest

from tests.rigs.stage import ROOT

OCTAVE = ("octave-cli", "--norc", "--no-history", "--path", str(ROOT / "clients" / "matlab"), "--eval")


@cache
def _is_installed():
    found = shutil.which("octave-cli")
    return found and subprocess.run([*OCTAVE, "pkg load instrument-control"], capture_output=True).returncode == 0


@pytest.fixture(scope="module", autouse=True)
def needs_octave(needs):
    needs(_is_installed(), "octave and octave-instrument-control")
