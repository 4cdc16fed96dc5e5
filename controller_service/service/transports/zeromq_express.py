"""The ROUTER socket on a compiled thread, which answers plain steps and relays all else to Python and back.

    ROUTER ──► thread ──► inproc://requests ──► Python ──► inproc://replies, and the bell ──► thread ──► ROUTER

A step never overtakes a request from the same peer that Python has yet to look at, and its reply never overtakes one
that Python has written. When many such requests wait, the thread takes no more frames, which leaves it to ZeroMQ to
share the server out fairly and to bound its memory.
"""

import ctypes
import sys
from collections.abc import Sequence
from contextlib import ExitStack
from functools import cache
from typing import Any

import numpy as np
import zmq
from zmq.backend import Socket as BareSocket

from controller_service.compiled.jit import entry, kernel, view
from controller_service.compiled.native import bytes_at, call, call_for_address, load
from controller_service.compiled.state import Bytes, Integers, State
from controller_service.protocol import limits
from controller_service.protocol.codec import SMALL_FRAME
from controller_service.protocol.plain import MOST_NUMBERS, REPLY_OVERHEAD, read_step, write_control
from controller_service.service.express import turn as turns
from controller_service.service.express.seats import hash_of, sched_yield
from controller_service.service.express.thread import Express
from controller_service.service.express.turn import Turn
from controller_service.service.reply import Replier, Route
from controller_service.service.transports.access import Access
from controller_service.service.transports.zeromq import Router

_FUNCTIONS = ("msg_init", "msg_recv", "msg_send", "msg_data", "msg_more", "send")
_INIT, _RECEIVE, _PASS_ON, _DATA, _HAS_MORE, _SEND = range(len(_FUNCTIONS))
_LAST, _MORE, _EVENTS, _POLLIN = int(zmq.DONTWAIT), int(zmq.DONTWAIT | zmq.SNDMORE), int(zmq.EVENTS), int(zmq.POLLIN)
_PARTS, _MESSAGE_WORDS = 4, 8  # a peer, an envelope and a step; and the size of a zmq_msg_t
_MOST_WAITING, _MOST_WAITING_BYTES = 64, 2 * limits.MESSAGE_BYTES
_PEERS = 4096  # two peers that share an entry only slow each other down
_send = BareSocket.send


@cache
def libzmq_functions() -> list[int] | None:
    """Their addresses, in the very library that pyzmq has loaded. None if that cannot be found."""
    try:
        library = ctypes.CDLL(sys.modules[BareSocket.__module__].__file__)
        return [ctypes.cast(getattr(library, f"zmq_{name}"), ctypes.c_void_p).value or 0 for name in _FUNCTIONS]
    except (OSError, AttributeError, KeyError):
        return None


class _Relay(State):
    turn: Turn
    functions: Integers
    router: int
    requests: int
    replies: int
    bell_id: Bytes
    messages: Integers  # one for each part, and one for replies
    sizes: Integers
    reply: Bytes
    stamp: Integers  # goes before a request: when it arrived, and how many bytes have been relayed with it
    latest: Integers  # for each peer, the number of its latest relayed request
    seen: Integers  # by Python: requests, their bytes, and its replies
    relayed: int = 0
    passed_on: int = 0  # replies
    dropped: int = 0


class ExpressRouter(Router):
    def __init__(
        self, stack: ExitStack, access: Access, endpoints: Sequence[str], private: Sequence[str], express: Express
    ) -> None:
        super().__init__(stack, access, endpoints, private)
        self._stack, self._express, self._socket.rcvtimeo = stack, express, -1
        relayed, self._requests = self._pipe("inproc://requests")
        self._replies, to_relay = self._pipe("inproc://replies")
        to_relay.rcvtimeo = 1
        lengths = {"messages": (_PARTS + 1) * _MESSAGE_WORDS, "sizes": _PARTS, "stamp": 2, "latest": _PEERS, "seen": 3}
        words: dict[str, Any] = {name: np.zeros(length, np.int64) for name, length in lengths.items()}
        self._relay = _Relay(
            turn=express.new_turn(),
            functions=np.array(libzmq_functions(), np.int64),
            router=self._socket.underlying,
            requests=relayed.underlying,
            replies=to_relay.underlying,
            bell_id=np.frombuffer(self._bell_id, np.uint8),
            reply=np.zeros(REPLY_OVERHEAD + 9 * MOST_NUMBERS, np.uint8),
            **words,
        )
        self._recv, self._seen = self._requests.recv, self._relay.seen.data

    def _pipe(self, name: str) -> tuple["zmq.Socket[bytes]", "zmq.Socket[bytes]"]:
        sender, receiver = (self._stack.enter_context(self._socket.context.socket(zmq.PAIR)) for _ in range(2))
        sender.hwm = receiver.hwm = sender.linger = receiver.linger = 0
        receiver.bind(name)
        sender.connect(name)
        return sender, receiver

    def start(self) -> None:
        """From now on the ROUTER is the thread's alone. It stops last, so that it relays every reply."""
        relay, wake = self._relay, super().ring
        self._stack.callback(self._express.start("steps-zeromq", _run, relay, relay.turn, wake))

    def replies_dropped(self) -> int:
        return self._relay.dropped

    def fileno(self) -> int:
        return self._requests.fileno()

    def ring(self) -> None:
        self._express.bell.ring()

    def serve(self, replier: Replier, wait: bool) -> bool:
        if not self._requests.get(_EVENTS) & _POLLIN:  # type: ignore[operator]  # this option is an int
            return False
        arrived, relayed_bytes = memoryview(self._recv()).cast("q")
        route, part = [self._recv()], self._recv(0, False)
        while part.more:
            route.append(part.bytes)
            part = self._recv(0, False)
        try:
            replier.answer(part.bytes if len(part) <= SMALL_FRAME else part.buffer, arrived, self._reply, route)
        finally:
            self._seen[0] += 1
            self._seen[1] = relayed_bytes
        return True

    def _reply(self, route: Route, reply: bytes) -> None:
        for part in route:
            _send(self._replies, part, _MORE)
        _send(self._replies, reply, _LAST)
        self._seen[2] += 1
        super().ring()


