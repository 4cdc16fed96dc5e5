"""A real server, through real sockets."""

import itertools
import json
import signal
import subprocess
import sys
from functools import partial

import msgpack
import numpy as np
import pytest
import zmq

from controller_client import Client, Connection, ServiceError
from controller_service import Controller
from controller_service.errors import InputError
from controller_service.protocol import limits
from controller_service.service.launch import launch
from controller_service.tools.runner import Plant, run_closed_loop
from fuzz.direct import Direct
from tests.conftest import ROOT
from tests.server_hooks import hold_designer_until
from tests.servers import PLANT, Wire, eventually, server, serving  # noqa: F401
from tests.service.plants import cost_of, in_process, run

GOLDEN = ["convex", "more_inputs_than_states", "scalar", "streamed_costs", "strongly_convex"]


@pytest.fixture
def wire(server):  # noqa: F811
    with Wire(server.endpoint) as connected:
        yield connected


@pytest.fixture
def endpoint(server):  # noqa: F811
    return server.endpoint


@pytest.mark.parametrize(("name", "early"), [*((name, False) for name in GOLDEN), ("streamed_costs", True)])
def test_golden_inputs_come_over_the_wire(endpoint, name, early):
    golden = json.loads((ROOT / "tests" / "golden" / f"{name}.json").read_text())
    costs = golden.get("costs")
    with Client(endpoint, f"{name} {early}", golden["config"]) as client:

        def step(x):
            u = client.step(x, cost=costs[client.t - 1] if costs and client.t and not early else None)
            if early:
                client.reveal(costs[client.t - 1])
            return u

        plant = Plant(*(np.array(golden["config"]["plant"][key]) for key in "AB"))
        u = run_closed_loop(plant, step, np.array(golden["w"])).u
    assert abs(u - golden["u"]).max() <= 1e-8 * np.abs(golden["u"]).max()


def test_req_sockets_and_long_envelopes_are_answered(endpoint, wire):
    for options in ({}, {"req_correlate": 1, "req_relaxed": 1}):
        with Wire(endpoint, zmq.REQ, **options) as req:
            t = req.ask(type="open", version=1, loop="req", config=PLANT)["t"]
            assert req.ask(type="step", loop="req", t=t, x=[1, 0])["t"] == t
            assert req.ask(type="nonsense")["type"] == "error"
    envelope = [b"a", b"", b"c" * 300]
    wire.socket.send_multipart([*envelope, msgpack.packb({"type": "step", "loop": "req", "t": 2, "x": [1, 0]})])
    *returned, reply = wire.socket.recv_multipart()
    assert (returned, msgpack.unpackb(reply)["t"]) == (envelope, 2)


def test_steps_sent_straight_after_open_wait_for_it(wire):
    expected = in_process(50)
    wire.send({"type": "open", "version": 1, "loop": "eager", "config": PLANT})
    for t, x in enumerate(expected.x.tolist()):
        wire.send({"type": "step", "loop": "eager", "t": t, "x": x})
    wire.send({"type": "close", "loop": "eager"})
    assert wire.receive()["type"] == "opened"
    assert [wire.receive()["u"] for _ in expected.u] == expected.u.tolist()
    assert wire.receive() == {"type": "closed"}


def test_a_client_may_reconnect_at_every_step_and_repeat_itself(endpoint):
    def step(x):
        with Wire(endpoint) as wire:
            t = wire.ask(type="open", version=1, loop="restless", config=PLANT)["t"]
            first, again = (wire.ask(type="step", loop="restless", t=t, x=x.tolist()) for _ in range(2))
            assert first == again
            if t:
                assert wire.ask(type="step", loop="restless", t=t - 1, x=[9, 9])["code"] == "step_order"
            return first["u"]

    assert (run(step, 60).u == in_process(60).u).all()


