"""The fast routes must be invisible: every frame gets the reply that pydantic's route gives it."""

import msgpack
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from controller_service.protocol import dispatch
from controller_service.protocol.codec import decode
from controller_service.protocol.dispatch import Dispatcher
from controller_service.protocol.plain_steps import read_plain_step
from controller_service.protocol.requests import Step, parse_request
from tests.servers import PLANT

OPEN = msgpack.packb({"type": "open", "version": 1, "loop": "a", "config": PLANT})

numbers = st.floats(-1e3, 1e3) | st.integers(-(2**63), 2**64 - 1)
odd_scalars = st.sampled_from(
    [True, False, None, "1", "", b"\x01\x02", float("nan"), float("inf"), 1e308, -1, 2.0, 0.5, 2**53, 2**53 + 1, {}]
)
odd = st.recursive(odd_scalars | numbers, lambda inner: st.lists(inner, max_size=3), max_leaves=4)


@st.composite
def steps(draw):
    message = {"type": "step", "loop": "a", "t": draw(st.integers(0, 3)), "x": [draw(numbers), draw(numbers)]}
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


def opened():
    server = Dispatcher()
    server.handle(OPEN)
    return server


def by_pydantic(frames):
    server = opened()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(dispatch, "read_plain_step", lambda *_: None)  # so no form is learned either
        return [server.handle(frame) for frame in frames]


@settings(max_examples=300, derandomize=True, deadline=None, database=None)
@given(st.lists(steps(), min_size=1, max_size=6))
def test_both_routes_give_the_same_replies(frames):
    fast = opened()
    assert [fast.handle(frame) for frame in frames] == by_pydantic(frames)

    for frame in frames:
        if taken := read_plain_step(frame, fast.loops):
            named, t, u_applied, client = taken
            request = parse_request(decode(frame))
            assert isinstance(request, Step)
            assert (t, client, named.loop.x.tolist()) == (request.t, request.client, list(request.x))
            assert u_applied == (None if request.u_applied is None else list(request.u_applied))


@pytest.mark.parametrize("extras", [{}, {"client": 7}, {"u_applied": [1]}, {"u_applied": [0.5], "client": 0}])
def test_an_ordinary_step_takes_the_fast_route_unless_its_loop_is_held(extras):
    frame, loops = msgpack.packb({"type": "step", "loop": "a", "t": 0, "x": [1, 0.5], **extras}), opened().loops
    assert read_plain_step(frame, loops, held={"a"}) is None
    assert loops["a"].loop.x.tolist() != [1, 0.5]
    assert read_plain_step(frame, loops)[0] is loops["a"]
    assert loops["a"].loop.x.tolist() == [1, 0.5]
