"""FMPy, imported so that what it prints cannot spoil a command's output. On ARM it prints that it lacks a logger."""

import sys
from contextlib import redirect_stdout

with redirect_stdout(sys.stderr):
    import fmpy

__all__ = ["fmpy"]