def test_under_loss_in_bursts_the_loop_still_beats_k_alone(endpoint):
    config = {"plant": {"A": [[0.9, 0.1], [0, 0.8]], "B": [[1, 0], [0, 1]]}}
    steps, chance = 4000, np.random.default_rng(1)
    lost = set(np.flatnonzero(chance.random(steps) < 0.005).tolist()) | {*range(1000, 1020), *range(3000, 3020)}
    lost -= {0, steps - 1}
    costs = {}
    for kind in ("auto", "none"):
        with Client(endpoint, f"lossy {kind}", config | {"learner": {"kind": kind}}) as client:
            counter, held = itertools.count(), []

            def step(x, client=client, counter=counter, held=held):
                if (t := next(counter)) not in lost:
                    held[:] = client.step(x, t=t)
                    assert (client.status == "gap") == (t - 1 in lost)
                return held

            costs[kind] = cost_of(run(step, steps, config))
            assert client.stats()["lost_steps"] == len(lost)
    assert costs["auto"] < 0.9 * costs["none"]


def test_a_client_that_never_reads_delays_nobody(endpoint, wire):
    before = wire.ask(type="list")["server"]["replies_dropped"]
    with Wire(endpoint, rcvhwm=1, rcvbuf=4096) as deaf, Client(endpoint, "neighbour", PLANT) as neighbour:
        deaf.ask(type="open", version=1, loop="deaf", config=PLANT)
        for t in range(3000):  # the envelopes fill the kernel's buffers
            deaf.socket.send_multipart(
                [bytes(8000), msgpack.packb({"type": "step", "loop": "deaf", "t": t, "x": [1, 0]})]
            )
        assert (run(neighbour.step, 100).u == in_process(100).u).all()
        eventually(lambda: wire.ask(type="stats", loop="deaf")["steps"] == 3000)
    assert wire.ask(type="list")["server"]["replies_dropped"] > before


PADDING = [[0.5] * 100] * 30


