"""Runs `controller-service serve` as a child process, for the demo, the profiler and tests."""

import os
import select
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

from controller_service.errors import InputError

LISTENING, READY = "listening on ", "ready"  # what `serve` prints

_START_S = 600.0  # a first start compiles the kernels
_STOP_S = 30.0


@dataclass(frozen=True)
class Launched:
    process: "subprocess.Popen[bytes]"
    endpoints: list[str]  # ZeroMQ's first, then udp://, shm:// and http://
    log: Path

    @property
    def endpoint(self) -> str:
        return self.endpoints[0]

    def log_text(self) -> str:
        return self.log.read_text(errors="replace")

    def kill(self) -> None:
        self.process.kill()
        self.process.wait()

    def stop(self) -> int:
        """Ask it to end, and return its exit status."""
        self.process.terminate()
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
            log = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="controller-service-"))) / "serve.log"
        command = [sys.executable, "-P", "-m", "controller_service", "serve", "--bind", bind, *map(str, options)]
        with open(log, "ab") as errors:
            process = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, stderr=errors)
        stack.enter_context(process)
        server = Launched(process, [], Path(log))
        stack.callback(server.stop)
        server.endpoints.extend(_read_endpoints(server))
        yield server


def _read_endpoints(server: Launched) -> list[str]:
    assert server.process.stdout is not None
    output, text, deadline = server.process.stdout.fileno(), b"", time.monotonic() + _START_S
    while not text.endswith(f"\n{READY}\n".encode()):
        if not select.select([output], [], [], max(0, deadline - time.monotonic()))[0]:
            raise InputError(f"the server did not start within {_START_S:.0f} s: {server.log_text()[-2000:]}")
        if not (chunk := os.read(output, 4096)):
            server.process.wait()
            raise InputError(f"the server did not start: {server.log_text()[-2000:].strip().removeprefix('error: ')}")
        text += chunk
    return [line.removeprefix(LISTENING) for line in os.fsdecode(text).splitlines() if line.startswith(LISTENING)]
