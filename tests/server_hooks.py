"""What a forked server may be told to do `first`. It imports this module, so pytest stays out of it."""

import ctypes
import os
import signal
import time

from controller_service.service import pace
from controller_service.service.designer import Designers


def keep_loops_light():
    """On a noisy machine a light loop may be taken for a heavy one, and leave the compiled threads for a worker."""
    pace._LOCK_STEP_ALLOWANCE_NS = 60 * 10**9


def stall_on_signal(pipe):
    """SIGUSR1 has Python's thread read this pipe without letting go of its lock."""

    def stall(*_):
        ctypes.PyDLL(None).read(os.open(pipe, os.O_RDONLY), ctypes.create_string_buffer(1), 1)

    keep_loops_light()
    signal.signal(signal.SIGUSR1, stall)


def hold_designer_until(path):
    """The process that designs loops and fits models is given no work until this file exists."""
    ask = Designers._ask

    def ask_when_allowed(designers, *work):
        while not (path.exists() or designers._closed):
            time.sleep(0.01)
        return ask(designers, *work)

    Designers._ask = ask_when_allowed