@pytest.mark.parametrize(
    ("message", "code"),
    [
        (b"", "malformed"),
        (bytes(20_000), "malformed"),
        (bytes(limits.MESSAGE_BYTES + 1), "limit"),
        (msgpack.packb({"type": "step", "loop": "sturdy", "t": 0, "x": PADDING})[:-5], "malformed"),
        ({"type": "step", "loop": "sturdy", "t": 0, "x": [0.5] * 3000}, "invalid"),
        ({"type": "step", "loop": "absent", "t": 0, "x": PADDING}, "unknown_loop"),
        ({"type": "step", "loop": ["sturdy"], "t": 0, "x": [1, 0]}, "invalid"),
        ({"type": "step", "loop": 5, "t": 0, "x": PADDING}, "invalid"),
        ({"x": PADDING}, "invalid"),
        ({"type": "close", "loop": "sturdy", "x": PADDING}, "limit"),
        ({"type": "open", "version": 1, "loop": "n" * 20_000}, "limit"),
        ({"type": "open", "version": 1, "loop": "new"}, "invalid"),
        ({"type": "open", "version": 2, "loop": "new", "config": {"K": PADDING}}, "version"),
        ({"type": "open", "version": 1, "loop": "new", "config": {"plant": {"A": PADDING, "B": 1}}}, "invalid"),
        ({"type": "open", "version": 1, "loop": "new", "config": {"plant": {"A": 2, "B": 0}}}, "invalid"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_request_gets_one_error_and_changes_nothing(wire, message, code):
    wire.ask(type="open", version=1, loop="sturdy", config=PLANT)
    wire.send(message)
    assert wire.receive()["code"] == code
    assert wire.ask(type="stats", loop="sturdy")["t"] == 0
    assert "new" not in wire.ask(type="list")["loops"]


def test_a_large_plant_is_designed_aside_and_behaves_as_in_process(tmp_path):
    chance = np.random.default_rng(2)
    plant = {"A": (0.1 * chance.standard_normal((50, 50))).tolist(), "B": chance.standard_normal((50, 45)).tolist()}
    config = {"plant": plant, "cost_mode": "streamed"}
    cost = {"kind": "quadratic", "Q": (2 * np.eye(50)).tolist()}
    twin, gate = Controller(config), tmp_path / "gate"
    with serving(first=partial(hold_designer_until, gate)) as own, Wire(own.endpoint) as wire:
        wire.ask(type="open", version=1, loop="small", config=PLANT)
        wire.send({"config": config, "type": "open", "version": 1, "loop": "large"})
        assert wire.ask(type="step", loop="small", t=0, x=[1, 0])["type"] == "control"  # it overtakes the design
        gate.touch()
        assert wire.receive()["n_x"] == 50
        with Client(own.endpoint, "large", config, timeout=120) as client:
            assert client.resumed
            over_wire = run(lambda x: client.step(x, cost=cost if client.t else None), 20, config)
        with pytest.raises(ServiceError, match="another config"):
            Client(own.endpoint, "large", {"plant": plant})
    expected = run(lambda x: twin.step(x, cost=cost if twin.t else None), 20, config)
    np.testing.assert_allclose(over_wire.u, expected.u, rtol=0, atol=1e-8 * abs(expected.u).max())


def test_a_server_with_options(tmp_path):
    config, ipc = tmp_path / "plant.json", f"ipc://{tmp_path}/s"
    config.write_text(json.dumps(PLANT))
    options = (config, "--bind", ipc, "--max-loops", 2, "--max-memory-mb", 20, "--watchdog", 0.3, "--busy-poll")
    with launch(*options) as own, Client(ipc, "a\n\x1b[2J/../é") as client, Connection(own.endpoint) as other:
        assert (run(client.step, 30).u == in_process(30).u).all()

        eventually(lambda: client.stats()["silent"])
        assert "no step" in client.stats()["warnings"][-1]
        client.restart()
        client.step([0, 0])
        assert client.status == "ok"
        eventually(lambda: "plant_silent" in own.log_text())
        assert "\x1b" not in own.log_text()

        greedy = PLANT | {"learner": {"kind": "paper", "horizon": 100, "memory": 2000}}
        with pytest.raises(ServiceError, match="--max-memory-mb"):
            Client(ipc, "greedy", greedy)
        other.request({"type": "open", "version": 1, "loop": "b"})
        with pytest.raises(ServiceError, match="--max-loops"):
            Client(ipc, "c")
        other.request({"type": "close", "loop": "b"})
        other.request({"type": "open", "version": 1, "loop": "c"})

        with pytest.raises(InputError, match="another server is listening"), launch(bind=ipc):
            pass
        own.process.send_signal(signal.SIGINT)
        assert own.process.wait(60) == 0
        assert "Traceback" not in own.log_text()
    assert list(tmp_path.iterdir()) == [config]


def test_a_plant_is_silent_again_even_if_no_housekeeping_saw_it_come_back():
    with Direct(PLANT) as direct:
        direct.handle(msgpack.packb({"type": "open", "version": 1, "loop": "rig"}))
        for t in range(2):
            direct.handle(msgpack.packb({"type": "step", "loop": "rig", "t": t, "x": [1, 0]}))
            live = direct.loops["rig"]
            assert not live.statistics()["silent"]
            live.arrived -= 3600 * 10**9
            direct.scheduler.keep_house(watchdog_s=1)
            assert live.statistics()["silent"]


def test_a_mistake_in_config_stops_the_start(tmp_path):
    (config := tmp_path / "plant.json").write_text(json.dumps({"plant": {"A": 2, "B": 0}}))
    command = [sys.executable, "-m", "controller_service", "serve", config, "--bind", "tcp://127.0.0.1:*"]
    result = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert (result.returncode, result.stdout) == (1, "")
    assert result.stderr.startswith("error: plant: cannot be stabilised")


def large_open(name):
    plant = {"A": (0.5 * np.eye(50)).tolist(), "B": np.eye(50, 10).tolist()}
    return {"type": "open", "version": 1, "loop": name, "config": {"plant": plant, "learner": {"kind": "none"}}}


def test_a_repeated_open_does_not_bring_a_closed_loop_back():
    with serving() as own, Wire(own.endpoint) as wire:
        for request in [large_open("rig")] * 3 + [{"type": "close", "loop": "rig"}]:
            wire.send(request)
        assert [wire.receive()["type"] for _ in range(4)] == ["opened"] * 3 + ["closed"]
        assert not wire.ask(type="list")["loops"]


def test_an_open_that_a_stop_cuts_short_is_left_for_the_next_server():
    with serving() as own, Wire(own.endpoint) as wire:
        wire.send(large_open("rig"))
        wire.ask(type="ping")
        assert own.stop() == 0
        assert "ended early" not in own.log_text()
