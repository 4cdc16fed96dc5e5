"""Requests and their replies, over a link that may lose either.

Every request may be sent twice without harm, so the cure for silence is to send it again. A reply must then be told
from an older one. A step's first attempt is a single frame, for speed, and its reply is known by `t`. All else goes
with a numbered frame in front, which the server echoes.
"""

import math
import select
from collections.abc import Callable, Mapping, Sequence
from time import perf_counter as clock
from types import TracebackType
from typing import Any, Self

import msgpack
import zmq
from zmq.backend import Socket as BareSocket

from controller_client.errors import ServerTimeout, ServiceError
from controller_client.plain import plain
from controller_client.slots import DECLINED, SCHEME, Slot
from controller_client.sockets import WAIT_OVERSHOOT_S, KeyFile, connect

Message = dict[str, Any]

DEFAULT_ENDPOINT = "tcp://127.0.0.1:5555"
MESSAGE_BYTES = 32 * 2**20

_FIRST_RESEND_S = 0.25
_LONGEST_RESEND_S = 2.0
_SLOWEST_BYTES_A_SECOND = 1e6
_OPEN_S = 900.0  # designing a large plant may take minutes, and so may fitting a model on a busy machine
_DRAINING_S = 100e-6  # past a deadline, of reading the replies that have come already
_SELECT_LIMIT = 1024
_PING = msgpack.packb({"type": "ping"})
_PING_TAG = 0

# Plain integers, and `send` without its Python wrapper: each saves a microsecond a step.
_DONTWAIT, _SNDMORE, _EVENTS, _POLLIN = int(zmq.DONTWAIT), int(zmq.SNDMORE), int(zmq.EVENTS), int(zmq.POLLIN)
_send = BareSocket.send
_unpack = msgpack.unpackb


