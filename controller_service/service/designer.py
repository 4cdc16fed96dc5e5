"""From an `open` request to a plan for its loop, in this process or in another; and from a record to a model.

SciPy and the checking of a large config hold Python's global lock, so on a thread they would stall every reply. A child
process does the same work beside them. Only msgpack passes between the two.
"""

import logging
import os
import struct
import subprocess
import sys
import threading
import time
from contextlib import suppress
from typing import IO, Any, NamedTuple

import msgpack
import numpy as np

from controller_service.control.config import LoopConfig, parse_config
from controller_service.control.design import Design, design
from controller_service.control.identification.identifier import Job
from controller_service.control.identification.redesign import Outcome, judge, working_config
from controller_service.control.loop import warm_kernels
from controller_service.errors import InputError
from controller_service.formats.config import fingerprint
from controller_service.formats.design import read_design, stored_design
from controller_service.protocol.codec import Frame, decode_peeked, encode
from controller_service.protocol.refusals import Refusal, error_reply
from controller_service.protocol.requests import Open, parse_request
from controller_service.service.monitoring.logs import log_event
from controller_service.service.pace import Trial, run_trial
from controller_service.service.system.processes import APART, is_closed_pipe, kill
from controller_service.service.system.yielding import Yielding

_LENGTH = struct.Struct("<Q")
_IDLE_S = 60.0  # a child is kept this long for the next `open`, since it takes a second or two to start


class Order(NamedTuple):
    name: str
    designs: bool  # False: the loop is live, and only the fingerprint is wanted
    free_bytes: float
    always_tries: bool  # time a lock-step loop too, because others have budgets


class Plan(NamedTuple):
    fingerprint: bytes
    design: Design | None = None
    trial: Trial | None = None  # None leaves it to the server's process, which has the kernels loaded


def plan_config(config: LoopConfig, order: Order) -> Plan:
    if not order.designs:
        return Plan(fingerprint(config))
    designed = design(config)
    if not (config.budget_us or order.always_tries) or designed.memory_bytes > order.free_bytes:
        return Plan(fingerprint(config), designed)
    warm_kernels()
    return Plan(fingerprint(config), designed, run_trial(designed))


def plan_frame(frame: Frame, order: Order) -> Plan:
    request = parse_request(decode_peeked(frame, {"type": "open", "loop": order.name}))
    assert isinstance(request, Open)
    return plan_config(parse_config(request.config), order)


class Designers:
    """Child processes, one for each thread that is asking."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._children: set[subprocess.Popen[bytes]] = set()
        self._idle: list[tuple[subprocess.Popen[bytes], float]] = []
        self._closed = False

    def plan(self, frame: Frame, order: Order) -> Plan:
        answer = self._ask(msgpack.packb(order), frame)
        with Yielding():
            return _unpack_plan(answer)

    def fit(self, opened: Design, job: Job) -> tuple[Outcome, Design | None]:
        with Yielding():
            frame = encode({"design": stored_design(opened), "rows": job.rows.tobytes(), "width": job.rows.shape[1]})
        packed = self._ask(msgpack.packb(job.is_last), frame)
        with Yielding():
            answer = msgpack.unpackb(packed, list_hook=lambda row: row)
            outcome = Outcome.model_validate(answer["outcome"])
            if outcome.model is None:
                return outcome, None
            return outcome, read_design(answer["design"], working_config(opened, outcome.model))

    def _ask(self, order: bytes, frame: Frame) -> bytes:
        child = self._take()
        assert child.stdin is not None
        assert child.stdout is not None
        try:
            _write(child.stdin, order)
            _write(child.stdin, frame)
            answer = _read(child.stdout)
        except (OSError, EOFError):
            self._end(child)
            self._report_death(child)
            cause = "the process that designs loops ended early, perhaps for lack of memory"
            raise Refusal("internal", f"{cause}; see the server's log, and try again") from None
        with self._lock:
            self._idle.append((child, time.monotonic()))
        return answer

    def has_stale(self) -> bool:
        with self._lock:
            return bool(self._idle) and time.monotonic() - self._idle[0][1] > _IDLE_S

    def end_oldest(self) -> None:
        with self._lock:
            oldest, self._idle = self._idle[:1], self._idle[1:]
        for child, _ in oldest:
            self._end(child)

    def close(self) -> None:
        with self._lock:
            self._closed = True
            children = list(self._children)
        for child in children:
            kill(child)
            child.wait()

    def _take(self) -> "subprocess.Popen[bytes]":
        with self._lock:
            while self._idle:
                child, _ = self._idle.pop()
                if child.poll() is None:
                    return child
                self._children.discard(child)
                self._report_death(child)
        command = [sys.executable, "-P", "-m", f"{__package__}.designer_main"]
        child = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, **APART)
        with self._lock:
            self._children.add(child)
            if self._closed:
                kill(child)
        return child

    def _report_death(self, child: "subprocess.Popen[bytes]") -> None:
        if not self._closed:
            message = f"the process that designs loops ended (exit status {child.returncode}); a new one takes over"
            log_event("helper_died", message, logging.ERROR, helper="designer")

    def _end(self, child: "subprocess.Popen[bytes]") -> None:
        kill(child)
        with suppress(OSError, ValueError):
            child.communicate()  # closes the pipes and reaps it
        with self._lock:
            self._children.discard(child)


def _write(pipe: IO[bytes], data: Frame) -> None:
    pipe.write(_LENGTH.pack(len(data)))
    pipe.write(data)
    pipe.flush()


def _read(pipe: IO[bytes]) -> bytes:
    if len(header := pipe.read(_LENGTH.size)) == _LENGTH.size:
        (length,) = _LENGTH.unpack(header)
        if len(data := pipe.read(length)) == length:
            return data
    raise EOFError


def _answer(frame: bytes, order: Order) -> dict[str, Any]:
    try:
        plan = plan_frame(frame, order)
    except (InputError, MemoryError) as error:
        return error_reply(error)
    return {"fingerprint": plan.fingerprint, "design": plan.design and stored_design(plan.design), "trial": plan.trial}


def _fitted(frame: bytes, is_last: bool) -> dict[str, Any]:
    job = msgpack.unpackb(frame)
    outcome, designed = judge(read_design(job["design"]), np.frombuffer(job["rows"]).reshape(-1, job["width"]), is_last)
    return {"outcome": outcome.model_dump(), "design": designed and stored_design(designed)}


def _unpack_plan(packed: bytes) -> Plan:
    answer = msgpack.unpackb(packed, list_hook=lambda row: row)  # Python, so the server's thread gets a turn after each
    if "code" in answer:
        raise Refusal(answer["code"], answer["message"])
    designed = answer["design"] and read_design(answer["design"])
    return Plan(answer["fingerprint"], designed, answer["trial"] and Trial(*answer["trial"]))


def work_for_parent() -> None:
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # whatever a library prints must not land among the answers
    try:
        while True:
            order = msgpack.unpackb(_read(sys.stdin.buffer))
            with Yielding():
                frame = _read(sys.stdin.buffer)
                _write(answers, encode(_fitted(frame, order) if type(order) is bool else _answer(frame, Order(*order))))
    except (EOFError, OSError) as error:
        if not (isinstance(error, EOFError) or is_closed_pipe(error)):
            raise
    os._exit(0)  # the server has gone, and flushing to it would fail again
