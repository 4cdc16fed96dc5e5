import tracemalloc

import msgpack
import numpy as np
import pytest

from controller_service.protocol import limits
from controller_service.protocol.codec import decode, decode_peeked, encode, peek
from controller_service.protocol.refusals import Refusal


def nested(depth):
    return b"\x81\xa1a" + b"\x91" * (depth - 2) + b"\x90"


def array_of(count, item):
    return b"\xdd" + count.to_bytes(4, "big") + item * count


@pytest.mark.parametrize(
    "frame",
    [
        b"",
        b"\xc1",
        b"\x93\x01\x02\x03",
        b'{"type": "ping"}',
        msgpack.packb({"type": "ping"})[:-1],
        msgpack.packb({"type": "ping"}) + b"\x00",
        msgpack.packb({b"type": "ping"}),
        msgpack.packb({1: 2}),
        msgpack.packb({"x": [msgpack.ExtType(1, b"a")]}),
        msgpack.packb({"x": msgpack.Timestamp(0)}),
        b"\x81\xa1\xff\x00",
        b"\x81\x91\x01\x01",
    ],
)
def test_what_is_not_one_map_with_string_keys_is_malformed(frame):
    with pytest.raises(Refusal) as caught:
        decode(frame)
    assert caught.value.code == "malformed"


def test_nesting_is_taken_up_to_its_limit():
    assert decode(nested(limits.NESTING))
    for depth in (limits.NESTING + 1, 1000, 100_000):
        with pytest.raises(Refusal, match="nests deeper"):
            decode(nested(depth))


@pytest.mark.parametrize(
    "value",
    [
        pytest.param(b"\xdd\xff\xff\xff\xff", id="a length that lies"),
        pytest.param(b"\xdd\x00\x0f\xff\xff" * 900, id="nested lengths that lie"),
        pytest.param(array_of(1_000_000, b"\x90"), id="a million empty arrays"),
        pytest.param(array_of(1_000_000, b"\x80"), id="a million empty maps"),
        pytest.param(array_of(2_000_000, b"\x00"), id="one long array"),
        pytest.param(array_of(1_000_000, b"\xd4\x01\x00"), id="a million extension values"),
    ],
)
def test_a_frame_that_would_swell_is_refused_while_still_small(value):
    frame = b"\x81\xa1a" + value
    tracemalloc.start()
    try:
        with pytest.raises(Refusal):
            decode(frame)
        assert tracemalloc.get_traced_memory()[1] < 20e6
    finally:
        tracemalloc.stop()


def test_too_many_values_or_bytes_pass_a_limit():
    for frame in (b"\x81\xa1a" + array_of(5, array_of(1_000_000, b"\x00")), bytes(limits.MESSAGE_BYTES + 1)):
        with pytest.raises(Refusal) as caught:
            decode(frame)
        assert caught.value.code == "limit"


def test_peeking_finds_the_keys_wherever_they_are():
    frame = msgpack.packb({"cost": {"Q": [[0.5] * 100] * 100, "loop": "inner"}, "t": 3, "loop": "a", "type": "step"})
    assert peek(frame) == {"type": "step", "loop": "a", "t": 3}


def test_a_frame_cannot_be_routed_to_one_loop_and_name_another():
    pairs = [("type", "cost"), ("loop", "a"), ("loop", "b")]
    frame = msgpack.Packer().pack_map_pairs(pairs)
    with pytest.raises(Refusal, match="twice"):
        decode_peeked(frame, peek(frame))


def test_numpy_values_are_sent_as_plain_numbers():
    reply = {"a": np.ones((2, 1, 2)), "b": np.int64(3), "c": np.zeros((0, 2)), "d": np.bool_(True)}
    assert encode(reply) == msgpack.packb({"a": [[[1.0, 1.0]]] * 2, "b": 3, "c": [], "d": True})
