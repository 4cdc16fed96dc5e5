"""The commands on loops with outputs or a base, against a plant and a PI that are written out here."""

import json
import re
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import control
import numpy as np
import pytest

from controller_service.service.journal import Store
from tests.conftest import ROOT
from tests.durable.bench import new_loop

# Unstable, so that nothing can be recovered by running the model in open loop.
A, B, C, D = np.array([[1.02, 0.1], [0, 0.5]]), np.array([[0.1], [1]]), np.array([[1.0, 0.2]]), np.array([[0.05]])
Y_OP, U_OP, DT = 20.0, 3.0, 0.1
MATRICES = {"A": A.tolist(), "B": B.tolist(), "C": C.tolist(), "D": D.tolist()}
PLANT = MATRICES | {"dt": DT, "y_op": [Y_OP], "u_op": [U_OP], "input_delay": 1}
PI = {"kind": "pid", "kp": 0.4, "ki": 0.2}
CONFIG = {"plant": PLANT, "base": PI, "cost": {"Q_y": 4, "R": 0.5}}
LOAD = 1 + np.sin(0.3 * np.arange(600)) + 0.1 * np.random.default_rng(0).normal(size=600)


def pi(kp, ki):
    errors = []

    def step(y):
        errors.append(Y_OP - y)
        return U_OP + kp * errors[-1] + ki * DT * (sum(errors) - errors[-1] / 2)

    return step


def literal(step, on_inputs=LOAD, on_outputs=0 * LOAD):
    """y and u in deviations, and the states."""
    x, acted, waiting, rows = np.zeros(2), 0.0, 0.0, []
    for load, offset in zip(on_inputs, on_outputs, strict=True):
        y = C[0] @ x + D[0, 0] * acted + offset
        rows.append((y, u := step(y + Y_OP) - U_OP, *x))
        acted, waiting = waiting + load, u
        x = A @ x + B[:, 0] * acted
    return np.array(rows).T


def cost(run):
    return 4 * run[0] @ run[0] + 0.5 * run[1] @ run[1]


def written(config, name="c.json"):
    Path(name).write_text(json.dumps(config))
    np.savetxt("load.csv", LOAD)
    return name


def record(config, lost=(), load=LOAD):
    with closing(Store(Path("state"), 64)) as store:
        journal = store.create("rig", loop := new_loop(config))

        def step(y):
            loop.x[:] = np.nan if (t := loop.t) in lost else y
            journal.step(t, loop.respond(t), True, None, None, None)
            journal.answered(1000)
            loop.prepare()
            return loop.u[0]

        return literal(step, load)


def test_simulate_compares_with_the_pid_alone(cli):
    words = ("simulate", written(CONFIG), "--disturbance", "load.csv")
    result = cli(*words, "--json").json
    assert result["baseline"] == "PID"
    assert result["lqr_cost"] == result["k_alone_cost"] == pytest.approx(cost(literal(pi(0.4, 0.2))))
    assert result["ratio"] < 0.7
    assert "of PID's" in cli(*words).out
    on_outputs = cli(*words, "--outputs", "y1", "--json").json
    assert on_outputs["lqr_cost"] == pytest.approx(cost(literal(pi(0.4, 0.2), 0 * LOAD, LOAD)))


def test_a_cost_on_the_models_states_is_on_the_true_ones(cli):
    config = CONFIG | {"cost": {"Q_y": 4, "R": 0.5, "Q": [0, 7]}}
    result, run = cli("simulate", written(config), "--disturbance", "load.csv", "--json").json, literal(pi(0.4, 0.2))
    assert result["lqr_cost"] == pytest.approx(cost(run) + 7 * run[3] @ run[3])


@pytest.mark.parametrize(("keys", "words"), [({"noise": {"V": 0.04}}, ()), ({}, ("--sensor-noise", 0.2))])
def test_sensor_noise_reaches_the_controller_but_not_the_cost(cli, keys, words):
    # Under u = -0.5 (y + v) and y' = u, y has the variance V / 3.
    loop = {"plant": {"num": [1], "den": [1, 0]}, "base": {"D": 0.5}, "cost": {"R": 0}, "learner": {"kind": "none"}}
    result = cli("simulate", written(loop | keys), "--scale", 0, *words, "--json").json
    assert result["baseline"] == "base"
    assert result["cost"] == result["lqr_cost"] == pytest.approx(10_000 * 0.04 / 3, rel=0.06)


def test_check_gives_the_poles_under_the_base(cli):
    z = control.tf([1, 0], [1], DT)
    plant = (control.tf(control.ss(A, B, C, 0, DT)) + D[0, 0] / z) / z
    poles = control.feedback(plant * (0.4 + 0.2 * DT / 2 * (z + 1) / (z - 1))).poles()
    facts = cli("check", written(CONFIG), "--json").json
    assert (facts["n_x"], facts["n_y"], facts["spectral_radius"]) == (2, 1, pytest.approx(abs(poles).max()))
    assert f"{abs(poles).max():.6g}" in cli("check", "c.json").out
    assert "LQG" in cli("check", written({"plant": PLANT})).out


