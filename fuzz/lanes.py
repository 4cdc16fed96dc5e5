"""A plant on any lane, beside a controller that is never stopped."""

import secrets
import shutil
import socket
import struct
import time
from contextlib import contextmanager

import numpy as np

from controller_client import Client, Connection, connection
from controller_client.slots import folder_of
from controller_service import Controller
from controller_service.service.transports.udp import LATER_CODES, OTHER_STATUS
from fuzz.forks import PATIENCE_S
from fuzz.plants import Rig

_STATUSES = {code: status for status, code in LATER_CODES.items()} | {OTHER_STATUS: "unrecorded"}


class UdpClient:
    """As much of `Client` as a plant needs. It sends a step again until that is answered."""

    def __init__(self, addresses, loop, config):
        with Connection(addresses["ipc"], timeout=PATIENCE_S) as link:
            self.t = link.request({"type": "open", "version": 1, "loop": loop, "config": config})["t"]
        self._socket = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        self._socket.settimeout(connection._FIRST_RESEND_S)
        self._server = "127.0.0.1", int(addresses["udp"].rpartition(":")[2])

    def step(self, x, u_applied=(), reference=None):
        head = [1, self.t, *x] if reference is None else [2, self.t, 0, *x, *reference]
        datagram, give_up = np.array([*head, *u_applied], float).tobytes(), time.monotonic() + PATIENCE_S
        while time.monotonic() < give_up:
            self._socket.sendto(datagram, self._server)
            try:
                while (reply := self._socket.recv(4096))[:16] != datagram[:16]:
                    pass
            except TimeoutError:
                continue
            self.t, self.status = self.t + 1, _STATUSES[struct.unpack_from("3d", reply)[2]]
            return np.frombuffer(reply, offset=24)
        raise AssertionError(f"step {self.t} got no reply")

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._socket.close()


def connect(addresses, lane, loop, config):
    if lane == "udp":
        return UdpClient(addresses, loop, config)
    return Client(addresses[lane], loop, config, timeout=PATIENCE_S)


@contextmanager
def shm_name():
    """A killed server leaves its folder behind."""
    name = f"trial-{secrets.token_hex(6)}"
    try:
        yield name
    finally:
        shutil.rmtree(folder_of(name), ignore_errors=True)


class Plant(Rig):
    """From step `moves_from` on, it now and then gives a set-point. A loop with a budget has no twin."""

    def __init__(self, config, seed=0, moves_from=np.inf):
        super().__init__(config, seed)
        self.twin, self._moves_from = None if "budget_us" in config else Controller(config), moves_from

    def step(self, client=None):
        """Returns the status. With no client, the twin alone answers."""
        news = self.news
        if self.t >= self._moves_from and self.t % 50 == 0:
            news = news | {"reference": (self.x_op + self.t % 3 / 10).tolist()}
        u = self.expected = self.twin and self.twin.step(self.x, **news)
        if client:
            u = client.step(self.x, **news)
            assert not self.twin or u.tobytes() == self.expected.tobytes(), f"step {self.t} differs ({client.status})"
        self.apply(u)
        return client and client.status
