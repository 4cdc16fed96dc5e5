"""The UDP lane, for real-time targets that can send only packed doubles. One port serves one loop.

    request  1.0, t, x[, u_applied]    or    2.0, t, restart, x, reference[, u_applied]
    reply    1.0, t, status, u               2.0, t, status, u

The leading number is the format's version and shows the sender's byte order, which the reply follows. A bad
datagram is counted and logged but never answered, since a receive block would pass whatever came on to the actuators.
"""

import logging
import re
import socket
import struct
from collections.abc import Callable, Sequence
from ipaddress import IPv4Address, IPv4Network
from time import perf_counter_ns as clock
from typing import Any

import numpy as np

from controller_service.compiled.arrays import Array
from controller_service.errors import InputError
from controller_service.protocol.order import StepCounter
from controller_service.protocol.requests import Restart
from controller_service.service.live_loop import LiveLoop
from controller_service.service.monitoring.logs import log_event
from controller_service.service.reply import Replier
from controller_service.service.scheduler import Scheduler

VERSION = 1.0
STATUS_CODES = {"ok": 0.0, "gap": 1.0, "stale": 2.0, "fallback": 3.0, "overflow": 4.0}
OTHER_STATUS = 9.0
LATER_CODES = STATUS_CODES | {"jump": 5.0, "stuck": 6.0, "no_effect": 7.0, "saturated": 8.0, "predicted": 10.0}
LATER_CODES |= {"identifying": 11.0, "no_model": 12.0}
DROP_REASONS = ("sender", "no_loop", "format", "length", "counter", "late", "refused", "unsent")

LARGEST_DATAGRAM = 65536
_MOST_RESENT = 1024  # steps; more than a socket holds
_NO_WAIT = int(getattr(socket, "MSG_DONTWAIT", 0))
_LOOPBACK = IPv4Network("127.0.0.0/8")
_FORMATS = {
    struct.pack(f"{order}d", version): (version, struct.Struct(f"{order}3d"), np.dtype(f"{order}f8"))
    for order in "<>"
    for version in (VERSION, 2.0)
}
_SPEC = re.compile(r"(?:udp://)?(?:(?P<host>[^:,=]+):)?(?P<port>[0-9]{1,5})(?P<options>(?:,(?:loop|reply)=[^,]+)*)")


class Lane:
    is_edge_triggered = False

    def __init__(self, bound: socket.socket, loop_name: str, reply_port: int | None, allowed: Sequence[IPv4Network]):
        self.socket = bound
        self.loop_name: str | None = loop_name
        self.address = "udp://{}:{}".format(*bound.getsockname())
        self._reply_port = reply_port
        self._allowed = allowed
        self._admitted = ""
        self._counter = StepCounter()
        self._latest = (-1, b"")
        self._answered = 0
        self._dropped = dict.fromkeys(DROP_REASONS, 0)

    def fileno(self) -> int:
        return self.socket.fileno()

    def start(self) -> None:
        """Call once the server can answer."""

    def close(self) -> None:
        self.socket.close()

    def statistics(self) -> dict[str, Any]:
        return {
            "address": self.address,
            "answered": self._answered,
            "restarts": self._counter.restarts,
            "dropped": dict(self._dropped),
        }

    def serve(self, replier: Replier, wait: bool) -> bool:
        try:
            datagram, sender = self.socket.recvfrom(LARGEST_DATAGRAM)
        except (BlockingIOError, ConnectionError):  # some systems report here that an earlier reply found no port
            return False
        self._answer(datagram, sender, clock(), replier.scheduler)
        return True

    def _answer(self, datagram: bytes, sender: tuple[str, int], arrived: int, scheduler: Scheduler) -> None:
        try:
            live = self._admit(sender[0], scheduler.loops)
            scheduler.settle(live)
            reply, encoded = self._reply_to(datagram, live), clock()
        except _Drop as drop:
            self._drop(drop.args[0], drop.args[1], sender[0])
            return
        try:
            self.socket.sendto(reply, _NO_WAIT, (sender[0], self._reply_port) if self._reply_port else sender)
            self._answered += 1
        except OSError as error:
            self._drop("unsent", f"the reply could not be sent: {error.strerror}", sender=sender[0])
        scheduler.after_step(live, arrived, encoded)

    def _admit(self, sender: str, loops: dict[str, LiveLoop]) -> LiveLoop:
        if sender != self._admitted:
            if not any(IPv4Address(sender) in network for network in self._allowed):
                raise _Drop("sender", f"the sender is not allowed; if it is your rig, add --udp-allow {sender}")
            self._admitted = sender
        if self.loop_name not in loops:
            raise _Drop("no_loop", "the loop is not open; give `serve` a CONFIG, or open the loop from a client")
        return loops[self.loop_name]

    def _reply_to(self, datagram: bytes, live: LiveLoop) -> bytes:
        loop = live.loop
        version, header, values = _unpacked(datagram, loop.n_x, loop.n_u)
        t = float(values[1])
        if not (t >= 0 and t.is_integer()):
            raise _Drop("counter", f"t is {t!r}; send the count of steps, 0, 1, 2..., and not the time")
        counter = int(t)
        step = self._counter.step_for(counter, loop.t)
        # A client whose datagram is slow sends the step by tcp, and goes on. That datagram is no new run.
        goes_on = 0 <= self._counter.expected <= counter + self._counter.offset
        is_passed = goes_on and 1 < loop.t - counter <= _MOST_RESENT
        if step is None or (is_passed and live.order.driver is None and counter > live.restored_at):
            raise _Drop("late", f"step {counter} came after a later one")
        # Repeating the last input to a rig whose counter is stuck would leave it in open loop, with all looking well.
        if step == self._latest[0] == loop.t - 1 and datagram != self._latest[1]:
            raise _Drop("counter", f"step {counter} came again with other values; add 1 to t at each step")
        start = 2 if version == VERSION else 3
        loop.x[:], rest, reference = values[start : start + loop.n_x], values[start + loop.n_x :], None
        try:
            if version != VERSION:
                reference, rest = rest[: loop.n_x], rest[loop.n_x :]
                reference = None if np.isnan(reference).all() else reference
                if values[2] and step >= loop.t:
                    live.answer(Restart(type="restart", loop=live.name))
            status = live.step(step, None, rest.tolist() or None, reference)
        except InputError as error:
            raise _Drop("refused", str(error)) from None
        self._counter.accept(counter, step)
        self._latest = (step, datagram)
        u = loop.u if values.dtype.isnative else loop.u.byteswap()
        codes = STATUS_CODES if version == VERSION else LATER_CODES
        return header.pack(version, t, codes.get(status, OTHER_STATUS)) + u.tobytes()

    def _drop(self, reason: str, cause: str, sender: str) -> None:
        self._dropped[reason] += 1
        message = f"dropped a datagram: {cause}"
        log_event(f"udp_{reason}", message, logging.WARNING, loop=self.loop_name, sender=sender)