class Connection:
    """A link to a server, with no loop of its own. For one thread at a time."""

    def __init__(
        self,
        endpoint: str = DEFAULT_ENDPOINT,
        *,
        timeout: float = 10.0,
        server_key: KeyFile = None,
        client_key: KeyFile = None,
    ) -> None:
        if not (isinstance(timeout, int | float) and 0 < timeout < math.inf):
            raise ServiceError(f"timeout: {timeout!r} is not a time to wait; give seconds, above 0")
        self.endpoint = endpoint
        self._timeout = timeout
        self._has_keys = server_key is not None
        self._wait_s = min(_FIRST_RESEND_S, timeout / 4)
        self._slot = None
        if isinstance(endpoint, str) and endpoint.startswith(SCHEME):
            if server_key is not None or client_key is not None:
                raise ServiceError("the shared-memory lane takes no keys, as only you can open it; leave them out")
            self._slot = Slot(endpoint.removeprefix(SCHEME))
            endpoint = self._slot.socket_endpoint()
        self.socket = connect(endpoint, self._wait_s, server_key, client_key)
        self._recv = self.socket.recv
        self._descriptor = self.socket.fileno()
        self._packer = msgpack.Packer(default=_packable)
        self._tag = _PING_TAG

    def request(self, message: Mapping[str, Any]) -> Message:
        """Send a message and return its reply. An `error` reply raises ServiceError, and silence ServerTimeout."""
        return _checked(self._persist(self._encode(plain(message)), clock(), patient=message.get("type") == "open"))

    def close(self) -> None:
        self.socket.close()
        if self._slot:
            self._slot.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, trace: TracebackType | None) -> None:
        self.close()

    def _step(self, message: Message, t: int, patient: bool = False) -> Message:
        """A `patient` request waits for as long as the server answers pings."""
        frame = self._encode(message)
        if (slot := self._slot) and len(frame) <= slot.capacity:
            slot.post(frame)
            if answer := slot.collect(clock() + self._wait_s):
                return _unpack(answer)  # type: ignore[no-any-return]
            if answer is None:
                return _checked(self._persist(frame, clock() - self._wait_s, t=t, patient=patient))
        try:
            _send(self.socket, frame)
            reply = _unpack(self._recv())
        except zmq.ZMQError:
            return _checked(self._persist(frame, clock() - self._wait_s, t=t, patient=patient))
        if type(reply) is not dict:
            self._recv()  # that was the number in front of an old reply
        elif reply.get("t", t) == t:
            return reply if reply["type"] == "control" else _checked(reply)
        return _checked(self._persist(frame, clock(), t=t, is_sent=True, patient=patient))

    def _step_by(
        self, message: Message, t: int, deadline: float, meanwhile: Callable[[], None] | None
    ) -> Message | None:
        """None if the reply has not come by `deadline`. It is discarded when it does.

        `meanwhile` is called once the request is on its way.
        """
        frame = self._encode(message)
        if (slot := self._slot) and len(frame) <= slot.capacity:
            slot.post(frame)
            if meanwhile:
                meanwhile()
            if (answer := slot.collect(deadline)) != DECLINED:
                return None if answer is None else _unpack(answer)
            meanwhile = None
        try:
            _send(self.socket, frame, _DONTWAIT)
        except zmq.ZMQError:
            self._check_open()
            return None
        if meanwhile:
            meanwhile()
        while True:
            is_readable = self.socket.get(_EVENTS) & _POLLIN  # type: ignore[operator]  # this option is an int
            if is_readable:
                tag, reply = self._receive()
                if tag is None and reply.get("t", t) == t:
                    if slot and not slot.capacity:
                        slot.attach()
                    return _checked(reply)
            left = deadline - clock()
            if left <= (-_DRAINING_S if is_readable else 0):
                return None
            if not is_readable and left > WAIT_OVERSHOOT_S:
                self._sleep_until_signalled(left - WAIT_OVERSHOOT_S)

    def _post(self, message: Message) -> None:
        """Send without waiting, if that is possible. The reply is discarded."""
        self._tag += 1
        self._send_tagged(self._tag, self._encode(message), _DONTWAIT)

    def _persist(
        self, frame: bytes, began: float, *, t: int | None = None, is_sent: bool = False, patient: bool = False
    ) -> Message:
        self._check_open()
        self._tag += 1
        give_up = began + self._timeout
        interval = _FIRST_RESEND_S + len(frame) / _SLOWEST_BYTES_A_SECOND
        resend = began + interval * is_sent
        while (now := clock()) < give_up:
            if now >= resend:
                if not self._send_tagged(self._tag, frame):
                    continue
                resend, interval = clock() + interval, max(interval, min(2 * interval, _LONGEST_RESEND_S))
            try:
                tag, reply = self._receive()
            except zmq.Again:
                if patient:
                    self._send_tagged(_PING_TAG, _PING, _DONTWAIT)
                continue
            if tag == self._tag or (tag is None and t is not None and reply.get("t", t) == t):
                if self._slot:
                    self._slot.attach()  # this may be another server than before
                return reply
            if tag == _PING_TAG and patient and now < began + _OPEN_S:
                give_up = clock() + self._timeout
        keys = "admits this client's key" if self._has_keys else "needs no keys"
        cause = f"no reply from {self.endpoint} in {clock() - began:.3g} s"
        raise ServerTimeout(f"{cause}; check that `controller-service serve` is running there, and that it {keys}")

    def _check_open(self) -> None:
        if self.socket.closed:
            raise ServiceError("this connection is closed; make a new one")

    def _encode(self, message: Message) -> bytes:
        try:
            frame: bytes = self._packer.pack(message)
        except (TypeError, ValueError, OverflowError) as error:
            raise ServiceError(f"the request cannot be sent ({error}); use numbers, text, lists and maps") from None
        if len(frame) > MESSAGE_BYTES:
            raise ServiceError(f"the request has {len(frame)} bytes and the limit is {MESSAGE_BYTES}", "limit")
        return frame

    def _send_tagged(self, tag: int, frame: bytes, flags: int = 0) -> bool:
        try:
            _send(self.socket, msgpack.packb(tag), flags | _SNDMORE)
            _send(self.socket, frame, flags)
        except zmq.Again:
            return False
        return True

    def _receive(self) -> tuple[int | None, Message]:
        first = _unpack(self._recv())
        return (None, first) if type(first) is dict else (first, _unpack(self._recv()))

    def _sleep_until_signalled(self, seconds: float) -> None:
        # Of the ways to wait, only `select` takes less than a millisecond, and only for low descriptors.
        if self._descriptor < _SELECT_LIMIT:
            select.select([self._descriptor], [], [], seconds)
        else:
            self.socket.poll(int(1000 * seconds))


def _packable(value: object) -> object:
    return list(value) if isinstance(value, Sequence) else plain(value)


def _checked(reply: Message) -> Message:
    if reply["type"] == "error":
        raise ServiceError(reply["message"], reply["code"])
    return reply
