"""A UDP lane on a compiled thread. It answers the next step from the sender that Python last admitted.

It hands any other datagram to Python's `Lane`, and waits until that is done with it, so the order is kept.
"""

import socket
from collections.abc import Callable, Sequence
from contextlib import suppress
from ipaddress import IPv4Network
from typing import Any

import numpy as np

from controller_service.compiled.arrays import Array
from controller_service.compiled.jit import brief_entry, entry, kernel
from controller_service.compiled.native import libc, load
from controller_service.compiled.octets import (
    as_bits,
    as_float,
    big_endian,
    little_endian,
    put_big_endian,
    put_bytes,
    put_little_endian,
)
from controller_service.compiled.state import Bytes, Integers, State
from controller_service.control.step import STATUSES
from controller_service.control.validation import LARGEST
from controller_service.protocol.limits import LAST_STEP
from controller_service.protocol.plain import ABSENT, MOST_NUMBERS, PlainStep
from controller_service.service.express import turn as turns
from controller_service.service.express.seats import ring, sched_yield
from controller_service.service.express.thread import Express
from controller_service.service.express.turn import Turn
from controller_service.service.reply import Replier
from controller_service.service.system.linux import MSG_DONTWAIT, Bell
from controller_service.service.transports.udp import LARGEST_DATAGRAM, LATER_CODES, OTHER_STATUS, STATUS_CODES, Lane

_CODES = np.array([[codes.get(status, OTHER_STATUS) for status in STATUSES] for codes in (STATUS_CODES, LATER_CODES)])
_NO_WAIT, _ADDRESS_SIZE, _PORT_AT, _HOST_AT = MSG_DONTWAIT, 16, 2, 4  # of a sockaddr_in
_NOBODY = -1

_recvfrom, _sendto, _read = libc("recvfrom"), libc("sendto"), libc("read")


class _Port(State):
    turn: Turn
    socket: int
    reply_port: int
    asking: int  # eventfds: Python is to take the datagram, and has
    resuming: int
    datagram: Bytes
    size: int = 0
    sender: Bytes
    words: Integers
    arrived: int = 0
    reply: Bytes
    # As Python's lane has them
    admitted: int = _NOBODY
    n_x: int = 0
    n_u: int = 0
    offset: int = 0
    expected: int = _NOBODY
    latest: Bytes
    latest_size: int = 0  # zero until this thread has answered one
    answered: int = 0
    unsent: int = 0


class ExpressLane(Lane):
    def __init__(
        self, express: Express, bound: socket.socket, name: str, reply_port: int | None, allowed: Sequence[IPv4Network]
    ) -> None:
        super().__init__(bound, name, reply_port, allowed)
        bound.setblocking(True)
        self._express, self._asking, self._resuming = express, Bell(), Bell(blocks=True)
        self._stop: Callable[[], None] = lambda: None
        datagram, reply, latest = np.zeros((3, LARGEST_DATAGRAM), np.uint8)
        self._port = _Port(
            turn=express.new_turn(),
            socket=bound.fileno(),
            reply_port=reply_port or 0,
            asking=self._asking.descriptor,
            resuming=self._resuming.descriptor,
            datagram=datagram,
            sender=np.zeros(_ADDRESS_SIZE, np.uint8),
            words=np.zeros(1, np.int64),
            reply=reply,
            latest=latest,
        )
        request, encoded = self._port.turn.request, name.encode(errors="surrogateescape")
        if len(encoded) <= len(request.name):
            request.name[: len(encoded)], request.name_size = list(encoded), len(encoded)

    def start(self) -> None:
        self._stop = self._express.start("steps-udp", _run, self._port, self._port.turn, self._wake)

    def _wake(self) -> None:
        self._resuming.ring()
        with suppress(OSError):  # it complains that the socket has no peer, but does end the wait
            self.socket.shutdown(socket.SHUT_RD)

    def close(self) -> None:
        self._stop()
        for each in (self.socket, self._asking, self._resuming):
            each.close()

    def fileno(self) -> int:
        return self._asking.descriptor

    def statistics(self) -> dict[str, Any]:
        figures = super().statistics()
        figures["answered"] += self._port.answered
        figures["dropped"]["unsent"] += self._port.unsent
        return figures

    def serve(self, replier: Replier, wait: bool) -> bool:
        if not self._asking.has_rung():
            return False
        port, counter, address = self._port, self._counter, self._port.sender.tobytes()
        if port.latest_size:
            counter.accept(port.expected - 1 - port.offset, port.expected - 1)
            self._latest, port.latest_size = (port.expected - 1, port.latest[: port.latest_size].tobytes()), 0
        sender = socket.inet_ntoa(address[_HOST_AT : _HOST_AT + 4]), int.from_bytes(address[_PORT_AT:_HOST_AT])
        try:
            self._answer(port.datagram[: port.size].tobytes(), sender, port.arrived, replier.scheduler)
            if self._admitted and (live := replier.scheduler.loops.get(self.loop_name or "")):
                port.admitted, port.offset = int.from_bytes(socket.inet_aton(self._admitted)), counter.offset
                port.n_x, port.n_u = live.loop.n_x, live.loop.n_u
                port.expected = counter.expected
                replier.scheduler.lend(live)
        finally:
            self._resuming.ring()
        return True


