"""The fast route, for a step that holds only numbers.

It never refuses. What it does not recognise takes the ordinary route through pydantic, which so writes every error.
"""

from collections.abc import Container, Mapping
from math import isfinite
from typing import TypeVar

from msgpack import unpackb

from controller_service.control.config import MAX_STATES
from controller_service.protocol.codec import SMALL_FRAME, Frame
from controller_service.protocol.limits import LAST_STEP
from controller_service.protocol.named_loop import NamedLoop

Named = TypeVar("Named", bound=NamedLoop)

_are_numbers = frozenset({float, int}).issuperset  # by exact type, since a bool is an int


def read_plain_step(
    frame: Frame, loops: Mapping[str, Named], held: Container[object] = ()
) -> tuple[Named, int, list[float] | None, int | None] | None:
    """The step's loop, t, u_applied and client, with x written into its buffer. Loops in `held` are not touched."""
    if len(frame) > SMALL_FRAME:
        return None
    try:
        message = unpackb(frame, max_array_len=MAX_STATES)
        name, t, x = message["loop"], message["t"], message["x"]
        if message["type"] != "step" or type(t) is not int or not 0 <= t <= LAST_STEP or name in held:
            return None
        keys = 4
        if (client := message.get("client")) is not None:
            keys += 1
            if type(client) is not int or not 0 <= client <= LAST_STEP:
                return None
        if (u_applied := message.get("u_applied")) is not None:
            keys += 1
            if type(u_applied) is not list or not _are_numbers(map(type, u_applied)) or not isfinite(sum(u_applied)):
                return None
            u_applied = list(map(float, u_applied))
        if len(message) != keys or type(x) is not list or not _are_numbers(map(type, x)) or not isfinite(sum(x)):
            return None
        named = loops[name]
        if u_applied is not None and len(u_applied) != named.loop.n_u:
            return None
        named.write_state(*x)
    except Exception:
        return None
    return named, t, u_applied, client
