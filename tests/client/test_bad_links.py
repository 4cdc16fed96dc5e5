"""The client over a link whose faults the test chooses, to the real protocol behind it."""

import threading
import time
from contextlib import contextmanager, nullcontext

import msgpack
import numpy as np
import pytest
import zmq

from controller_client import Client, Connection, DeadlineMissed, ServerTimeout
from controller_service.control.loop import warm_kernels
from fuzz.direct import Direct
from tests.control.test_no_model import BLIND
from tests.servers import PLANT, unhurried
from tests.service.plants import in_process, run, waves

LIMITED = {"plant": PLANT["plant"] | {"x_op": [1, 0], "u_op": [2], "u_min": [0], "u_max": [4], "du_max": [1.5]}}


@contextmanager
def link(faults):
    """`faults` maps a step, or another request's type, to what befalls its first attempt."""
    warm_kernels()
    router, server, seen, done = zmq.Context.instance().socket(zmq.ROUTER), Direct(), [], threading.Event()
    router.bind("tcp://127.0.0.1:*")

    def serve():
        late = []
        while not done.is_set():
            if not router.poll(10):
                continue
            *route, frame = router.recv_multipart()
            seen.append(message := msgpack.unpackb(frame))
            fault = faults.pop(message["t"] if message["type"] == "step" else message["type"], None)
            if fault == "lose request":
                continue
            if fault == "forget loop":
                server.directory.remove(server.loops[message["loop"]])
            reply = [*route, server.handle(frame)]
            if fault == "delay reply":
                late.append(reply)
            elif fault != "lose reply":
                for waiting in [*late, reply]:
                    router.send_multipart(waiting)
                late.clear()

    endpoint, thread = router.last_endpoint.decode(), threading.Thread(target=serve)
    thread.start()
    try:
        yield endpoint, seen
    finally:
        done.set()
        thread.join()
        router.close(linger=0)
        server.close()


def test_lost_and_late_messages_change_no_input():
    faults = {"open": "lose reply", 5: "lose request", 10: "lose reply", 15: "delay reply", 39: "delay reply"}
    faults |= {"stats": "delay reply", "close": "lose reply"}
    with link(faults) as (endpoint, _), Client(endpoint, config=PLANT, timeout=60) as client:
        assert (run(client.step, 40).u == in_process(40).u).all()
        assert client.stats()["steps"] == 40
        assert client.step([0, 0]).shape == (1,)
        client.close_loop()
    assert not faults


@pytest.mark.parametrize(("x", "t"), [(8.0, 2), (-8.0, 3)], ids=["the same x", "a new x"])
def test_the_input_after_a_timeout_is_for_the_x_that_is_given(x, t):
    class Mute(dict):
        def pop(self, kind, default):
            return self.get(kind)

    config, faults = {"plant": {"A": 0.5, "B": 1}, "K": 0.25, "learner": {"kind": "none"}}, Mute({1: "lose reply"})
    with link(faults) as (endpoint, seen), Client(endpoint, config=config, timeout=60) as client:
        client.step([0.0])
        client._connection._timeout = 0.3
        with pytest.raises(ServerTimeout):
            client.step([8.0], reference=[0.0])
        faults.clear()
        client._connection._timeout = 60
        assert (client.step([x]), client.t) == (-0.25 * x, t)
        assert seen[-1].get("u_applied") == ([0] if x < 0 else None)  # the plant never had the lost reply
        assert x > 0 or seen[-1]["reference"] == [0]


def test_a_dead_server_raises_rather_than_hangs():
    with link({}) as (endpoint, _):
        client = Client(endpoint, config=PLANT, timeout=60)
    client._connection._timeout = 0.3
    with client, pytest.raises(ServerTimeout, match=endpoint):
        client.step([0, 0])
    assert client.t == 0
    with pytest.raises(ServerTimeout):
        Client(endpoint, timeout=0.1)


@pytest.mark.parametrize("slow", ["open", 1])
def test_a_design_or_a_fit_outlasts_the_timeout_while_the_server_answers_pings(monkeypatch, slow):
    """The client's clock all but stands, and jumps by most of the timeout with each pong meanwhile."""
    pongs, receive = [], Connection._receive

    class Slow(dict):
        is_working = False

        def pop(self, kind, default):
            if kind == slow:
                self.is_working = len(pongs) < 4
                return "lose request" if self.is_working else None

    faults = Slow()

    def receive_and_count(connection):
        tag, reply = receive(connection)
        if faults.is_working and reply["type"] == "pong":
            pongs.append(reply)
        return tag, reply

    monkeypatch.setattr(Connection, "_receive", receive_and_count)
    monkeypatch.setattr("controller_client.connection.clock", lambda: time.monotonic() / 1000 + 0.15 * len(pongs))
    with link(faults) as (endpoint, _), Client(endpoint, config=BLIND, timeout=0.2) as client:
        client.step([0])
        client.step([0])
    assert (client.status, len(pongs) >= 4) == ("identifying", True)


def test_a_miss_gives_ks_input_and_the_server_learns_what_was_applied():
    def step(x):
        with nullcontext() if client.t == 30 else unhurried():
            return client.step(x)

    with (
        link({30: "delay reply"}) as (endpoint, _),
        Client(endpoint, config=PLANT, deadline_us=1000, timeout=60) as client,
    ):
        trajectory = run(step, 33)
        assert trajectory.u[30] == pytest.approx(-client.K @ trajectory.x[30])
        assert (client.misses, client.status) == (1, "ok")
        assert client.history()["noise"][-3:] == pytest.approx(waves(33)[-4:-1])


@pytest.mark.parametrize(
    ("fallback", "expected"), [("gain", [3.5, 4.0, 2.5]), ("hold", [2.0, 2.0, 2.0]), ("raise", [2.0, 2.0, 2.0])]
)
def test_a_fallback_keeps_the_limits_and_is_reported_and_too_many_raise(fallback, expected):
    config = LIMITED | {"cost_mode": "streamed"}
    cost = {"kind": "quadratic", "R": [[3.0]]}
    with (
        link(dict.fromkeys(range(4), "lose request")) as (endpoint, seen),
        Client(endpoint, config=config, deadline_us=300, fallback=fallback, max_misses=4, timeout=60) as client,
    ):
        for x, u in zip([[-50, 0], [-50, 0], [50, 0]], expected, strict=True):
            if fallback == "raise":
                with pytest.raises(DeadlineMissed):
                    client.step(x, cost=cost if client.t == 1 else None)
            else:
                assert client.step(x, cost=cost if client.t == 1 else None).tolist() == [u]
        with pytest.raises(ServerTimeout, match="4 steps in a row"):
            client.step([1, 0])
        client.stats()
    steps = [message for message in seen if message["type"] == "step"]
    assert [step["u_applied"] for step in steps[1:]] == [[u] for u in expected]
    assert [step.get("cost") for step in steps] == [None, cost, cost, cost]


def test_a_lost_loop_is_opened_anew_without_waiting_past_the_deadline():
    with (
        link({1: "forget loop"}) as (endpoint, _),
        Client(endpoint, config=PLANT, deadline_us=60e6, timeout=60) as client,
    ):
        client.step([1, 0])
        with pytest.warns(RuntimeWarning, match="starts anew"):
            assert client.step([1, 0]) == pytest.approx(-client.K @ np.array([1, 0]))
        assert client.status == "missed"
        client.step([1, 0])
        assert client.status == "gap"