@brief_entry
def read_datagram(step: PlainStep, datagram: Any, n_x: int, n_u: int) -> bool:
    """Whether it is a plain step of a loop of that size. Its counter goes to `step.t`."""
    if len(datagram) < 16 or len(datagram) % 8 or max(n_x, n_u) > MOST_NUMBERS:
        return False
    version, counter = _number(datagram, np.int64(0)), _number(datagram, np.int64(1))
    start, n_reference = (2, 0) if version == 1.0 else (3, n_x)
    n_applied = len(datagram) // 8 - start - n_x - n_reference
    if not (
        version in (1.0, 2.0) and n_applied in (0, n_u) and 0.0 <= counter <= LAST_STEP and int(counter) == counter
    ):
        return False
    if version == 2.0 and _number(datagram, np.int64(2)) != 0.0:  # a restart
        return False
    is_usual, _ = _take(datagram, start, step.x[:n_x])
    is_reference, is_blank = _take(datagram, start + n_x, step.reference[:n_reference])
    is_applied, _ = _take(datagram, start + n_x + n_reference, step.u_applied[:n_applied])
    step.t, step.n_x = int(counter), n_x
    step.n_reference, step.n_applied = ABSENT if is_blank else n_x, n_applied or ABSENT
    return is_usual and is_applied and (is_reference or is_blank)


@kernel
def _is_big_endian(datagram: Any) -> bool:
    """Both versions begin with a zero byte in the other order."""
    return datagram[0] != 0  # type: ignore[no-any-return]


@kernel
def _number(datagram: Any, index: Any) -> float:
    at, size = 8 * index, np.int64(8)
    return as_float(big_endian(datagram, at, size) if _is_big_endian(datagram) else little_endian(datagram, at, size))


@kernel
def _take(datagram: Any, first: int, numbers: Array) -> tuple[bool, bool]:
    """Whether all are of a usual size, and whether all are NaN."""
    is_usual = is_blank = True
    for i in range(len(numbers)):
        numbers[i] = value = _number(datagram, first + i)
        is_usual &= abs(value) <= LARGEST
        is_blank &= value != value
    return is_usual, is_blank


@entry
def _run(port: _Port) -> None:
    turn = port.turn
    while not load(turn.stopping, 0):
        port.words[0] = _ADDRESS_SIZE
        size = _recvfrom(port.socket, port.datagram, LARGEST_DATAGRAM, _NO_WAIT * turn.spins, port.sender, port.words)
        if size < 0 or load(turn.stopping, 0):
            sched_yield()
            continue
        port.size, port.arrived = size, turns.now(turn)
        if _begin(port):
            _reply(port)
            turns.prepare_some(turn)
        else:
            ring(turn.seats, port.asking)
            while _read(port.resuming, port.words, 8) < 0:
                pass


@kernel
def _begin(port: _Port) -> bool:
    request = port.turn.request
    if big_endian(port.sender, np.int64(_HOST_AT), np.int64(4)) != port.admitted:
        return False
    if not read_datagram(request, port.datagram[: port.size], port.n_x, port.n_u):
        return False
    request.t += port.offset
    unrecorded = port.turn.unrecorded
    has_begun = request.t == port.expected and turns.begin(port.turn, port.arrived, port.n_u)
    if port.turn.unrecorded > unrecorded:  # or Python's counter would find the loop ahead, and take it for a new run
        _note_taken(port)
    return has_begun


@kernel
def _note_taken(port: _Port) -> None:
    port.latest_size, port.expected = put_bytes(port.latest, np.int64(0), port.datagram[: port.size]), port.expected + 1


@kernel
def _reply(port: _Port) -> None:
    turn, lease, datagram = port.turn, turns.lease_in_hand(port.turn), port.datagram[: port.size]
    code = _CODES[int(_number(datagram, np.int64(0))) - 1, lease.status]
    at = _put(port, put_bytes(port.reply, np.int64(0), datagram[:16]), code)
    for value in lease.step.u:
        at = _put(port, at, value)
    if port.reply_port:
        put_big_endian(port.sender, np.int64(_PORT_AT), np.int64(2), port.reply_port)
    turns.note_encoded(turn)
    is_sent = _sendto(port.socket, port.reply, at, _NO_WAIT, port.sender, _ADDRESS_SIZE) >= 0
    turns.note_sent(turn)
    port.answered, port.unsent = port.answered + is_sent, port.unsent + (not is_sent)
    _note_taken(port)


@kernel
def _put(port: _Port, at: int, value: float) -> int:
    if _is_big_endian(port.datagram):
        return put_big_endian(port.reply, at, np.int64(8), as_bits(value))
    return put_little_endian(port.reply, at, np.int64(8), as_bits(value))
