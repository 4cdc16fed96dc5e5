"""Child processes, the signals that stop a program, and command lines as this system's shell reads them."""

import errno
import os
import shlex
import signal
import subprocess
import sys
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from controller_service.service.system.host import IS_POSIX, IS_WINDOWS, has, kernel32

STOP_SIGNALS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGBREAK") if has(signal, name)]
MOST_POOL_WORKERS = 61 if IS_WINDOWS else sys.maxsize  # Windows waits on only so many at once

_CREATE_NEW_PROCESS_GROUP, _CTRL_BREAK_EVENT = 0x200, 1

# Options of `Popen`. Ctrl-C does not reach a child that is `APART`, so its parent can end it in order. That is a
# process group and not a session: Linux shares the processor evenly between sessions, whatever their niceness.
STOPPABLE: dict[str, Any] = {"creationflags": _CREATE_NEW_PROCESS_GROUP} if IS_WINDOWS else {}
APART: dict[str, Any] = {"process_group": 0} if IS_POSIX else STOPPABLE


def ask_to_stop(process: "subprocess.Popen[Any]") -> None:
    """Of a `STOPPABLE` child. On Windows, `terminate` kills, and only Ctrl-Break can ask; that needs a console."""
    # Not by `send_signal`, which raises SystemError on Python 3.11 where there is no console.
    if IS_WINDOWS and process.poll() is None and kernel32.GenerateConsoleCtrlEvent(_CTRL_BREAK_EVENT, process.pid):
        return
    process.terminate()


def kill(process: "subprocess.Popen[Any]") -> None:
    process.kill() if has(signal, "SIGKILL") else process.terminate()


def is_closed_pipe(error: BaseException) -> bool:
    """Whether a write failed because its reader has gone. Windows calls that an invalid argument."""
    is_invalid = isinstance(error, OSError) and error.errno == errno.EINVAL and error.filename is None
    has_other_cause = getattr(error, "winerror", None)  # Python gives EINVAL for any that POSIX has no number for
    return isinstance(error, BrokenPipeError) or (IS_WINDOWS and is_invalid and not has_other_cause)


def run_when_idle() -> None:
    """Let the server and the rigs displace this thread, and those that it starts, the moment that they wake."""
    with suppress(OSError):
        if has(os, "SCHED_IDLE sched_setscheduler sched_param"):
            os.sched_setscheduler(0, os.SCHED_IDLE, os.sched_param(0))
        elif has(os, "nice"):
            os.nice(19)


def join_words(words: Sequence[str]) -> str:
    """A line for the user to type."""
    return subprocess.list2cmdline(words) if IS_WINDOWS else shlex.join(words)


def split_words(line: str) -> list[str]:
    """Raises ValueError for an open quote."""
    words = shlex.shlex(line, posix=True)
    words.whitespace_split, words.commenters = True, ""
    if IS_WINDOWS:
        words.escape = ""  # a backslash belongs to a path
    return list(words)
