"""A real server for a module's tests, and a bare socket to talk to it."""

import os
import signal
from contextlib import contextmanager

import msgpack
import pytest
import zmq

from controller_service.service.launch import launch

PLANT = {"plant": {"A": [[1.0, 0.1], [0.0, 1.0]], "B": [[0.005], [0.1]]}}
PATIENCE_MS = 120_000


@pytest.fixture(scope="module")
def server():
    with launch() as launched:
        yield launched
        log = launched.log_text()
    assert "internal_error" not in log, log


@contextmanager
def stalled(server):
    """No thread of the server runs within the block."""
    server.process.send_signal(signal.SIGSTOP)
    try:
        # The signal wakes one thread, and the others go on answering until that one gets a core.
        os.waitid(os.P_PID, server.process.pid, os.WSTOPPED)
        yield
    finally:
        server.process.send_signal(signal.SIGCONT)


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
