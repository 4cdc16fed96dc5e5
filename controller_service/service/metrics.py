"""Starts the Prometheus endpoint in a process of its own.

A thread would hold the interpreter's lock for milliseconds while it parsed HTTP and formatted text. The process is an
ordinary client instead, which asks for `stats` through an ipc socket that only the server's user can reach.
"""

import os
import re
import shutil
import socket
import subprocess
import sys
import tempfile

from controller_service.errors import InputError

_SPEC = re.compile(r"(?:(?P<host>\[[0-9a-fA-F:]+\]|[A-Za-z0-9.-]+):)?(?P<port>[0-9]{1,5})")
_LONGEST_FOLDER = 70  # leaves room in the 107 bytes of an ipc path


class Exporter:
    """Listens at `[HOST:]PORT` at once, and answers after `start`. The server must bind `endpoint` for it."""

    def __init__(self, spec: str) -> None:
        parts = _SPEC.fullmatch(spec)
        if not parts or int(parts["port"]) > 65535:
            raise InputError(f"--metrics {spec!r}: write [HOST:]PORT, such as 9464 or 127.0.0.1:9464")
        host = parts["host"] or "127.0.0.1"
        family = socket.AF_INET6 if host.startswith("[") else socket.AF_INET
        try:
            self._listener = socket.create_server((host.strip("[]"), int(parts["port"])), family=family)
        except OSError as error:
            raise InputError(f"--metrics {spec!r}: {error.strerror}; choose another port or address") from None
        self.url = f"http://{host}:{self._listener.getsockname()[1]}/metrics"
        short = len(os.fsencode(tempfile.gettempdir())) <= _LONGEST_FOLDER
        self._folder = tempfile.mkdtemp(prefix="controller-", dir=None if short else "/tmp")
        self.endpoint = f"ipc://{self._folder}/metrics"
        self._process: subprocess.Popen[bytes] | None = None

    def start(self) -> None:
        descriptor = self._listener.fileno()
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-m", "controller_service.service.exposition", str(descriptor), self.endpoint],
            stdin=subprocess.PIPE,  # it ends when this closes, so it cannot outlive a killed server
            stdout=subprocess.DEVNULL,
            pass_fds=[descriptor],
            process_group=0,
        )
        self._listener.close()

    def close(self) -> None:
        self._listener.close()
        if self._process is not None:
            self._process.kill()
            self._process.communicate()
            self._process = None
        shutil.rmtree(self._folder, ignore_errors=True)
