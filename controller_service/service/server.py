"""Takes one request from the ROUTER socket and sees to it that it gets one reply.

A plain step goes socket, decode, respond, journal, encode, socket, with nothing in between. Any other request is
answered at once if that is quick, and otherwise waits for its loop or is given to a worker.
"""

import logging
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from functools import partial
from time import perf_counter_ns as clock
from typing import Any, cast

import msgpack
import zmq
from zmq.backend import Socket as BareSocket

from controller_service.control.validation import Model
from controller_service.errors import InputError
from controller_service.protocol import requests
from controller_service.protocol.codec import SMALL_FRAME, Frame, decode, decode_peeked, encode, peek
from controller_service.protocol.dispatch import check_same_config
from controller_service.protocol.plain_steps import read_plain_step
from controller_service.protocol.refusals import Refusal
from controller_service.service.designer import Plan
from controller_service.service.host import Host
from controller_service.service.logs import log_event
from controller_service.service.scheduled_loop import ScheduledLoop
from controller_service.service.workers import Outcome

# Plain integers, and the socket's methods without their Python wrappers: each saves a microsecond a step.
_LAST, _MORE = int(zmq.DONTWAIT), int(zmq.DONTWAIT | zmq.SNDMORE)
_send = BareSocket.send

_MAY_BE_LARGE = ("open", "step", "cost", "load_policy", "restore_state")
_BESIDE_LEARNING = ("open", "step", "cost", "stats", "history")
_LOOKS = ("stats", "list")
_SLOW = ("history", "save_policy", "load_policy", "freeze", "reset_policy", "save_state", "restore_state")
_PARKED_OVERHEAD = 1024  # about what Python takes to keep a request


@dataclass
class _Request:
    route: list[bytes]
    frame: Frame
    arrived: int
    head: dict[str, Any] = field(default_factory=dict)  # all of a small message
    parsed: Model | None = None  # None while a large one is not decoded
    fingerprint: bytes | None = None


