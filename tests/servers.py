"""Real servers for tests, a bare socket to talk to them, and ways to wait that no slow machine upsets."""

import json
import os
import signal
import time
import urllib.request
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from unittest.mock import patch

import msgpack
import pytest
import zmq

PLANT = {"plant": {"A": [[1.0, 0.1], [0.0, 1.0]], "B": [[0.005], [0.1]]}}
PATIENCE_S = 120
PATIENCE_MS = 1000 * PATIENCE_S


@contextmanager
def serving(*options, bind="tcp://127.0.0.1:*", first=None):
    """As `launch`, but much sooner: the server is a fork of a process that has loaded the kernels.

    It calls `first` before it starts. It has that process's environment, so a test of the start itself needs `launch`.
    """
    from fuzz.forks import forked_server  # which not every system can import

    with (
        TemporaryDirectory() as folder,
        forked_server("--bind", bind, *options, log=Path(folder, "log"), first=first) as forked,
    ):
        forked.wait()
        yield forked
        forked.stop()
        assert "internal_error" not in forked.log_text(), forked.log_text()


@pytest.fixture(scope="module")
def server():
    with serving() as forked:
        yield forked


def eventually(condition, pause_s=0.01):
    """What `condition` returns, once that is true."""
    deadline = time.monotonic() + PATIENCE_S
    while not (result := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(pause_s)
    return result


def events(server):
    """The whole lines of a JSON log. A thread of its own writes them, so wait for the one that you expect."""
    return [json.loads(line) for line in server.log_text().split("\n")[:-1]]


def get(url):
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url, timeout=PATIENCE_S) as page:
        return page.read().decode()


def scrape(url):
    """The metrics. Their process calls a slow server down."""
    return eventually(lambda: "\ncontroller_up 1.0\n" in (page := get(url)) and page, 0.05)


def is_up_to_date(stats):
    """Whether a loop that learns on a worker has no sample waiting."""
    return stats["learned_steps"] + stats["skipped_steps"] >= stats["steps"]


def thread_states(pid):
    return {path.read_text().rpartition(") ")[2][0] for path in Path(f"/proc/{pid}/task").glob("*/stat")}


@contextmanager
def stalled(server):
    """No thread of the server runs within the block. Linux only."""
    os.kill(server.process.pid, signal.SIGSTOP)
    try:
        # The signal wakes one thread, and the others go on answering until that one gets a core.
        eventually(lambda: thread_states(server.process.pid) == {"T"})
        yield
    finally:
        os.kill(server.process.pid, signal.SIGCONT)


def unhurried():
    """Within the block, a Python client with a deadline waits for its replies."""
    return patch("controller_client.client.clock", lambda: time.perf_counter() + PATIENCE_S)


class Wire:
    """Sends exactly what it is given, once."""

    def __init__(self, endpoint, kind=zmq.DEALER, **options):
        self.socket = zmq.Context.instance().socket(kind)
        for name, value in ({"linger": 0, "rcvtimeo": PATIENCE_MS, "sndtimeo": PATIENCE_MS} | options).items():
            setattr(self.socket, name, value)
        self.socket.connect(endpoint)

    def send(self, message):
        self.socket.send(message if isinstance(message, bytes) else msgpack.packb(message))

    def receive(self):
        return msgpack.unpackb(self.socket.recv_multipart()[-1])

    def ask(self, **message):
        self.send(message)
        return self.receive()

    def close(self):
        self.socket.close()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.close()