MakeLane = Callable[[socket.socket, str, int | None, Sequence[IPv4Network]], Lane]


class _Drop(Exception):
    """Holds one of DROP_REASONS, and the cause in words."""


def _unpacked(datagram: bytes, n_x: int, n_u: int) -> tuple[float, struct.Struct, Array]:
    """The version, the header of its reply, and the doubles."""
    size, first, second, extra = len(datagram), 8 * (2 + n_x), 8 * (3 + 2 * n_x), 8 * n_u
    if found := _FORMATS.get(datagram[:8]):
        version, header, double = found
        if size - (first if version == VERSION else second) in (0, extra):
            return version, header, np.frombuffer(datagram, double)
    later = f"or {second} for 2.0, t, restart, x and a reference"
    if size - first in (0, extra):
        raise _Drop("format", "it does not begin with the double 1.0 in either byte order; send 1.0, t, x")
    sizes = f"{first} (1.0, t and {n_x} states) or {first + extra} (with u_applied)"
    raise _Drop("length", f"it has {size} bytes; send {sizes}, {later}")


def open_lanes(specs: Sequence[str], allowed: Sequence[str], kind: MakeLane = Lane) -> list[Lane]:
    """Bind a lane for each `[HOST:]PORT[,loop=NAME][,reply=PORT]`, open to the `allowed` addresses or networks."""
    if allowed and not specs:
        raise InputError("--udp-allow has no effect without a lane; add --udp PORT")
    networks = [_network(text) for text in allowed]
    lanes: list[Lane] = []
    try:
        for spec in specs:
            lanes.append(_open_lane(spec, networks, [lane.loop_name for lane in lanes], kind))
    except InputError:
        for lane in lanes:
            lane.close()
        raise
    return lanes


def _network(text: str) -> IPv4Network:
    try:
        return IPv4Network(text)
    except ValueError as error:
        raise InputError(f"--udp-allow: {error}; give an IPv4 address, or a network such as 192.0.2.0/24") from None


def _open_lane(spec: str, networks: Sequence[IPv4Network], taken: Sequence[str | None], kind: MakeLane) -> Lane:
    def mistake(cause: str) -> InputError:
        return InputError(f"--udp {spec!r}: {cause}")

    parts = _SPEC.fullmatch(spec)
    if not parts:
        raise mistake("write [HOST:]PORT[,loop=NAME][,reply=PORT], such as 5600,loop=rig-1")
    options = dict(option.split("=", 1) for option in parts["options"].split(",")[1:])
    name, reply = options.get("loop", "udp"), options.get("reply")
    if int(parts["port"]) > 65535 or not (reply is None or (reply.isdecimal() and 0 < int(reply) <= 65535)):
        raise mistake("a port is a number up to 65535")
    if name in taken:
        raise mistake(f"another lane serves the loop {name!r}; name a loop for each with loop=NAME")
    host = parts["host"] or "127.0.0.1"
    try:
        address = IPv4Address({"localhost": "127.0.0.1", "*": "0.0.0.0"}.get(host, host))
    except ValueError:
        raise mistake("HOST is the IPv4 address of one of this machine's interfaces, or 0.0.0.0 for all") from None
    if not address.is_loopback and not networks:
        raise mistake("UDP has no authentication; beyond loopback, name the rigs with --udp-allow ADDRESS")
    bound = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
    try:
        bound.bind((str(address), int(parts["port"])))
    except OSError as error:
        bound.close()
        raise mistake(f"cannot bind: {error.strerror}; choose another port or address") from None
    bound.setblocking(False)
    return kind(bound, name, int(reply) if reply else None, networks or [_LOOPBACK])
