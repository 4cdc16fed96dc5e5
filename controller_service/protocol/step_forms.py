"""The fastest route, for a step that is written like an earlier one.

A plant's steps differ only in the bytes of t and x. Once msgpack has read one, the rest of it is kept as a form. A
frame that fits the form needs no parsing: its numbers are copied out, and those of its reply are copied in.
This route never refuses either. What does not fit is left to `plain_steps`.
"""

from collections.abc import Container
from typing import Any, Generic, NamedTuple

import msgpack
import numpy as np

from controller_service.compiled.arrays import Array
from controller_service.compiled.jit import brief_entry, kernel, machine_code
from controller_service.compiled.state import Bytes, Integers, State
from controller_service.errors import InputError
from controller_service.protocol.limits import LAST_STEP
from controller_service.protocol.plain_steps import Named

_LEARN_EVERY = 64  # steps, for a plant whose frames never fit; it divides each t at which msgpack needs more bytes
_T_KEY = msgpack.packb("t")  # what comes before it usually names the loop, so forms are filed under that
_FIELD = 9  # a float64 with its tag
_SIGNED_TAGS = range(0xD0, 0xD4)
_WIDER_FROM = (0, 2**7, 2**8, 2**16, 2**32, LAST_STEP + 1)  # between two of these, a reply's t keeps its tag
_OK_AT = -len(msgpack.packb("ok"))  # a reply ends with its status
_EXPONENT = 0x7FF << 52


class _Blanks(State):
    """A message, and the places of its t and its vector."""

    frame: Bytes
    t_at: int
    t_size: int
    least_t: int
    t_limit: int
    vector_at: int
    vector: Integers  # the bits of the loop's own x or u

    @classmethod
    def find(cls, frame: bytearray, t: int, key: str, vector: Array) -> "_Blanks | None":
        """None unless `vector` is at `key`, as float64."""
        reader, spans = msgpack.Unpacker(read_size=len(frame)), {}
        reader.feed(frame)
        for _ in range(reader.read_map_header()):
            name, start = reader.unpack(), reader.tell()
            reader.skip()
            spans[name] = start, reader.tell()
        (t_at, t_end), (start, end) = spans["t"], spans[key]
        if frame[start:end] != msgpack.packb(vector.tolist()):
            return None
        t_size = max(t_end - t_at - 1, 1)  # a small t is its own tag
        capacity = 1 << (8 * t_size - (frame[t_at] in _SIGNED_TAGS))
        return cls(
            frame=np.frombuffer(frame, np.uint8),
            t_at=t_end - t_size,
            t_size=t_size,
            least_t=max(edge for edge in _WIDER_FROM if edge <= t),
            t_limit=min(edge for edge in (*_WIDER_FROM, capacity) if edge > t),
            vector_at=end - _FIELD * len(vector),
            vector=vector.view(np.int64),
        )


class _Form(NamedTuple, Generic[Named]):
    named: Named
    client: int | None
    step: _Blanks
    control: _Blanks
    reply: bytearray  # which `control` fills in


class StepForms(Generic[Named]):
    """At most one form for each loop. Loops whose names are in `held` are not touched."""

    def __init__(self, held: Container[object]) -> None:
        self._held = held
        self._forms: dict[bytes, _Form[Named]] = {}
        self._filed_under: dict[str, bytes] = {}
        example = _Blanks.find(bytearray(msgpack.packb({"t": 0, "x": []})), 0, "x", np.zeros(0))
        self._read, self._write = machine_code(_read, example, b""), machine_code(_write, example, 0)

    def answer(self, frame: bytes) -> tuple[Named, bytes | bytearray] | None:
        """The loop that has taken the step, and its reply, which holds until the next call."""
        form = self._forms.get(frame.partition(_T_KEY)[0])
        if form is None:
            return None
        named, client, step, control, reply = form
        if named.name in self._held or named.responds_slowly or (t := self._read(step, frame)) < 0:
            return None
        try:
            status = named.take_step(t, None, client)
        except InputError:  # the loop is as it was
            return None
        self._write(control, t)
        return named, reply if status == "ok" else reply[:_OK_AT] + msgpack.packb(status)

    def learn(self, named: Named, frame: bytes, t: int, client: int | None) -> None:
        """Call just after `named` has taken this plain step, which had no `u_applied`."""
        if t % _LEARN_EVERY or named.asks_for_gradients:
            return
        key = frame.partition(_T_KEY)[0]
        self.forget(named.name)
        reply = bytearray(msgpack.packb(named.control(t, "ok")))
        step = _Blanks.find(bytearray(frame), t, "x", named.loop.x)
        control = _Blanks.find(reply, t, "u", named.loop.u)
        if step is not None and control is not None:
            if key in self._forms:
                self.forget(self._forms[key].named.name)
            self._forms[key], self._filed_under[named.name] = _Form(named, client, step, control, reply), key

    def forget(self, name: str) -> None:
        if name in self._filed_under:
            del self._forms[self._filed_under.pop(name)]


@brief_entry
def _read(form: _Blanks, frame: Any) -> int:
    """Take x from a frame that fits, and return its t. Otherwise return -1, perhaps with x spoilt."""
    if len(frame) != len(form.frame):
        return -1
    t = _whole(frame, form.t_at, form.t_size)
    for k in range(len(form.vector)):
        form.vector[k] = bits = _whole(frame, form.vector_at + _FIELD * k + 1, np.int64(8))
        if bits & _EXPONENT == _EXPONENT:
            return -1
    _fill_in(form, t)
    difference = 0
    for i in range(len(frame)):
        difference |= frame[i] ^ form.frame[i]
    return t if difference == 0 and form.least_t <= t < form.t_limit else -1


@brief_entry
def _write(form: _Blanks, t: int) -> None:
    _fill_in(form, t)


@kernel
def _fill_in(form: _Blanks, t: int) -> None:
    for i in range(form.t_size):
        form.frame[form.t_at + i] = t >> 8 * (form.t_size - 1 - i)
    for k in range(len(form.vector)):
        field, bits = form.frame[form.vector_at + _FIELD * k + 1 :], form.vector[k]
        for i in range(8):
            field[i] = bits >> 56 - 8 * i


@kernel
def _whole(frame: Any, at: int, size: Any) -> int:
    value = 0
    for i in range(at, at + size):
        value = value << 8 | frame[i]
    return value