class Server:
    def __init__(self, router: "zmq.Socket[bytes]", host: Host) -> None:
        self._router = router
        self._recv = router.recv
        self._host = host
        self._loops = host.loops
        self._workers = host.schedule.workers
        self._backlog = host.schedule.backlog
        self._held = self._backlog.held
        self._chores = host.schedule.chores
        self._looks = self._chores.looks
        self._answer_by_form = host.forms.answer
        self._pack = msgpack.Packer().pack

    def serve_one(self, flags: int = 0) -> int:
        """Wait for a request and serve it. Returns when it arrived; raises zmq.Again if none came in time."""
        route = [self._recv(flags)]
        arrived = clock()
        part = self._recv(0, False)
        while part.more:
            route.append(part.bytes)
            part = self._recv(0, False)
        if self._looks:
            self._chores.keep_order(route[0])
        frame = part.bytes if len(part) <= SMALL_FRAME else b""
        try:
            fitted = self._answer_by_form(frame)
        except Exception as error:
            self._refuse(_Request(route, b"", arrived, decode(frame)), error)
            return arrived
        if fitted is not None:
            self._send_control(route, fitted[0], fitted[1], arrived)
        elif route[0] == self._workers.identity:
            self._workers.collect()
        elif not self._serve_plain_step(route, frame, arrived):
            self._serve(_Request(route, part.buffer, arrived))
        return arrived

    def _serve_plain_step(self, route: list[bytes], frame: bytes, arrived: int) -> bool:
        step = read_plain_step(frame, self._loops, self._held)
        if step is None or step[0].responds_slowly:
            return False
        named, t, u_applied, client = step
        try:
            reply = self._pack(named.step(t, u_applied, client))
        except Exception as error:
            self._refuse(_Request(route, b"", arrived, {"type": "step", "loop": named.name, "t": t}), error)
            return True
        self._send_control(route, named, reply, arrived)
        if u_applied is None:
            self._host.forms.learn(named, frame, t, client)
        return True

    def _send_control(self, route: list[bytes], named: ScheduledLoop, reply: bytes | bytearray, arrived: int) -> None:
        encoded = clock()
        self._reply(route, reply)
        named.driver_route = route[0]
        named.after_step(arrived, encoded)

    def _reply(self, route: list[bytes], reply: bytes | bytearray) -> None:
        router = self._router
        try:
            for part in route:
                _send(router, part, _MORE)
            _send(router, reply, _LAST)
        except zmq.ZMQError:  # the client has gone, or reads no replies
            self._host.replies_dropped += 1

    def _refuse(self, request: _Request, error: BaseException) -> None:
        if self._workers.closed:  # the stop itself cut the work short; the client will ask the next server
            return
        reply = self._host.refuse(error, request.head)
        self._reply(request.route, encode(reply))
        name = request.head.get("loop")
        about = {"loop": name} if isinstance(name, str) and name in self._loops else {}
        if isinstance(error, InputError):
            log_event("request_refused", reply["message"], logging.WARNING, code=reply["code"], **about)
        else:
            log_event("internal_error", "a request failed", logging.ERROR, error=error, **about)

    def _serve(self, request: _Request) -> None:
        """Called again for a request whose wait is over."""
        if self._workers.closed:
            return
        try:
            if not request.head:
                _read(request)
                if request.head["type"] in _LOOKS and self._chores.postpone(
                    request.route[0], partial(self._serve, request)
                ):
                    return
            name, kind = request.head.get("loop", ""), request.head["type"]
            named = self._loops.get(name)
            if named is not None:
                named.settle()
            if name in self._held or (named in self._held and kind not in _BESIDE_LEARNING):
                self._park(name if name in self._held else named, request)
                return
            if kind in ("open", "close") and _comparing(name) in self._held and request.fingerprint is None:
                self._park(_comparing(name), request)  # or the `open` that it overtook would bring the loop back
                return
            if kind == "open":
                self._open(request, name, named)
                return
            if request.parsed is None or (named is not None and self._is_slow(kind, named)):
                named = self._host.find(name)
                self._answer_aside(request, named, partial(_answer, request, named))
                return
            reply = encode(self._host.answer(request.parsed))
        except Exception as error:
            self._refuse(request, error)
        else:
            self._finish(request, named, reply)

    def _park(self, key: Hashable, request: _Request) -> None:
        size = len(request.frame) + sum(map(len, request.route)) + _PARKED_OVERHEAD
        self._backlog.park(key, partial(self._serve, request), size)

    def _is_slow(self, kind: str, named: ScheduledLoop) -> bool:
        return self._host.schedule.is_shared and (kind in _SLOW or (kind == "step" and named.responds_slowly))

    def _finish(self, request: _Request, named: ScheduledLoop | None, reply: bytes) -> None:
        if named is not None and request.head["type"] == "step":
            self._send_control(request.route, named, reply, request.arrived)
            return
        self._reply(request.route, reply)
        if named is not None and request.head["type"] == "cost":
            named.after_cost()

    def _answer_aside(self, request: _Request, named: ScheduledLoop, answer: Callable[[], bytes]) -> None:
        def answered(outcome: Outcome[bytes]) -> None:
            try:
                if error := outcome.error:
                    self._refuse(request, error)
                else:
                    self._finish(request, named, outcome.result())
            finally:
                self._backlog.release(named.name)
            named.resume_learning()

        self._backlog.hold(named.name)
        self._workers.start(answer, answered)

    def _open(self, request: _Request, name: str, live: ScheduledLoop | None) -> None:
        parsed = cast(requests.Open | None, request.parsed)

        def opened(result: bytes | BaseException) -> None:
            if isinstance(result, bytes):
                self._reply(request.route, result)
            else:
                self._refuse(request, result)

        def compared(outcome: Outcome[Plan]) -> None:
            if error := outcome.error:
                self._refuse(request, error)
            else:
                request.fingerprint = outcome.result().fingerprint
                self._serve(request)  # from the start, since a worker may have the loop by now
            self._backlog.release(_comparing(name))

        if live is None:
            self._host.open(name, None if parsed and parsed.config is None else request.frame, opened)
        elif parsed is None and request.fingerprint is None:
            self._backlog.hold(_comparing(name))  # not the name itself, so that the loop's steps go on
            self._host.fingerprint_aside(name, request.frame, compared)
        else:
            asked = self._host.fingerprint_of(parsed) if parsed else request.fingerprint
            check_same_config(name, live.fingerprint, asked or live.fingerprint)
            if self._host.schedule.is_shared and live.loop.design.K.nbytes > SMALL_FRAME:
                self._answer_aside(request, live, lambda: encode(live.opened(resumed=True)))
            else:
                opened(encode(live.opened(resumed=True)))


def _comparing(name: str) -> Hashable:
    """The backlog's key while the config of an `open` is compared with the live loop's."""
    return name, "comparing"


def _answer(request: _Request, named: ScheduledLoop) -> bytes:
    parsed = request.parsed or requests.parse_request(decode_peeked(request.frame, request.head))
    return encode(named.answer(cast(requests.LoopRequest, parsed)))


def _read(request: _Request) -> None:
    if len(request.frame) <= SMALL_FRAME:
        request.head = decode(request.frame)
        request.parsed = requests.parse_request(request.head)
        return
    request.head = head = peek(request.frame)
    requests.request_model(head.get("type"))
    requests.check_name(head.get("loop"))
    if head["type"] not in _MAY_BE_LARGE:
        cause = f"a `{head['type']}` request has no use for {len(request.frame)} bytes"
        raise Refusal("limit", f"{cause}; send only the keys that it takes")
    if not isinstance(head.get("loop"), str) or not head["loop"]:
        raise InputError("loop: give the loop's name, as text")
