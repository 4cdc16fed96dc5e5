"""Frames to mappings and back. A frame is checked against the limits before it can expand in memory."""

from typing import Any, NoReturn

import msgpack
import numpy as np

from controller_service.protocol import limits
from controller_service.protocol.refusals import Refusal

Frame = bytes | memoryview

SMALL_FRAME = 16_384  # decodes in microseconds, and holds any plain step

_SCALARS = frozenset({float, int, str, bytes, bool, type(None)})
_NOT_A_MAP = 'the last frame must be one msgpack map with string keys, such as {"type": "ping"}'
_EXTENSION = "msgpack extension types are not taken; send arrays of plain numbers"
_TOO_DEEP = f"the message nests deeper than {limits.NESTING} levels; flatten it"
_TOO_MANY = (
    f"the message passes a limit of {limits.MESSAGE_VALUES} values, {limits.MESSAGE_CONTAINERS} arrays and maps, "
    f"{limits.ARRAY_LENGTH} values in one array or {limits.MAP_LENGTH} keys in one map; send less"
)


def encode(reply: dict[str, Any]) -> bytes:
    return bytes(msgpack.packb(reply, default=_from_numpy))


def decode(frame: Frame) -> dict[str, Any]:
    check_size(len(frame))
    tally = _Tally()
    try:
        _reader(frame).skip()  # allocates nothing, so a length that lies is caught before it is believed
        message = msgpack.unpackb(
            frame,
            list_hook=tally.count,
            object_hook=tally.count,
            max_array_len=limits.ARRAY_LENGTH,
            max_map_len=limits.MAP_LENGTH,
            ext_hook=_refuse_extension,
            max_ext_len=0,
        )
    except Refusal:
        raise
    except Exception as error:  # msgpack's failures share no narrower class
        raise _explain(error, frame) from None
    if not isinstance(message, dict):
        raise Refusal("malformed", _NOT_A_MAP)
    _check_tree(message, 1)
    return message


def peek(frame: Frame) -> dict[str, Any]:
    """The `type`, `loop` and `t` of a large frame, which say where it goes, without building the rest."""
    check_size(len(frame))
    head: dict[str, Any] = {}
    try:
        reader = _reader(frame)
        for _ in range(min(reader.read_map_header(), limits.MAP_LENGTH)):
            key = reader.unpack()
            if key in ("type", "loop", "t"):
                head[key] = reader.unpack()
                if {"type", "loop"} <= head.keys() and ("t" in head or head["type"] != "step"):
                    break
            else:
                reader.skip()
    except Exception as error:
        raise _explain(error, frame) from None
    return head


def decode_peeked(frame: Frame, head: dict[str, Any]) -> dict[str, Any]:
    """Decode a frame that has been routed by its `head`."""
    message = decode(frame)
    if any(message.get(key) != head.get(key) for key in ("type", "loop")):
        raise Refusal("malformed", "the message gives `type` or `loop` twice; give each key once")
    return message


def check_size(size: int) -> None:
    if size > limits.MESSAGE_BYTES:
        raise Refusal("limit", f"the message has {size} bytes and the limit is {limits.MESSAGE_BYTES}; send less")


class _Tally:
    """Counts as msgpack builds. Being Python, it also lets other threads run between the rows of a large matrix."""

    def __init__(self) -> None:
        self._containers = self._values = 0

    def count(self, container: Any) -> Any:
        self._containers += 1
        self._values += len(container)
        if self._containers > limits.MESSAGE_CONTAINERS or self._values > limits.MESSAGE_VALUES:
            raise Refusal("limit", _TOO_MANY)
        return container


class _Chunks:
    """A frame as a file. io.BytesIO would copy all of it first."""

    def __init__(self, frame: Frame) -> None:
        self._rest = memoryview(frame)

    def read(self, size: int, /) -> bytes:
        chunk, self._rest = self._rest[:size], self._rest[size:]
        return bytes(chunk)


def _reader(frame: Frame) -> msgpack.Unpacker:
    """For skipping and for scalars: it builds no array and no map."""
    return msgpack.Unpacker(
        _Chunks(frame),
        read_size=SMALL_FRAME,
        max_buffer_size=2 * limits.MESSAGE_BYTES,
        max_array_len=0,
        max_map_len=0,
    )


def _check_tree(node: dict[Any, Any] | list[Any], depth: int) -> None:
    if depth > limits.NESTING:
        raise Refusal("limit", _TOO_DEEP)
    if isinstance(node, dict) and not all(type(key) is str for key in node):
        raise Refusal("malformed", "map keys must be msgpack strings, not binary; set your packer to write str")
    children = node.values() if isinstance(node, dict) else node
    if _SCALARS.issuperset(map(type, children)):
        return
    for child in children:
        if type(child) in (dict, list):
            _check_tree(child, depth + 1)
        elif type(child) not in _SCALARS:
            _refuse_extension()


def _refuse_extension(*_: object) -> NoReturn:
    raise Refusal("malformed", _EXTENSION)


def _explain(error: Exception, frame: Frame) -> Refusal:
    if isinstance(error, msgpack.StackError):
        return Refusal("limit", _TOO_DEEP)
    if "max_ext_len" in str(error):
        return Refusal("malformed", _EXTENSION)
    if "exceeds max_" in str(error) and "(0)" not in str(error):
        return Refusal("limit", _TOO_MANY)
    if frame[:1] == b"{":
        return Refusal("malformed", f"this looks like JSON; {_NOT_A_MAP}")
    return Refusal("malformed", f"{_NOT_A_MAP} ({str(error) or type(error).__name__})")


def _from_numpy(value: object) -> object:
    if isinstance(value, np.ndarray) and value.ndim > 1 and value.nbytes > SMALL_FRAME:
        return list(value)  # a row at a time, so that no one call holds the interpreter for long
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    raise TypeError(f"cannot encode {type(value).__name__}")
