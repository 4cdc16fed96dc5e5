"""A step that the compiled reader takes gets the bytes that the full parser gives it, and it takes no other."""

import math
import struct

import msgpack
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from controller_service.protocol import requests
from controller_service.protocol.limits import LAST_STEP
from fuzz.direct import Direct
from tests.servers import PLANT

OPEN = msgpack.packb({"type": "open", "version": 1, "loop": "a"})
SERVERS = {}

numbers = st.floats(-1e3, 1e3) | st.integers(-(2**63), 2**64 - 1)
odd_scalars = st.sampled_from(
    [True, False, None, "1", "", b"\x01\x02", float("nan"), float("inf"), 1e308, -1, 2.0, 0.5, 2**53, 2**53 + 1, {}]
)
odd = st.recursive(odd_scalars | numbers, lambda inner: st.lists(inner, max_size=3), max_leaves=4)


@st.composite
def steps(draw):
    message = {
        "type": "step",
        "loop": "a",
        "t": draw(st.sampled_from([0, 1, 2, 64, 64.0, 65])),
        "x": [draw(numbers), draw(numbers)],
    }
    message |= draw(st.fixed_dictionaries({}, optional={"u_applied": st.tuples(numbers), "client": st.integers(0, 2)}))
    key = draw(st.sampled_from([*message, "u_applied", "client", "cost", "evaluations", "extra"]))
    match draw(st.sampled_from(["keep", "replace", "remove", "spoil an entry"])):
        case "replace":
            message[key] = draw(odd)
        case "remove":
            message.pop(key, None)
        case "spoil an entry":
            key = draw(st.sampled_from(["x", "u_applied"]))
            message[key] = [*message.get(key, [0])[:-1], draw(odd)]
    message = dict(draw(st.permutations(list(message.items()))))
    single = draw(st.booleans()) and "e+308" not in repr(message)
    return msgpack.packb(message, use_single_float=single)


def step(t, x=None, **extras):
    x = np.random.default_rng(abs(t)).normal(size=2).tolist() if x is None else x
    return msgpack.packb({"type": "step", "loop": "a", "t": t, "x": x} | extras)


def with_fixed_width(code, t):
    """As a client writes it that packs every t alike."""
    tag = {"b": 0xD0, "h": 0xD1, "i": 0xD2, "q": 0xD3, "B": 0xCC, "H": 0xCD, "I": 0xCE, "Q": 0xCF}[code]
    return step(t).replace(b"\xa1t" + msgpack.packb(t), b"\xa1t" + struct.pack(f">B{code}", tag, t), 1)


@pytest.fixture(scope="module", autouse=True)
def servers():
    with Direct(PLANT) as SERVERS["cached"], Direct(PLANT) as SERVERS["parsing"]:
        SERVERS["parsing"].replier._read_step = lambda *_: False
        yield


def opened(kind):
    server = SERVERS[kind]
    for live in list(server.loops.values()):
        server.directory.remove(live)
    server.handle(OPEN)
    return server


def by_parser(frames):
    return list(map(opened("parsing").handle, frames))


def parsed_among(frames):
    """Checks every reply, and returns the positions of the frames that went to the full parser."""
    server, parsed, replies, parse = opened("cached"), set(), [], requests.parse_request
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(requests, "parse_request", lambda message: parsed.add(len(replies)) or parse(message))
        for frame in frames:
            replies.append(server.handle(frame))
    assert replies == by_parser(frames)
    return sorted(parsed)


@settings(max_examples=100, derandomize=True, deadline=None, database=None)
@given(st.lists(steps(), min_size=1, max_size=6))
def test_odd_steps_get_the_same_replies_either_way(frames):
    assert len(parsed_among([*frames, step(66), *frames])) <= 2 * len(frames)


@pytest.mark.parametrize(
    "extras", [{}, {"client": 2**50}, {"u_applied": [1]}, {"reference": [0.5, -3]}, {"reference": None, "client": None}]
)
def test_a_plain_step_needs_no_other_parser(extras):
    assert parsed_among([step(t, **extras) for t in (0, 1, 127, 128, 256, 2**16, 2**32, LAST_STEP)]) == []


@pytest.mark.parametrize("code", "bhiqBHIQ")
def test_a_t_of_any_width_is_read_unless_it_is_negative(code):
    frames = [with_fixed_width(code, t) for t in (0, 100, -1 if code.islower() else 101)]
    assert parsed_among(frames) == [2] * code.islower()


@pytest.mark.parametrize("value", [math.nan, math.inf, -1e101, 2**64 - 1, True, None, "1"])
def test_an_unusual_number_is_left_to_the_full_parser(value):
    assert parsed_among([step(0), step(1, [0.5, value]), step(2, [-(2**63), -32])]) == [1]


def test_so_is_a_wrong_length_a_repeated_key_or_a_t_past_the_last():
    twice = b"\x85" + step(1)[1:] + msgpack.packb("t") + msgpack.packb(2)
    frames = [step(0), step(1, [1.0]), step(1, u_applied=[]), twice, step(3) + b"\0", step(LAST_STEP + 1)]
    assert parsed_among(frames) == [1, 2, 3, 5]  # the frame with a byte too many is not even decoded


def test_a_held_loop_is_not_touched():
    with Direct(PLANT) as server:
        replies = [server.handle(OPEN), server.handle(step(0, [1.0, 2.0]))]
        server.scheduler.hold("a")
        server.replier.answer(step(1), 0, lambda _, reply: replies.append(reply), [])
        assert (len(replies), server.loops["a"].loop.x.tolist()) == (2, [1.0, 2.0])
        server.scheduler.release("a")
    assert replies[2] == by_parser([step(0, [1.0, 2.0]), step(1)])[1]


@settings(max_examples=100, derandomize=True, deadline=None, database=None)
@given(st.sampled_from([0, 128, 256]), st.lists(st.tuples(st.integers(0, 99), st.integers(0, 255)), max_size=5))
def test_a_changed_byte_has_the_effect_that_it_has_in_the_full_parser(first, changes):
    frames = [step(first, client=3)]
    for t, (place, byte) in enumerate(changes, first + 1):
        frame = bytearray(step(t, client=3))
        frame[place % len(frame)] = byte
        frames.append(bytes(frame))
    assert 0 not in parsed_among(frames)
