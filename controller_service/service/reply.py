"""Takes a frame from a transport, and sees to it that it gets one reply.

A step goes parse, respond, journal, encode, send, with nothing in between. Any other request is answered at once if
that is quick, and otherwise waits for its loop or is given to a worker.
"""

import logging
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from functools import partial
from time import perf_counter_ns as clock
from typing import Any, cast

from controller_service.control.validation import Model
from controller_service.errors import InputError
from controller_service.protocol import requests
from controller_service.protocol.codec import SMALL_FRAME, Frame, decode, decode_peeked, encode, peek
from controller_service.protocol.refusals import Refusal, error_reply
from controller_service.protocol.session import Reply
from controller_service.service.designer import Plan
from controller_service.service.directory import Directory
from controller_service.service.live_loop import LiveLoop
from controller_service.service.monitoring.logs import log_event
from controller_service.service.workers import Outcome

Route = list[bytes]  # whatever a transport needs in order to send the reply
Send = Callable[[Route, bytes | bytearray], None]

_MAY_BE_LARGE = ("open", "step", "cost", "load_policy", "restore_state")
_BESIDE_LEARNING = ("open", "step", "cost", "restart", "stats", "history")
_SLOW = ("history", "save_policy", "load_policy", "freeze", "reset_policy", "save_state", "restore_state")
_PARKED_OVERHEAD = 1024  # about what Python takes to keep a request


@dataclass
class _Request:
    send: Send
    route: Route
    frame: Frame
    arrived: int
    head: dict[str, Any] = field(default_factory=dict)  # all of a small message
    parsed: Model | None = None  # None while a large one is not decoded
    fingerprint: bytes | None = None


