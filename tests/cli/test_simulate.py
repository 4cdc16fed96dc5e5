import re
from pathlib import Path

import control
import numpy as np
import pytest

from controller_client import Connection
from tests.servers import server  # noqa: F401

A, B = np.array([[1, 0.1], [0, 1]]), np.array([[0.005], [0.1]])
LQR_GAIN = control.dlqr(A, B, np.eye(2), 1)[0]
SIGNALS = np.random.default_rng(0).normal(1, 1, size=(200, 2))
FIRST, SECOND = SIGNALS[:, :1], SIGNALS[:, 1:]


def cost_under(K, w):
    x, total = np.zeros(2), 0.0
    for row in w:
        u = -K @ x
        total += x @ x + u @ u
        x = A @ x + B @ u + row
    return total


@pytest.fixture
def recording(cli):
    np.savetxt("w.csv", SIGNALS, delimiter=",", header="a,b", comments="")
    return "w.csv"


@pytest.mark.parametrize(
    ("names", "options", "w"),
    [
        (["p", "v"], "", SIGNALS),
        (["p", "v"], "--steps 50 --scale -2", -2 * SIGNALS[:50]),
        (["p", "v"], "--center", SIGNALS - SIGNALS.mean(axis=0)),
        (["p", "v"], "--states v,1", SIGNALS[:, ::-1]),
        (["p", "v (m/s)"], "--columns a --states v", FIRST * [0, 1]),
        (["p", "v"], "--columns 2 --through-inputs", SECOND @ B.T),
        (["p", "v"], "--columns b --inputs u1", SECOND @ B.T),
        (["B (m)", "A"], "", SIGNALS[:, ::-1]),
        (["b", "a"], "--columns 1,2", SIGNALS),
    ],
)
def test_a_recording_acts_where_the_options_say(cli, config, recording, names, options, w):
    path = config({"state_names": names})
    result = cli("simulate", path, "--disturbance", recording, "--json", *options.split()).json
    assert result["steps"] == len(w)
    assert result["lqr_cost"] == pytest.approx(cost_under(LQR_GAIN, w), rel=1e-9)


def test_lqr_is_not_the_configs_own_gain_and_costs_are_of_deviations(cli, config, recording):
    path = config({"x_op": [5, -3], "u_op": [2]}, K=[[3, 4]], learner={"kind": "none"})
    result = cli("simulate", path, "--disturbance", recording, "--json").json
    assert result["cost"] == result["k_alone_cost"] == pytest.approx(cost_under(np.array([[3, 4]]), SIGNALS), rel=1e-9)
    assert result["lqr_cost"] == pytest.approx(cost_under(LQR_GAIN, SIGNALS), rel=1e-9)


def test_a_server_gives_the_same_cost_and_is_left_clean(cli, config, server):  # noqa: F811
    words = ("simulate", config({"input_delay": 2}), "--steps", 1500, "--json")
    local, remote = cli(*words).json, cli(*words, "--server", server.endpoint).json
    assert remote["cost"] == pytest.approx(local["cost"], rel=1e-12)
    assert local["cost"] < local["lqr_cost"]
    with Connection(server.endpoint) as connection:
        assert not [name for name in connection.request({"type": "list"})["loops"] if name.startswith("simulate")]


def test_divergence_is_reported(cli, config):
    result = cli("simulate", config({"A": [[2, 1], [0, 2]], "u_min": [-0.1], "u_max": [0.1]}), "--json")
    assert result.status == 1
    assert '"cost": null' in result.out
    assert "actuator limits" in result.err


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--disturbance w.csv --columns a", "1 column(s) (a), but the plant has 2 state(s)"),
        ("--disturbance w.csv --through-inputs", "1 input(s)"),
        ("--disturbance w.csv --states 1", "for 1 place(s)"),
        ("--disturbance w.csv --steps 201", "has 200 rows"),
        ("--disturbance w.csv --seed 0", "--seed is for a generated"),
        ("--columns a", "--disturbance names none"),
        ("--states 0", "from 1 (x1), 2 (x2)"),
        ("--states 1,x1", "twice"),
        ("--noise pink", "choose from gaussian"),
        ("--correlation 1", "between -1 and 1"),
        ("--scale 1e308", "overflows"),
        ("--server nonsense", "nonsense"),
    ],
)
def test_mistakes(cli, config, recording, options, message):
    result = cli("simulate", config(), *options.split())
    assert result.status != 0
    assert message in result.err


def test_a_logger_file_drives_a_public_plant(cli, shared_data):
    plant, wind = shared_data / "plants/crazyflie_100hz.json", shared_data / "files/campbell_toa5_wind.dat"
    result = cli("simulate", plant, "--disturbance", wind, "--columns", "Ux,Uy,Uz", "--through-inputs", "--json")
    assert result.json["steps"] == 296
    assert "skipped lines 1, 3, 4" in result.err


def test_the_demo_beats_its_pid_and_saves_its_plot(cli):
    result = cli("demo", "--steps", 3000)
    assert (result.status, result.err) == (0, "")
    assert float(re.search(r"\((\S+) of PID's\)", result.out)[1]) < 0.9
    assert "p99" in result.out
    assert Path("demo.png").read_bytes().startswith(b"\x89PNG")
