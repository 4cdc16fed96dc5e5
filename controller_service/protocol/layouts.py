"""A cache in front of the step parser, for a step that is laid out like an earlier one.

A plant's steps differ only in the bytes of their numbers. Once `requests.Step` has accepted one, the rest of it is kept
as a layout. A frame that fits has its numbers copied out, and those of its reply copied in. The cache never refuses:
whatever does not fit is parsed.
"""

from typing import Any, Generic, NamedTuple, Self, TypeVar

import msgpack
import numpy as np

from controller_service.compiled.arrays import Array
from controller_service.compiled.jit import brief_entry, kernel, machine_code
from controller_service.compiled.state import Bytes, Integers, State, Vector
from controller_service.protocol.limits import LAST_STEP
from controller_service.protocol.requests import Step
from controller_service.protocol.session import Session

AnySession = TypeVar("AnySession", bound=Session)

_LEARN_EVERY = 64  # steps, for a plant whose frames never fit; it divides each t at which msgpack needs more bytes
_T_KEY = msgpack.packb("t")  # what comes before it usually names the loop, so layouts are filed under that
_FIELD = 9  # a float64 with its tag
_SIGNED_TAGS = range(0xD0, 0xD4)
_WIDER_FROM = (0, 2**7, 2**8, 2**16, 2**32, LAST_STEP + 1)  # between two of these, a reply's t keeps its tag
_OK_AT = -len(msgpack.packb("ok"))  # a reply ends with its status
_EXPONENT = 0x7FF << 52


class _Blanks(State):
    """A message, and the places of its t and its numbers."""

    frame: Bytes
    t_at: int
    t_size: int
    least_t: int
    t_limit: int
    places: Integers
    numbers: Integers  # as bits
    x: Vector  # the loop's, which gets the first of a step's numbers

    @classmethod
    def find(cls, frame: bytearray, t: int, vectors: dict[str, list[float]], numbers: Array, x: Array) -> Self | None:
        """None unless the frame holds the `vectors` as float64. `numbers` has room for them all, in order."""
        reader, spans, places = msgpack.Unpacker(read_size=len(frame)), {}, list[int]()
        reader.feed(frame)
        for _ in range(reader.read_map_header()):
            name, start = reader.unpack(), reader.tell()
            reader.skip()
            spans[name] = start, reader.tell()
        for name, vector in vectors.items():
            start, end = spans[name]
            if frame[start:end] != msgpack.packb(vector):
                return None
            places += range(end - _FIELD * len(vector) + 1, end, _FIELD)
        t_at, t_end = spans["t"]
        if type(msgpack.unpackb(frame[t_at:t_end])) is not int:
            return None
        t_size = max(t_end - t_at - 1, 1)  # a small t is its own tag
        capacity = 1 << (8 * t_size - (frame[t_at] in _SIGNED_TAGS))
        return cls(
            frame=np.frombuffer(frame, np.uint8),
            t_at=t_end - t_size,
            t_size=t_size,
            least_t=max(edge for edge in _WIDER_FROM if edge <= t),
            t_limit=min(edge for edge in (*_WIDER_FROM, capacity) if edge > t),
            places=np.array(places, np.int64),
            numbers=numbers.view(np.int64),
            x=x,
        )


class Layout(NamedTuple, Generic[AnySession]):
    session: AnySession
    client: int | None
    u_applied: Array | None
    reference: Array | None
    step: _Blanks
    control: _Blanks
    reply: bytearray  # which `control` fills in


class Layouts(Generic[AnySession]):
    """At most one for each loop."""

    def __init__(self) -> None:
        self._layouts: dict[bytes, Layout[AnySession]] = {}
        self._filed_under: dict[str, bytes] = {}
        example = _Blanks.find(bytearray(msgpack.packb({"t": 0})), 0, {}, np.zeros(0), np.zeros(0))
        self.read = machine_code(_read, example, b"")
        self._write = machine_code(_write, example, 0)

    def find(self, frame: bytes) -> Layout[AnySession] | None:
        """The layout that the frame may fit."""
        return self._layouts.get(frame.partition(_T_KEY)[0])

    def write(self, layout: Layout[AnySession], t: int, status: str) -> bytearray:
        """The reply, which holds until the next call."""
        self._write(layout.control, t)
        return layout.reply if status == "ok" else layout.reply[:_OK_AT] + msgpack.packb(status)

    def learn(self, session: AnySession, frame: bytes, step: Step) -> None:
        """Call once `session` has answered the step that was parsed from the frame."""
        if step.t % _LEARN_EVERY or session.asks_for_gradients or step.cost is not None or step.evaluations is not None:
            return
        self.forget(session.name)
        key, loop = frame.partition(_T_KEY)[0], session.loop
        given = {"x": step.x, "u_applied": step.u_applied, "reference": step.reference}
        vectors = {name: vector for name, vector in given.items() if vector is not None}
        ends = np.cumsum([len(vector) for vector in vectors.values()])
        numbers, reply = np.zeros(ends[-1]), bytearray(msgpack.packb(session.control(step.t, "ok")))
        request = _Blanks.find(bytearray(frame), step.t, vectors, numbers, loop.x)
        control = _Blanks.find(reply, step.t, {"u": loop.u.tolist()}, loop.u, loop.x)
        if request is not None and control is not None:
            if key in self._layouts:
                self.forget(self._layouts[key].session.name)
            views = dict(zip(vectors, np.split(numbers, ends[:-1]), strict=True))
            reports = views.get("u_applied"), views.get("reference")
            self._layouts[key] = Layout(session, step.client, *reports, request, control, reply)
            self._filed_under[session.name] = key

    def forget(self, name: str) -> None:
        if name in self._filed_under:
            del self._layouts[self._filed_under.pop(name)]


@brief_entry
def _read(blanks: _Blanks, frame: Any) -> int:
    """Take the numbers from a frame that fits, and return its t. Otherwise return -1, perhaps with x spoilt."""
    if len(frame) != len(blanks.frame):
        return -1
    t = _whole(frame, blanks.t_at, blanks.t_size)
    for k in range(len(blanks.places)):
        blanks.numbers[k] = bits = _whole(frame, blanks.places[k], np.int64(8))
        if bits & _EXPONENT == _EXPONENT:
            return -1
    _write(blanks, t)
    difference = 0
    for i in range(len(frame)):
        difference |= frame[i] ^ blanks.frame[i]
    for k in range(len(blanks.x)):
        blanks.x[k] = np.int64(blanks.numbers[k]).view(np.float64)
    return t if difference == 0 and blanks.least_t <= t < blanks.t_limit else -1


@brief_entry
def _write(blanks: _Blanks, t: int) -> None:
    for i in range(blanks.t_size):
        blanks.frame[blanks.t_at + i] = t >> 8 * (blanks.t_size - 1 - i)
    for k in range(len(blanks.places)):
        field, bits = blanks.frame[blanks.places[k] :], blanks.numbers[k]
        for i in range(8):
            field[i] = bits >> 56 - 8 * i


@kernel
def _whole(frame: Any, at: int, size: Any) -> int:
    value = 0
    for i in range(at, at + size):
        value = value << 8 | frame[i]
    return value
