"""Runs the Prometheus endpoint in a process of its own, and starts that process again if it dies.

A thread would hold the interpreter's lock for milliseconds while it parsed HTTP and formatted text. The process is an
ordinary client instead, which asks for `stats` through an ipc socket that only the server's user can reach. Where
there is no ipc, it uses a loopback port, with a key of its own if the server has keys.
"""

import logging
import re
import shutil
import socket
import subprocess
import sys
import threading
import time
from contextlib import suppress
from pathlib import Path

from controller_service.errors import InputError
from controller_service.service.monitoring.logs import log_event
from controller_service.service.system.processes import APART, kill
from controller_service.service.system.sockets import CAN_PASS_SOCKETS, HAS_IPC, make_private_folder, passing

_SPEC = re.compile(r"(?:(?P<host>\[[0-9a-fA-F:]+\]|[A-Za-z0-9.-]+):)?(?P<port>[0-9]{1,5})")
_FIRST_PAUSE_S, _LONGEST_PAUSE_S = 0.25, 60.0  # before a restart; it doubles, so a broken process costs little CPU


def listen(host: str, port: int) -> socket.socket:
    return socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET)


class Exporter:
    """Listens at `[HOST:]PORT` at once, and answers after `start`. The server must bind `endpoint` for it.

    If that is None, the server sets it, with any `keys`, which it can put in `folder`.
    """

    def __init__(self, spec: str) -> None:
        parts = _SPEC.fullmatch(spec)
        if not parts or int(parts["port"]) > 65535:
            raise InputError(f"--metrics {spec!r}: write [HOST:]PORT, such as 9464 or 127.0.0.1:9464")
        host = parts["host"] or "127.0.0.1"
        try:  # the server keeps the port if it can, so that a scrape during a restart waits rather than fails
            self._listener = listen(host.strip("[]"), int(parts["port"]))
        except OSError as error:
            raise InputError(f"--metrics {spec!r}: {error.strerror}; choose another port or address") from None
        self._address = self._listener.getsockname()[:2]
        self.url = f"http://{host}:{self._address[1]}/metrics"
        self.folder = make_private_folder()
        self.endpoint = f"ipc://{self.folder}/metrics" if HAS_IPC else None
        self.keys: list[Path] = []
        self._process: subprocess.Popen[bytes] | None = None
        self._last_words = b""
        self._closing, self._lock = threading.Event(), threading.Lock()
        self._keeper = threading.Thread(target=self._keep_running, name="metrics", daemon=True)

    def start(self) -> None:
        """Returns once the process serves. Call before the real-time options apply, or a restart inherits them."""
        if not self._spawn():
            raise InputError(
                f"--metrics: its process did not start ({self._cause_of_death()}); "
                "install controller-service again, or leave the option out"
            )
        self._keeper.start()

    def close(self) -> None:
        with self._lock:
            self._closing.set()
            if self._process is not None:
                kill(self._process)
        if self._keeper.is_alive():
            self._keeper.join()
        self._cause_of_death()
        self._listener.close()
        shutil.rmtree(self.folder, ignore_errors=True)

    def _spawn(self) -> bool:
        """Whether the new process got as far as serving."""
        if not CAN_PASS_SOCKETS:
            self._listener.close()  # the process binds the port itself
        descriptor = self._listener.fileno()
        arguments = map(str, (descriptor, *self._address, self.folder, self.endpoint, *self.keys))
        with self._lock:
            if self._closing.is_set():
                return False
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-m", f"{__package__}.exposition", *arguments],
                stdin=subprocess.PIPE,  # it ends when this closes, so it cannot outlive a killed server
                stdout=subprocess.PIPE,
                stderr=subprocess.STDOUT,  # a traceback would spoil the server's JSON log
                **APART | passing(descriptor),
            )
        self._last_words = b""
        return self._read_until(b"serving")

    def _read_until(self, awaited: bytes | None) -> bool:
        assert self._process is not None
        for line in self._process.stdout or ():
            if line.strip() == awaited:
                return True
            self._last_words = line.strip() or self._last_words
        return False

    def _cause_of_death(self) -> str:
        """Wait for the process to end."""
        if (process := self._process) is None:
            return "it could not be started"
        self._read_until(None)
        process.communicate()
        with self._lock:
            self._process = None
        return self._last_words.decode(errors="replace") or f"exit status {process.returncode}"

    def _keep_running(self) -> None:
        pause = _FIRST_PAUSE_S
        while True:
            began, cause = time.monotonic(), self._cause_of_death()
            if self._closing.is_set():
                return
            if time.monotonic() - began > _LONGEST_PAUSE_S:
                pause = _FIRST_PAUSE_S
            message = f"the metrics process ended ({cause}), and is started again in {pause:g} s"
            log_event("helper_died", message, logging.ERROR, helper="metrics")
            self._closing.wait(pause)
            pause = min(2 * pause, _LONGEST_PAUSE_S)
            with suppress(OSError):  # out of memory or of processes; the next round reports it
                if self._spawn():
                    log_event("helper_restarted", "the metrics are served again", helper="metrics")
