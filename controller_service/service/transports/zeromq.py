"""The ROUTER socket, which carries msgpack requests for any loop.

A worker that has finished rings through the same socket, so that the thread that answers waits on nothing else.
"""

import secrets
import threading
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from functools import partial
from time import perf_counter_ns as clock

import zmq
from zmq.backend import Socket as BareSocket

from controller_service.protocol import limits
from controller_service.protocol.codec import SMALL_FRAME
from controller_service.service.reply import Replier, Route
from controller_service.service.transports.access import Access
from controller_service.service.transports.interface import WAIT_MS

_LINGER_MS = 200
# Plain integers, and the socket's methods without their Python wrappers: each saves a microsecond a step.
_LAST, _MORE, _EVENTS, _POLLIN = int(zmq.DONTWAIT), int(zmq.DONTWAIT | zmq.SNDMORE), int(zmq.EVENTS), int(zmq.POLLIN)
_send = BareSocket.send


class Router:
    loop_name: str | None = None
    is_edge_triggered = True

    def __init__(self, stack: ExitStack, access: Access, endpoints: Sequence[str], private: Sequence[str]) -> None:
        """`stack` closes it. The `private` endpoints, which only this user can reach, need no keys."""
        context = zmq.Context()
        stack.callback(context.term)
        stack.callback(access.close)
        self._socket = router = stack.enter_context(context.socket(zmq.ROUTER))
        router.linger, router.rcvtimeo = _LINGER_MS, WAIT_MS
        router.router_mandatory = True  # so that a reply that cannot be sent is counted
        # Past this ZeroMQ hangs up without a word, so a message just over the limit must still get in to be refused.
        router.maxmsgsize = 4 * limits.MESSAGE_BYTES
        router.tcp_keepalive = 1  # or a rig that lost power would keep its connection for ever
        for endpoint in private:
            router.bind(endpoint)
        access.protect(router)
        self.addresses = [access.bind(router, endpoint) for endpoint in endpoints]
        self.admit_helper = partial(access.admit_helper, router)  # before `start`
        self._dropped = 0
        self._recv = router.recv
        self._bell, self._bell_lock = stack.enter_context(context.socket(zmq.DEALER)), threading.Lock()
        self._bell.linger = 0
        self._bell.routing_id = self._bell_id = b"w" + secrets.token_bytes(15)
        router.bind("inproc://bell")
        self._bell.connect("inproc://bell")

    def start(self) -> None:
        """Call once the server can answer."""

    def replies_dropped(self) -> int:
        return self._dropped

    def fileno(self) -> int:
        return self._socket.fileno()

    def ring(self) -> None:
        """From any thread: have `serve` collect the workers' results. If the queue is full, it will anyway."""
        with self._bell_lock, suppress(zmq.Again):
            _send(self._bell, b"", _LAST)

    def serve(self, replier: Replier, wait: bool) -> bool:
        if not (wait or self._socket.get(_EVENTS) & _POLLIN):  # type: ignore[operator]  # this option is an int
            return False
        try:
            route = [self._recv()]
        except zmq.Again:
            return False
        arrived = clock()
        part = self._recv(0, False)
        while part.more:
            route.append(part.bytes)
            part = self._recv(0, False)
        if route[0] == self._bell_id:
            replier.scheduler.workers.collect()
        else:
            replier.answer(part.bytes if len(part) <= SMALL_FRAME else part.buffer, arrived, self._reply, route)
        return True

    def _reply(self, route: Route, reply: bytes) -> None:
        try:
            for part in route:
                _send(self._socket, part, _MORE)
            _send(self._socket, reply, _LAST)
        except zmq.ZMQError:  # the client has gone, or reads no replies
            self._dropped += 1
