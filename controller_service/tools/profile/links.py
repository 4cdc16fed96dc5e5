"""One step's round trip, over each transport.

Only `exchange` is timed, and it does no more than send bytes and wait. An echo gets the same frames through the same
code as a server does, so what differs between the two is the server.
"""

import socket
import struct
import time
from typing import Any, Protocol
from urllib.parse import urlsplit

import msgpack
import numpy as np
import zmq

from controller_client.slots import Slot
from controller_service.control.design import Design
from controller_service.controller import Controller
from controller_service.errors import InputError
from controller_service.service.transports.udp import STATUS_CODES, VERSION
from controller_service.tools.runner import Array
from controller_service.tools.simulation import without_learning

PATIENCE_S = 10.0
UDP_PATIENCE_S = 0.25  # after which a datagram counts as lost


class Link(Protocol):
    def encode(self, t: int, x: Array) -> bytes: ...

    def exchange(self, frame: bytes) -> bytes | None:
        """The reply, or None if it was lost."""

    def decode(self, reply: bytes, x: Array) -> tuple[Array, str]:
        """The input and the status."""


class Carrier(Protocol):
    def exchange(self, frame: bytes) -> bytes: ...


class BySocket:
    """Uses a DEALER whose calls block for at most PATIENCE_S."""

    def __init__(self, dealer: "zmq.Socket[bytes]") -> None:
        self._dealer = dealer
        self.exchange(msgpack.packb({"type": "ping"}))  # the handshake is no part of a step

    def exchange(self, frame: bytes) -> bytes:
        try:
            self._dealer.send(frame)
            return self._dealer.recv()
        except zmq.Again:
            raise _silence() from None


class BySlot:
    """As the clients do, it sends by the lane's socket what the slot cannot carry. An echo has no socket."""

    def __init__(self, slot: Slot, socket: BySocket | None) -> None:
        self._slot, self._socket = slot, socket
        slot.attach()

    def exchange(self, frame: bytes) -> bytes:
        slot, reply = self._slot, None
        if len(frame) <= slot.capacity:
            slot.post(frame)
            if (reply := slot.collect(time.perf_counter() + PATIENCE_S)) is None:
                raise _silence()
        if not (reply or self._socket):
            raise InputError(f"a step of {len(frame)} bytes does not fit a slot, and would go by ipc; profile that")
        return reply or self._socket.exchange(frame)  # type: ignore[union-attr]


class MessageLink:
    def __init__(self, carrier: Carrier, loop: str, design: Design) -> None:
        self.exchange, self._loop, self._design = carrier.exchange, loop, design
        # What the mode has a real plant send with each step, since it costs the server time.
        self._cost = None
        if design.config.cost_mode == "streamed":
            identities = {"kind": "quadratic", "Q": np.eye(design.n_x).tolist(), "R": np.eye(design.n_u).tolist()}
            if design.config.plant.n_outputs:
                identities = {"kind": "quadratic", "Q_y": np.eye(design.n_y).tolist(), "R": identities["R"]}
            self._cost = design.config.plain().get("cost", identities)
        self._points: list[dict[str, list[float]]] = []

    def encode(self, t: int, x: Array) -> bytes:
        message: dict[str, Any] = {"type": "step", "loop": self._loop, "t": t, "x": x.tolist()}
        if self._cost and t:
            message["cost"] = self._cost
        if self._points:
            message["evaluations"] = [self._evaluate(**point) for point in self._points]
        return msgpack.packb(message)

    def decode(self, reply: bytes, x: Array) -> tuple[Array, str]:
        message = msgpack.unpackb(reply)
        if message["type"] == "error":
            raise InputError(f"the server refused a step: {message['message']}")
        self._points = message.get("points")
        return np.array(message["u"]), message["status"]

    def _evaluate(self, x: list[float], u: list[float]) -> dict[str, Any]:
        """A stand-in for the plant's own cost, in oracle mode."""
        dx, du = x - self._design.y_op, u - self._design.u_op
        return {"value": float(dx @ dx + du @ du), "grad_x": (2 * dx).tolist(), "grad_u": (2 * du).tolist()}


class EchoLink:
    """An echo gives no input, so its plant runs under the base alone."""

    def __init__(self, link: Link, design: Design) -> None:
        self.encode, self.exchange, self._design = link.encode, link.exchange, design
        self._base = None if design.config.is_plain else Controller(without_learning(design))

    def decode(self, reply: bytes, x: Array) -> tuple[Array, str]:
        if self._base is not None:
            return self._base.step(x), "ok"
        return self._design.u_op - self._design.K[:, : len(x)] @ (x - self._design.x_op), "ok"


class UdpLink:
    _HEAD = struct.Struct("=2d")

    def __init__(self, address: str) -> None:
        parts = urlsplit(address)
        self._socket = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        self._socket.connect((parts.hostname, parts.port))
        self._socket.settimeout(UDP_PATIENCE_S)
        self._statuses = {code: status for status, code in STATUS_CODES.items()}
        self._head = b""
        self._lost_in_a_row = 0

    def encode(self, t: int, x: Array) -> bytes:
        self._head = self._HEAD.pack(VERSION, t)
        return self._head + x.tobytes()

    def exchange(self, frame: bytes) -> bytes | None:
        try:
            self._socket.send(frame)
            while not (reply := self._socket.recv(65536)).startswith(self._head):
                pass  # the answer to a step that was given up
        except ConnectionError:
            raise InputError("nothing listens on the UDP lane's port; check that the server still runs") from None
        except TimeoutError:
            self._lost_in_a_row += 1
            if self._lost_in_a_row * UDP_PATIENCE_S >= PATIENCE_S:
                raise _silence("; the lane must allow this sender (--udp-allow) and have no reply= port") from None
            return None
        self._lost_in_a_row = 0
        return reply

    def decode(self, reply: bytes, x: Array) -> tuple[Array, str]:
        values = np.frombuffer(reply)
        return values[3:], self._statuses.get(values[2], "other")

    def close(self) -> None:
        self._socket.close()


def _silence(advice: str = "") -> InputError:
    return InputError(f"no step was answered for {PATIENCE_S:g} s; check that the server still runs{advice}")
