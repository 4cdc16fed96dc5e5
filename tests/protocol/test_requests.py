import msgpack
import numpy as np
import pytest

from fuzz.direct import Direct
from tests.servers import PLANT


class Peer(Direct):
    def __call__(self, type, loop="a", **fields):
        return msgpack.unpackb(self.handle(msgpack.packb({"type": type, "loop": loop, **fields})))

    def run(self, first, last, loop="a"):
        return [self("step", loop, t=t, x=[np.sin(t / 3), np.cos(t / 5)])["u"] for t in range(first, last)]


@pytest.fixture
def ask():
    with Peer() as peer:
        assert peer("open", version=1, config=PLANT)["type"] == "opened"
        yield peer


def test_an_equal_config_resumes_and_another_is_refused(ask):
    ask.run(0, 3)
    respelt = {"plant": {"B": [[0.005], [0.1]], "A": [[1, 0.1], [0, 1]]}, "learner": {"kind": "auto"}}
    for config in (respelt, None):
        reply = ask("open", version=1, config=config)
        assert (reply["t"], reply["resumed"]) == (3, True)
    other = PLANT | {"learner": {"kind": "none"}}
    assert ask("open", version=1, config=other)["code"] == "config_conflict"
    assert ask("close") == {"type": "closed"}
    assert ask("step", t=3, x=[0, 0])["code"] == "unknown_loop"
    assert ask("open", version=1, config=other)["t"] == 0


def test_open_without_a_config_takes_the_servers():
    with Peer(PLANT) as configured, Peer() as bare:
        assert configured("open", version=1)["n_x"] == 2
        assert "serve CONFIG" in bare("open", version=1)["message"]


@pytest.mark.parametrize(
    ("kind", "fields", "code", "words"),
    [
        ("stpe", {}, "invalid", "'step'"),
        (None, {}, "invalid", "missing"),
        ([1], {}, "invalid", "choose from"),
        ("open", {"version": 2, "novelty": 1}, "version", "version 1"),
        ("open", {"version": True}, "invalid", "version"),
        ("open", {"version": 1, "loop": "n" * 129}, "limit", "128"),
        ("open", {"version": 1, "loop": ""}, "invalid", "loop"),
        ("step", {"t": 40}, "invalid", "x"),
        ("step", {"t": 40, "x": [1, 2, 3]}, "invalid", "send 2"),
        ("step", {"t": 40, "x": [1, float("nan")]}, "invalid", "x"),
        ("step", {"t": 40, "x": [1, True]}, "invalid", "x"),
        ("step", {"t": 40, "x": [1, 2], "u_applied": [1, 2]}, "invalid", "send 1"),
        ("step", {"t": 40, "x": [1, 2], "u_aplied": [1]}, "invalid", "u_applied"),
        ("step", {"t": 40.5, "x": [1, 2]}, "invalid", "t"),
        ("step", {"t": -1, "x": [1, 2]}, "invalid", "t"),
        ("step", {"t": 38, "x": [1, 2]}, "step_order", "t = 40"),
        ("step", {"t": 40, "x": [1, 2], "cost": {"kind": "quadratic"}}, "invalid", "cost_mode"),
        ("cost", {"t": 39, "cost": {"kind": "quadratic"}}, "invalid", "cost_mode"),
        ("load_policy", {"policy": {"version": 1}}, "invalid", "policy"),
        ("restore_state", {"state": b"not one"}, "invalid", "state"),
        ("freeze", {"frozen": "maybe"}, "invalid", "frozen"),
    ],
)
def test_a_mistake_is_named_and_leaves_the_loop_as_it_was(ask, kind, fields, code, words):
    ask("open", "twin", version=1, config=PLANT)
    ask.run(0, 40)
    reply = ask(kind, **fields)
    assert (reply["type"], reply["code"]) == ("error", code)
    assert words in reply["message"]
    assert ask.run(39, 80) == ask.run(0, 80, "twin")[39:]


def test_a_refused_step_is_known_by_its_t(ask):
    assert ask("step", t=7.0, x=[1])["t"] == 7
    assert "t" not in ask("step", t="7", x=[1, 2])


def test_numbers_and_vectors_are_taken_as_matlab_sends_them(ask):
    spellings = [
        {"t": 1, "x": [1.0, 2.0], "u_applied": [3.0]},
        {"t": 1.0, "x": [1, 2], "u_applied": 3},
        {"t": 1, "x": [[1], [2]], "u_applied": [[3]]},
        {"t": 1, "x": [[1, 2.0]], "u_applied": 3.0, "cost": None},
    ]
    replies = []
    for name, fields in zip("bcde", spellings, strict=True):
        ask("open", name, version=1.0, config=PLANT)
        ask.run(0, 1, name)
        replies.append(msgpack.packb([ask("step", name, **fields), ask("history", name)["noise"]]))
    assert len(set(replies)) == 1
    assert b"control" in replies[0]


def test_a_second_client_takes_over_and_the_first_is_told(ask):
    first = ask("step", t=0, x=[1, 0], client=1)
    assert ask("step", t=0, x=[5, 5], client=2)["code"] == "step_order"
    assert ask("step", t=0, x=[1, 0], client=1) == first
    assert ask("step", t=1, x=[1, 2, 3], client=2)["code"] == "invalid"
    assert ask("step", t=1, x=[1, 0], client=1)["status"] == "ok"
    assert ask("step", t=2, x=[1, 0], client=2)["status"] == "ok"
    for t in (2, 3, 9):
        assert ask("step", t=t, x=[1, 0], client=1)["code"] == "displaced"
    stats = ask("stats")
    assert (stats["steps"], stats["takeovers"], stats["repeats"], stats["refused"]) == (3, 1, 1, 5)
