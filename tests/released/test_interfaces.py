"""Programs written against 0.1.0: every Python name, request and datagram, as that release offered them."""

import json
import socket
import struct

import control
import numpy as np
import pytest

from controller_client import Client, Connection, DeadlineMissed, ServerTimeout, ServiceError
from controller_service import Controller, InputError
from controller_service.tools.iosystem import io_system
from tests.servers import Wire, serving

CONFIG = {"plant": {"A": [[0.5]], "B": [[1.0]], "dt": 0.1}, "K": [[0.25]], "cost_mode": "streamed"}
STATISTICS = """steps gaps lost_steps stale_steps learned_steps skipped_steps fallbacks cost k_alone_cost recent_cost
recent_k_alone_cost trust disturbance_rms disturbance_kurtosis frozen learner warnings"""
SERVED = """loop t n_x n_u status budget_us memory_bytes repeats refused takeovers latency_us stages_us
recent_latency_us rate_hz scheduling misses longest_miss_run idle_s silent journal udp"""
OPENED = "loop t n_x n_u K resumed cost_mode budget_us u points fallback warnings"


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    (path := tmp_path_factory.mktemp("config") / "plant.json").write_text(json.dumps(CONFIG))
    with serving(path, "--udp", "0") as forked:
        yield forked


def use(controller):
    """What `Controller` and `Client` share."""
    assert controller.step(x=[2.0], cost=None, u_applied=None, t=0).tolist() == [-0.5]
    state = controller.save_state()
    assert controller.step([4.0], cost={"kind": "quadratic", "Q": [[2.0]]}, u_applied=[1.0]).tolist() == [-1.0]
    assert (controller.t, controller.status, controller.K.tolist()) == (2, "ok", [[0.25]])
    history = controller.history(count=1)
    assert (history["noise"].tolist(), set(history)) == ([[2.0]], {"t", "noise", "policies", "F", "f"})
    controller.load_policy(policy=controller.save_policy())
    controller.freeze(frozen=True)
    assert controller.stats()["frozen"] is True
    assert controller.stats().keys() >= set(STATISTICS.split())
    controller.reset_policy()
    controller.restore_state(state=state)
    assert (controller.t, controller.step([0.0], t=5).tolist(), controller.status) == (1, [0.0], "gap")


def test_controller():
    use(controller := Controller(config=CONFIG, oracle=None))
    with pytest.raises(InputError, match="step 0 is past"):
        controller.step([0.0], t=0)
    assert issubclass(InputError, ValueError)


def test_client(server):
    keys = {"timeout": 120, "server_key": None, "client_key": None}
    late = {"deadline_us": None, "fallback": "gain", "max_misses": 100}
    with Client(endpoint=server.endpoint, loop="client", config=CONFIG, oracle=None, **keys, **late) as client:
        use(client)
        client.step([0.0], None, [0.0], 6)
        client.reveal(cost={"R": 2})
        assert (client.loop, client.n_x, client.n_u, client.resumed) == ("client", 1, 1, False)
        assert (client.misses, client.warnings) == (0, [])
        client.close_loop()
    with Connection(endpoint=server.endpoint, **keys) as connection, pytest.raises(ServiceError) as refusal:
        connection.request(message={"type": "stats", "loop": "client"})
    assert refusal.value.code == "unknown_loop"
    assert issubclass(ServerTimeout, TimeoutError)
    assert issubclass(DeadlineMissed, TimeoutError)


def test_io_system():
    system = io_system(controller=Controller(CONFIG), dt=0.1, inputs=["x"], outputs=["u"], name="controller")
    response = control.input_output_response(system, np.array([0, 0.1]), [2.0, 4.0])
    assert np.ravel(response.outputs).tolist() == [-0.5, -1.0]


def test_requests(server):
    with Wire(server.endpoint) as wire:

        def ask(kind, reply_type, keys, **fields):
            reply = wire.ask(type=kind, **({} if kind in ("ping", "list") else {"loop": "wire"}), **fields)
            assert (reply["type"], set(keys.split()) - reply.keys()) == (reply_type, set()), reply
            return reply

        assert ask("ping", "pong", "version")["version"] == 1
        law = ask("open", "opened", OPENED, version=1, config=CONFIG)["fallback"]
        assert [law[key] for key in ("gain", "offset", "u_min", "du_max")] == [[[0.25]], [0], [-np.inf], [np.inf]]
        ask("step", "control", "t u status", t=0, x=[2], client=7, evaluations=None)
        ask("cost", "ack", "t", t=0, cost={"R": 2})
        assert ask("step", "control", "", t=1, x=[4], client=7, cost={"R": 2}, u_applied=[1])["u"] == [-1]
        ask("stats", "stats", f"{STATISTICS} {SERVED}")
        ask("history", "history", "t noise policies F f", count=2)
        ask("load_policy", "ack", "t", policy=ask("save_policy", "policy", "policy")["policy"])
        ask("freeze", "ack", "t", frozen=False)
        ask("reset_policy", "ack", "t")
        ask("restore_state", "ack", "t", state=ask("save_state", "state", "t state")["state"])
        figures = ask("list", "loops", "loops server")["server"]
        assert figures.keys() >= {"uptime_s", "pid", "memory_bytes", "requests_refused", "replies_dropped"}
        ask("close", "closed", "")
        ask("close", "error", "code message")


def test_datagrams(server):
    exchanges = [("<", [1, 0, 2], [1, 0, 0, -0.5]), (">", [1, 1, 4, 1], [1, 1, 0, -1]), ("<", [1, 5, 8], [1, 5, 1, -2])]
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as rig:
        rig.settimeout(120)
        rig.connect(("127.0.0.1", int(server.endpoints[1].rpartition(":")[2])))
        for order, request, reply in exchanges:
            rig.send(struct.pack(f"{order}{len(request)}d", *request))
            assert rig.recv(100) == struct.pack(f"{order}4d", *reply)