@pytest.mark.parametrize(
    ("config", "name"),
    [
        (CONFIG, "PID"),
        ({"plant": PLANT, "cost": {"Q": 1}}, "LQG"),
        ({"plant": {"A": MATRICES["A"], "B": MATRICES["B"], "dt": DT}, "base": PI}, "PID"),
    ],
)
def test_a_report_names_the_base_and_profile_runs(cli, config, name):
    assert cli("report", written(config), "--steps", 300, "--sensor-noise", 0.01).status == 0
    page = Path("report.html").read_text(encoding="utf-8")
    assert f"under {name}" in page
    assert not re.search(r"(than|under|over|of) LQR", page)
    (run,) = cli("profile", "c.json", "--rate", 500, "--duration", 0.1, "--json").json["runs"]
    assert run["steps"] == 50


def test_mistakes(cli):
    assert "needs the whole state" in cli("simulate", written(CONFIG), "--regret").err
    assert "2 numbers for 1 output" in cli("simulate", "c.json", "--sensor-noise", "1,2").err
    assert "measures its state" in cli("simulate", written({"plant": {"A": 0, "B": 1}}), "--outputs", 1).err
    study = {"config": CONFIG, "seeds": 1, "horizons": [9], "noises": {"n": {"kind": "gaussian"}}}
    assert "needs the whole state" in cli("study", written(study | {"learners": {"a": {"kind": "auto"}}})).err


def test_replay_finds_what_another_controller_would_have_cost(cli):
    run = record(CONFIG)
    assert cli("replay", "state", "--json").json["verified"]
    other = {"base": PI | {"kp": 0.6}, "learner": {"kind": "none"}}
    trial = cli("replay", "state", "--config", written(other), "--json").json
    assert (trial["steps"], trial["baseline"]) == (599, "PID")
    truths = [cost(each[:, :-1]) for each in (run, literal(pi(0.6, 0.2)), literal(pi(0.4, 0.2)))]
    assert [trial["recorded_cost"], trial["cost"], trial["lqr_cost"]] == pytest.approx(truths)
    again = cli("replay", "state", "--config", written(CONFIG), "--json").json
    assert again["cost"] == pytest.approx(truths[0], rel=1e-4)


def test_a_journal_exports_and_reports_its_outputs(cli):
    y, u, *_ = run = record(CONFIG)
    cli("export", "state", "run.npz")
    with np.load("run.npz") as saved:
        np.testing.assert_allclose(saved["x"][:, 0], y + Y_OP)
        np.testing.assert_allclose(saved["cost"], 4 * y**2 + 0.5 * u**2, atol=1e-9)
        np.testing.assert_array_equal(saved["C"], C)
        w = saved["w"]
    cli("export", "state", "part.csv", "--first", 300)
    part = np.genfromtxt("part.csv", delimiter=",", names=True)
    assert part.dtype.names[5:] == ("x_1", "u_1", "u_applied_1", "w_1")
    np.testing.assert_allclose(part["w_1"], w[300:, 0])
    assert cli("report", "state").status == 0
    page = Path("report.html").read_text(encoding="utf-8")
    assert f"{1 - cost(run) / cost(literal(pi(0.4, 0.2))):.1%} less than PID" in page


def test_the_innovation_does_not_depend_on_the_controller_and_outlives_a_lost_reading(cli):
    found = []
    for learner in ("auto", "none"):
        record(CONFIG | {"plant": PLANT | {"missing": "predict"}, "learner": {"kind": learner}}, lost=[50])
        cli("export", "state", "run.npz", "--policies", 0)
        with np.load("run.npz") as saved:
            found.append(saved["w"][:, 0])
        assert cli("report", "state").status == 0
        Path("state").rename(learner)
    assert np.flatnonzero(np.isnan(found[0])).tolist() == [49, 599]
    np.testing.assert_allclose(*found, atol=1e-9)


def test_a_baseline_that_starts_in_mid_run_takes_over_the_load(cli):
    record(CONFIG | {"learner": {"kind": "none"}}, load=1 + 0 * LOAD)
    cli("report", "state", "--first", 550)
    assert "the same as PID" in Path("report.html").read_text(encoding="utf-8")


def test_the_pid_example():
    printed = subprocess.check_output([sys.executable, ROOT / "examples" / "pid.py"], text=True)
    alone, learned = map(float, re.findall(r"([\d.]+) mrad", printed))
    s = 4j * np.pi
    servo = 10 / (s * (s + 2))
    amplitude = abs(servo / (1 + servo * (8 + 10 / s + 1.2 * s / (0.01 * s + 1))))
    assert alone == pytest.approx(1000 * amplitude / 2**0.5, rel=0.15)  # sampling adds a little lag
    assert learned < 0.2 * alone
