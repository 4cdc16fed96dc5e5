"""A step that fits a layout gets the bytes that the parser's route gives it, and nothing else fits."""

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
        SERVERS["parsing"].directory.layouts.learn = lambda *_: None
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
    """Checks every reply, and returns the positions of the frames that no layout fitted."""
    server, parsed, replies, parse = opened("cached"), set(), [], requests.parse_request
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(requests, "parse_request", lambda message: parsed.add(len(replies)) or parse(message))
        for frame in frames:
            replies.append(server.handle(frame))
    assert replies == by_parser(frames)
    return sorted(parsed)


@settings(max_examples=200, derandomize=True, deadline=None, database=None)
@given(st.lists(steps(), min_size=1, max_size=6))
def test_odd_steps_get_the_same_replies_with_layouts_as_without(frames):
    assert parsed_among([*frames, *frames])[0] == 0


@pytest.mark.parametrize("extras", [{}, {"client": 2**50}, {"u_applied": [0.5]}])
def test_a_plant_is_parsed_only_when_its_t_needs_more_bytes(extras):
    assert parsed_among([step(t, **extras) for t in range(300)]) == [0, 128, 256]


@pytest.mark.parametrize("edge", [2**16, 2**32])
def test_a_long_run_gets_a_wider_layout(edge):
    assert parsed_among([step(t) for t in range(edge - 64, edge + 5)]) == [0, 64]


def test_a_t_past_the_last_is_refused():
    assert parsed_among([step(t) for t in range(LAST_STEP - 64, LAST_STEP + 2)]) == [0, 65]


@pytest.mark.parametrize("code", "hiqHIQ")
def test_a_t_of_fixed_width_fits_and_its_replies_are_packed_as_usual(code):
    assert parsed_among([with_fixed_width(code, t) for t in range(300)]) == [0, 128, 256]


@pytest.mark.parametrize(("code", "first", "wrapped"), [("b", 64, -128), ("h", 2**15 - 64, -(2**15)), ("q", 0, -1)])
def test_a_signed_t_that_wraps_is_not_read_as_a_later_step(code, first, wrapped):
    assert parsed_among([with_fixed_width(code, t) for t in (first, first + 1, wrapped, first + 2)]) == [0, 2]


@pytest.mark.parametrize("value", [math.nan, math.inf, -math.inf, 1, True, None])
def test_an_entry_that_is_no_finite_double_is_left_to_the_parser(value):
    assert parsed_among([step(0), step(1, [0.5, value]), step(2)]) == [0, 1]


def test_statuses_repeats_and_refusals_come_out_the_same():
    frames = [step(t, client=1) for t in (0, 1, 1, 5, 2, 6)]
    frames += [step(7, [1e308, 1e308], client=1), step(8, client=1), step(9, client=2), step(10, client=1)]
    assert parsed_among(frames) == [0, 8]
    replies = [msgpack.unpackb(reply) for reply in by_parser(frames)]
    assert {"ok", "gap", "overflow", "step_order", "displaced"} <= {r.get("status") or r["code"] for r in replies}


def test_a_layout_ends_with_its_loop():
    close = msgpack.packb({"type": "close", "loop": "a"})
    assert parsed_among([step(0), step(1), close, step(2), OPEN, step(1), step(2)]) == [0, 2, 3, 4, 5, 6]


def test_loops_whose_frames_begin_alike_are_not_mixed_up():
    frames = [msgpack.packb({"type": "open", "version": 1, "loop": "b", "config": PLANT})]
    for t in range(70):
        frames += [
            msgpack.packb({"t": t, "x": [t / 7, float(ord(name))], "loop": name, "type": "step"}) for name in "ab"
        ]
    assert len(parsed_among(frames)) < len(frames)


def test_a_held_loop_is_not_touched():
    with Direct(PLANT) as server:
        replies = [server.handle(OPEN), server.handle(step(0, [1.0, 2.0]))]
        server.scheduler.hold("a")
        server.replier.answer(step(1), 0, lambda _, reply: replies.append(reply), [])
        assert (len(replies), server.loops["a"].loop.x.tolist()) == (2, [1.0, 2.0])
        server.scheduler.release("a")
    assert replies[2] == by_parser([step(0, [1.0, 2.0]), step(1)])[1]


@settings(max_examples=300, derandomize=True, deadline=None, database=None)
@given(st.sampled_from([0, 128, 256]), st.lists(st.tuples(st.integers(0, 99), st.integers(0, 255)), max_size=5))
def test_a_changed_byte_has_the_effect_that_it_would_have_without_layouts(first, changes):
    frames = [step(first, client=3)]
    for t, (place, byte) in enumerate(changes, first + 1):
        frame = bytearray(step(t, client=3))
        frame[place % len(frame)] = byte
        frames.append(bytes(frame))
    assert parsed_among(frames)[0] == 0
