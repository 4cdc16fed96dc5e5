"""Runs `controller-service serve` as a child process, for the demo, the profiler and tests."""

import os
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from controller_service.errors import InputError
from controller_service.service.system.processes import STOPPABLE, ask_to_stop

LISTENING, READY = "listening on ", "ready"  # what `serve` prints

_START_S = 600.0  # a first start compiles the kernels
_STOP_S = 30.0
_LOOK_S = 0.2  # on Windows, Ctrl-C is noticed only between waits


@dataclass(frozen=True)
class Launched:
    process: "subprocess.Popen[bytes]"
    endpoints: list[str]  # ZeroMQ's first, then udp://, shm:// and http://
    log: Path

    @property
    def endpoint(self) -> str:
        return self.endpoints[0]

    def log_text(self) -> str:
        return self.log.read_text(encoding="utf-8", errors="replace")

    def kill(self) -> None:
        self.process.kill()
        self.process.wait()

    def stop(self) -> int:
        """Ask it to end, and return its exit status."""
        ask_to_stop(self.process)
        try:
            self.process.wait(_STOP_S)
        except subprocess.TimeoutExpired:
            self.kill()
        return self.process.returncode


@contextmanager
def launch(*options: object, bind: str = "tcp://127.0.0.1:*", log: Path | None = None) -> Iterator[Launched]:
    """Start a server with these command-line options, wait until it answers, and stop it when the block ends."""
    with ExitStack() as stack:
        if log is None:
            folder = tempfile.TemporaryDirectory(prefix="controller-service-", ignore_cleanup_errors=True)
            log = Path(stack.enter_context(folder)) / "serve.log"
        command = [sys.executable, "-P", "-m", "controller_service", "serve", "--bind", bind, *map(str, options)]
        with open(log, "ab") as errors:
            process = subprocess.Popen(
                command,
                stdin=subprocess.DEVNULL,
                stdout=subprocess.PIPE,
                stderr=errors,
                env=os.environ | {"PYTHONIOENCODING": "utf-8"},
                **STOPPABLE,
            )
        stack.enter_context(process)
        server = Launched(process, [], Path(log))
        stack.callback(server.stop)
        server.endpoints.extend(_read_endpoints(server))
        yield server


def _read_endpoints(server: Launched) -> list[str]:
    # A thread reads, since only POSIX can wait on a pipe for a limited time. It ends when the server does.
    lines: list[str] = []
    finished = threading.Event()

    def read() -> None:
        with suppress(OSError, ValueError):  # the pipe was closed
            for line in server.process.stdout or ():
                lines.append(line.decode(errors="replace").rstrip("\r\n"))
                if lines[-1] == READY:
                    break
        finished.set()

    threading.Thread(target=read, daemon=True).start()
    deadline = time.monotonic() + _START_S
    while not finished.wait(_LOOK_S):
        if time.monotonic() > deadline:
            raise InputError(f"the server did not start within {_START_S:.0f} s: {server.log_text()[-2000:]}")
    if READY not in lines:
        server.process.wait()
        raise InputError(f"the server did not start: {server.log_text()[-2000:].strip().removeprefix('error: ')}")
    return [line.removeprefix(LISTENING) for line in lines if line.startswith(LISTENING)]
