"""Takes a frame from a transport, and sees to it that it gets one reply.

This is Python's path, which a plain step takes only if no compiled thread has answered it. A step goes parse, respond,
journal, encode, send, with nothing in between. Any other request is answered at once if that is quick, and otherwise
waits for its loop or is given to a worker.
"""

import logging
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from functools import partial
from time import perf_counter_ns as clock
from typing import Any, cast

from controller_service.compiled.jit import machine_code
from controller_service.control.validation import Model
from controller_service.errors import InputError
from controller_service.protocol import requests
from controller_service.protocol.codec import SMALL_FRAME, Frame, decode, decode_peeked, encode, peek
from controller_service.protocol.order import ANONYMOUS
from controller_service.protocol.plain import ABSENT, PlainStep, read_step
from controller_service.protocol.refusals import Refusal, error_reply
from controller_service.protocol.session import Reply
from controller_service.service.designer import Plan
from controller_service.service.directory import Directory
from controller_service.service.live_loop import LiveLoop
from controller_service.service.monitoring.logs import log_event
from controller_service.service.system.yielding import Yielding
from controller_service.service.workers import Outcome

Route = list[bytes]  # whatever a transport needs in order to send the reply
Send = Callable[[Route, bytes], None]

_MAY_BE_LARGE = ("open", "step", "cost", "load_policy", "restore_state")
_BESIDE_LEARNING = ("open", "step", "cost", "restart", "stats", "history", "margins")
_SLOW = ("history", "linear_law", "save_policy", "load_policy", "freeze", "reset_policy", "save_state", "restore_state")
_SMALL_HISTORY = 20_000  # numbers, which take about a millisecond to encode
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
        self._loops, self._held = self.scheduler.loops, self.scheduler.held
        self._step, self._yielding = PlainStep.blank(), Yielding()  # a look must not keep a rig from its core
        self._read_step = machine_code(read_step, self._step, b"")

    def answer(self, frame: Frame, arrived: int, send: Send, route: Route) -> None:
        """Call `send(route, reply)` once, now or later."""
        step, live = self._step, self._loop_of_plain_step(frame)
        if live is None:
            return self._serve(_Request(send, route, frame, arrived))
        t, client, n_x, n_u = step.t, step.client, live.loop.n_x, live.loop.n_u
        u_applied = None if step.n_applied == ABSENT else step.u_applied[:n_u].tolist()
        reference = None if step.n_reference == ABSENT else step.reference[:n_x]
        try:
            self.scheduler.settle(live)
            live.loop.x[:] = step.x[:n_x]
            reply = encode(live.control(t, live.step(t, None if client == ANONYMOUS else client, u_applied, reference)))
        except Exception as error:
            return self._refuse(_Request(send, route, frame, arrived, decode(frame)), error)
        encoded = clock()
        send(route, reply)
        self.scheduler.after_step(live, arrived, encoded)

    def _loop_of_plain_step(self, frame: Frame) -> LiveLoop | None:
        """If the frame is a plain step that can be answered at once, without the slower parser."""
        step = self._step
        if type(frame) is not bytes or not self._read_step(step, frame):
            return None
        live = self._loops.get(step.name[: step.name_size].tobytes().decode(errors="surrogateescape"))
        if live is None or live.name in self._held or (live.pace.heavy and self._is_slow("step", live)):
            return None
        n_x, n_u = live.loop.n_x, live.loop.n_u
        fits = step.n_x == n_x and step.n_applied in (ABSENT, n_u) and step.n_reference in (ABSENT, n_x)
        return live if fits else None

    def _serve(self, request: _Request) -> None:
        """Called again for a request whose wait is over."""
        if self.scheduler.workers.closed:
            return
        try:
            if not request.head:
                _read(request)
            name, kind = request.head.get("loop", ""), request.head["type"]
            if live := self._loops.get(name):
                if kind == "margins" and name not in self._held:
                    return self._find_margins(request, live)
                if live in self.scheduler.lent and (seen := self._look_at(live, request.parsed)):
                    return request.send(request.route, seen)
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

    def _look_at(self, live: LiveLoop, request: Model | None) -> bytes | None:
        """The reply to a request that only reads, while the loop's steps go on."""
        if isinstance(request, requests.Stats):
            with self._yielding:
                return encode(self.scheduler.read(live, partial(self.directory.answer, request), may_blur=True))
        if isinstance(request, requests.History):
            count, step = live.most_policies(request), live.loop.step
            if min(count, len(step.actions)) * step.law.history.in_force().size <= _SMALL_HISTORY:
                past = self.scheduler.read(live, partial(live.loop.past, count))
                with self._yielding:
                    return encode({"type": "history", **live.loop.describe(past)})
        return None

    def _find_margins(self, request: _Request, live: LiveLoop) -> None:
        """On a worker, from a copy of the policy, since `watch` keeps asking and the loop's steps must go on."""

        def found(outcome: Outcome[Reply | None]) -> None:
            if error := outcome.error:
                return self._refuse(request, error)
            request.send(request.route, encode({"type": "margins", "margins": outcome.result()}))

        if live in self.scheduler.unsettled:
            self.scheduler.settle(live)
        is_lent, copy = live in self.scheduler.lent, live.loop.policy_matrix
        M = self.scheduler.read(live, copy) if is_lent else copy()
        self.scheduler.workers.start(partial(live.loop.working.margins, M), found)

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
            self.scheduler.after_step(live, request.arrived, encoded)
        elif live is not None and request.head["type"] == "cost":
            self.scheduler.after_cost(live)
        elif live is not None:
            self.scheduler.lend(live)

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