@entry
def _run(relay: _Relay) -> None:
    turn, functions = relay.turn, relay.functions
    for part in range(_PARTS + 1):
        call(functions[_INIT], _message(relay, part))
    while not load(turn.stopping, 0):
        waiting, waiting_bytes = relay.relayed - load(relay.seen, 0), relay.stamp[1] - load(relay.seen, 1)
        if waiting >= _MOST_WAITING or waiting_bytes > _MOST_WAITING_BYTES:
            _relay_replies(relay, np.int64(0))
        elif _receive(relay, np.int64(0), _LAST if turn.spins or turn.waiting else 0):
            _serve(relay, turns.now(turn))
        elif turn.waiting:
            turns.prepare_some(turn)
        elif turn.spins:
            sched_yield()  # ZeroMQ's own thread may share this core and this priority
    turns.prepare_all(turn)
    _relay_replies(relay, np.int64(_LAST))


@view
def _message(relay: _Relay, part: Any) -> Any:
    return relay.messages[part * _MESSAGE_WORDS :]


@kernel
def _receive(relay: _Relay, part: Any, flags: Any) -> bool:
    relay.sizes[part] = call(relay.functions[_RECEIVE], _message(relay, part), relay.router, flags)
    return relay.sizes[part] >= 0  # type: ignore[no-any-return]


@kernel
def _has_more(relay: _Relay, part: Any) -> bool:
    return call(relay.functions[_HAS_MORE], _message(relay, part)) > 0  # type: ignore[no-any-return]


@view
def _content(relay: _Relay, part: Any) -> Any:
    return bytes_at(call_for_address(relay.functions[_DATA], _message(relay, part).ctypes.data), relay.sizes[part])


@kernel
def _serve(relay: _Relay, arrived: int) -> None:
    """The first part, which names the peer, has come."""
    turn, last, none = relay.turn, np.int64(0), np.int64(0)
    while last + 1 < _PARTS and _has_more(relay, last):
        last += _receive(relay, last + 1, none)
    peer = _content(relay, none)
    is_bell = len(peer) == len(relay.bell_id)
    for i in range(len(peer) if is_bell else 0):
        is_bell &= peer[i] == relay.bell_id[i]
    if is_bell:
        _relay_replies(relay, np.int64(_LAST))
        return
    entry_of_peer = hash_of(peer) % _PEERS
    is_in_order = relay.latest[entry_of_peer] <= load(relay.seen, 0) and not _has_more(relay, last)
    if is_in_order and read_step(turn.request, _content(relay, last)) and turns.begin(turn, arrived, MOST_NUMBERS):
        _send_control(relay, last)
    else:
        turns.prepare_all(turn)  # Python may want one of those loops
        _relay_request(relay, last, arrived)
        relay.latest[entry_of_peer] = relay.relayed


@kernel
def _send_control(relay: _Relay, route_parts: Any) -> None:
    turn, functions, lease = relay.turn, relay.functions, turns.lease_in_hand(relay.turn)
    size, is_sent = write_control(relay.reply, turn.request.t, lease.step.u, lease.status), True
    turns.note_encoded(turn)
    if load(relay.seen, 2) > relay.passed_on:  # their bell may be queued behind this step
        _relay_replies(relay, np.int64(_LAST))
    for part in range(route_parts):
        is_sent = is_sent and call(functions[_PASS_ON], _message(relay, part), relay.router, _MORE) >= 0
    relay.dropped += not (is_sent and call(functions[_SEND], relay.router, relay.reply, size, _LAST) >= 0)
    turns.note_sent(turn)


@kernel
def _relay_request(relay: _Relay, last: Any, arrived: int) -> None:
    """Parts beyond those that there was room for are passed on as they come."""
    functions = relay.functions
    relay.relayed += 1
    relay.stamp[0] = arrived
    for part in range(last + 1):
        relay.stamp[1] += relay.sizes[part]
    call(functions[_SEND], relay.requests, relay.stamp, 16, _MORE)
    for part in range(last):
        call(functions[_PASS_ON], _message(relay, part), relay.requests, _MORE)
    while _has_more(relay, last):
        call(functions[_PASS_ON], _message(relay, last), relay.requests, _MORE)
        while not _receive(relay, last, np.int64(0)):
            pass  # a signal came; the part is there, since ZeroMQ delivers a message whole
    call(functions[_PASS_ON], _message(relay, last), relay.requests, _LAST)


@kernel
def _relay_replies(relay: _Relay, flags: Any) -> None:
    """All that have come. Without `flags` it waits a millisecond for the first."""
    functions, message, is_sent = relay.functions, _message(relay, np.int64(_PARTS)), True
    while call(functions[_RECEIVE], message, relay.replies, flags) >= 0:
        has_more, flags = call(functions[_HAS_MORE], message), np.int64(_LAST)
        is_sent = is_sent and call(functions[_PASS_ON], message, relay.router, _MORE if has_more else _LAST) >= 0
        if not has_more:
            relay.dropped += not is_sent  # the client has gone, or reads no replies
            relay.passed_on, is_sent = relay.passed_on + 1, True
