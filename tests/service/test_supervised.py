"""References, restarts, lost measurements and the supervisor's findings, through a real server and its journal."""

import socket
import struct

import numpy as np
import pytest

from controller_client import Client
from controller_service import Controller
from controller_service.cli.main import main
from tests.control.test_supervisor import HELD, SERVO, START, run
from tests.servers import events, eventually, scrape, serving

CONFIG = SERVO | {"plant": SERVO["plant"] | {"missing": "predict", "x_op": [0.0, 0.0], "input_delay": 0}}


def script():
    """Each step's x and reference, and whether it begins an episode."""
    for t, x in enumerate(run(SERVO, HELD, steps=START + 100).x):
        reference = [np.sin(t / 20), 0.0] if t >= START + 70 or 100 <= t < 300 else [0.0, 0.0] if t == 300 else None
        yield np.where([t % 97 == 50, False], np.nan, x), reference, t in (40, START + 80)


def expected():
    controller = Controller(CONFIG)
    for x, reference, restarts in script():
        if restarts:
            controller.restart()
        yield x, reference, restarts, controller.step(x, reference=reference), controller.status


@pytest.fixture(scope="module")
def steps():
    found = list(expected())
    assert {"ok", "predicted", "no_effect"} <= {status for *_, status in found}
    return found


def test_a_killed_server_goes_on_with_the_same_bits_and_its_journal_tells_all(steps, tmp_path, capsys):
    state, t = tmp_path / "state", 0
    for stop in (40, 200, START + 75, len(steps)):
        options = ("--state-dir", state, "--log-format", "json", *["--metrics", 0] * (stop == START + 75))
        with serving(*options) as server, Client(server.endpoint, "rig", CONFIG, timeout=120) as client:
            for x, reference, restarts, u, status in steps[t:stop]:
                if restarts:
                    client.restart()
                assert (client.step(x, reference=reference), client.status) == (u, status)
            if stop == START + 75:
                page = scrape(server.endpoints[-1])
                assert 'controller_loop_aside{cause="no_effect",loop="rig"} 1.0' in page
                assert main(["watch", server.endpoint, "--once"]) == 0
                assert "input 'volts' lost its effect" in capsys.readouterr().out
                said = eventually(lambda: [event for event in events(server) if event.get("cause") == "no_effect"])
                assert (said[0]["event"], "volts" in said[0]["message"]) == ("learning_aside", True)
            t, cost = stop, client.stats()["cost"]
            server.kill()
    assert main(["replay", str(state)]) == 0
    assert main(["export", str(state), str(tmp_path / "run.npz")]) == 0
    recorded = np.load(tmp_path / "run.npz")
    assert recorded["status"].tolist() == [status for *_, status in steps]
    np.testing.assert_array_equal(recorded["reference"][[99, 150, 400], 0], [np.nan, np.sin(7.5), 0])
    assert np.isnan(recorded["w"][[39, 49, 50], 0]).all()
    assert np.nansum(recorded["cost"]) == pytest.approx(cost, rel=0.02)
    assert main(["report", str(state), "-o", str(tmp_path / "run.html")]) == 0
    assert "was not following its model" in (tmp_path / "run.html").read_text()
    (tmp_path / "other.json").write_text('{"learner": {"kind": "none"}}')
    assert main(["replay", str(state), "--config", str(tmp_path / "other.json")]) == 0


@pytest.mark.parametrize("order", "<>")
def test_the_second_datagram_carries_them_too(steps, order):
    codes = {"ok": 0, "jump": 5, "stuck": 6, "no_effect": 7, "saturated": 8, "fallback": 3, "predicted": 10}
    with (
        serving("--udp", 0) as server,
        Client(server.endpoint, "udp", CONFIG, timeout=120),
        socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as rig,
    ):
        rig.settimeout(120)
        rig.connect(("127.0.0.1", int(server.endpoints[1].rpartition(":")[2])))
        for t, (x, reference, restarts, u, status) in enumerate(steps):
            for _ in range(1 + restarts):  # sent again, it must not restart again
                rig.send(struct.pack(f"{order}7d", 2, t, restarts, *x, *(reference or [np.nan] * 2)))
                assert struct.unpack(f"{order}4d", rig.recv(100)) == (2, t, codes[status], u[0])


def test_the_fallback_follows_the_reference_and_holds_through_a_lost_measurement():
    config = {"plant": CONFIG["plant"] | {"x_op": [1, 0], "u_op": [2], "A": [[0.9, 0.02], [0, 0.97]]}}
    alone = Controller(config | {"learner": {"kind": "none"}})
    with serving() as server, Client(server.endpoint, "rig", config, timeout=120, deadline_us=2e5) as client:
        server.kill()
        for x, reference in (([1, 1], None), ([1, 0], [1.5, 2.5]), ([2, 1], None)):
            u = client.step(x, reference=reference)
            assert (u, client.status) == (pytest.approx(alone.step(x, reference=reference)), "missed")
        assert client.step([np.nan, 0]) == u
