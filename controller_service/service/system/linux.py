"""What the compiled threads and the shared-memory lane need of 64-bit Linux. Nothing here is called elsewhere."""

import os
import platform
import signal
import sys
from contextlib import suppress
from pathlib import Path

from controller_service.service.system.host import IS_LINUX

HAS_COMPILED_THREADS = IS_LINUX and platform.machine() in ("x86_64", "aarch64") and sys.maxsize > 2**32

# For kernels that call the C library. They are the same on both processors, and end up in cached machine code.
UNIX_CLOCK, MONOTONIC_CLOCK, THREAD_CPU_CLOCK = 0, 1, 3
MSG_DONTWAIT, POLLIN = 0x40, 1


class Bell:
    """An eventfd."""

    def __init__(self, blocks: bool = False) -> None:
        self.descriptor = os.eventfd(0, os.EFD_CLOEXEC | (0 if blocks else os.EFD_NONBLOCK))

    def ring(self) -> None:
        os.eventfd_write(self.descriptor, 1)

    def has_rung(self) -> bool:
        with suppress(BlockingIOError):
            return os.eventfd_read(self.descriptor) > 0
        return False

    def close(self) -> None:
        os.close(self.descriptor)


def leave_signals_to_python() -> None:
    """Call on a thread that will never run a handler."""
    signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT, signal.SIGTERM, signal.SIGCHLD])


def make_pipe(path: Path) -> int:
    """A named pipe for this user alone, open at both ends so that no call on it waits."""
    os.mkfifo(path, 0o600)
    return os.open(path, os.O_RDWR | os.O_NONBLOCK)