class Replier:
    def __init__(self, directory: Directory) -> None:
        self.directory, self.scheduler = directory, directory.scheduler
        self._loops, self._held, self._layouts = self.scheduler.loops, self.scheduler.held, directory.layouts

    def answer(self, frame: Frame, arrived: int, send: Send, route: Route) -> None:
        """Call `send(route, reply)` once, now or later. Only a frame that is `bytes` can fit a layout."""
        layouts, scheduler = self._layouts, self.scheduler
        layout = layouts.find(frame) if type(frame) is bytes else None
        if layout is not None:
            live, client, u_applied, reference, blanks, _, _ = layout
            is_free = live.name not in self._held and not (live.pace.heavy and self._is_slow("step", live))
            if is_free and (t := layouts.read(blanks, frame)) >= 0:
                try:
                    if scheduler.unsettled:
                        scheduler.settle(live)
                    status = live.step(t, client, None if u_applied is None else u_applied.tolist(), reference)
                except Exception as error:
                    self._refuse(_Request(send, route, frame, arrived, decode(frame)), error)
                    return
                reply, encoded = layouts.write(layout, t, status), clock()
                send(route, reply)
                scheduler.after_step(live, arrived, encoded)
                return
        self._serve(_Request(send, route, frame, arrived))

    def _serve(self, request: _Request) -> None:
        """Called again for a request whose wait is over."""
        if self.scheduler.workers.closed:
            return
        try:
            if not request.head:
                _read(request)
            name, kind = request.head.get("loop", ""), request.head["type"]
            if live := self._loops.get(name):
                self.scheduler.settle(live)
            if name in self._held or (live in self._held and kind not in _BESIDE_LEARNING):
                return self._park(name if name in self._held else live, request)
            if kind in ("open", "close") and _comparing(name) in self._held and request.fingerprint is None:
                return self._park(_comparing(name), request)  # or the `open` that it overtook would reopen the loop
            if kind == "open":
                return self._open(request, name, live)
            if request.parsed is None or (live is not None and self._is_slow(kind, live)):
                live = self.directory.find(name)
                return self._answer_aside(request, live, partial(_answer, request, live))
            reply = encode(self.directory.answer(request.parsed))
        except Exception as error:
            self._refuse(request, error)
        else:
            self._finish(request, live, reply)

    def _park(self, key: Hashable, request: _Request) -> None:
        size = len(request.frame) + sum(map(len, request.route)) + _PARKED_OVERHEAD
        self.scheduler.park(key, partial(self._serve, request), size)

    def _is_slow(self, kind: str, live: LiveLoop) -> bool:
        """Whether answering on this thread could delay another loop."""
        if kind == "step":
            return live.pace.learns_in_respond and self.scheduler.mode(live) == "offloaded"
        return kind in _SLOW and len(self._loops) > 1

    def _finish(self, request: _Request, live: LiveLoop | None, reply: bytes) -> None:
        encoded = clock()
        request.send(request.route, reply)
        if live is not None and request.head["type"] == "step":
            if isinstance(request.parsed, requests.Step) and type(request.frame) is bytes:
                self._layouts.learn(live, request.frame, request.parsed)
            self.scheduler.after_step(live, request.arrived, encoded)
        elif live is not None and request.head["type"] == "cost":
            self.scheduler.after_cost(live)

    def _refuse(self, request: _Request, error: BaseException) -> None:
        if self.scheduler.workers.closed:  # the stop itself cut the work short; the client will ask the next server
            return
        reply, name, about = error_reply(error, request.head), request.head.get("loop"), dict[str, Any]()
        self.directory.refused += 1
        if isinstance(name, str) and name in self._loops:
            self._loops[name].refused += 1
            about["loop"] = name
        request.send(request.route, encode(reply))
        if isinstance(error, InputError):
            log_event("request_refused", reply["message"], logging.WARNING, code=reply["code"], **about)
        else:
            log_event("internal_error", "a request failed", logging.ERROR, error=error, **about)

    def _answer_aside(self, request: _Request, live: LiveLoop, answer: Callable[[], Reply]) -> None:
        def answered(outcome: Outcome[bytes]) -> None:
            try:
                if error := outcome.error:
                    self._refuse(request, error)
                else:
                    self._finish(request, live, outcome.result())
            finally:
                self.scheduler.release(live.name)
            self.scheduler.resume_learning(live)

        self.scheduler.hold(live.name)
        self.scheduler.workers.start(lambda: encode(answer()), answered)

    def _open(self, request: _Request, name: str, live: LiveLoop | None) -> None:
        parsed = cast(requests.Open | None, request.parsed)

        def opened(result: bytes | BaseException) -> None:
            request.send(request.route, result) if isinstance(result, bytes) else self._refuse(request, result)

        def compared(outcome: Outcome[Plan]) -> None:
            if error := outcome.error:
                self._refuse(request, error)
            else:
                request.fingerprint = outcome.result().fingerprint
                self._serve(request)  # from the start, since a worker may have the loop by now
            self.scheduler.release(_comparing(name))

        if live is None:
            self.directory.open(name, None if parsed and parsed.config is None else request.frame, opened)
        elif parsed is None and request.fingerprint is None:
            self.scheduler.hold(_comparing(name))  # not the name itself, so that the loop's steps go on
            self.directory.fingerprint_aside(name, request.frame, compared)
        elif (self.directory.fingerprint_of(parsed) if parsed else request.fingerprint) not in (None, live.fingerprint):
            cause = f"config: loop {name!r} is live with another config"
            raise Refusal("config_conflict", f"{cause}; use another name, or close that loop first")
        elif len(self._loops) > 1 and live.loop.design.K.nbytes > SMALL_FRAME:
            self._answer_aside(request, live, partial(live.opened, resumed=True))
        else:
            opened(encode(live.opened(resumed=True)))


def _comparing(name: str) -> Hashable:
    """What is held while the config of an `open` is compared with the live loop's."""
    return name, "comparing"


def _answer(request: _Request, live: LiveLoop) -> Reply:
    parsed = request.parsed or requests.parse_request(decode_peeked(request.frame, request.head))
    return live.answer(cast(requests.LoopRequest, parsed))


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
