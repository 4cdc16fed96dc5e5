"""The tools, for a loop with no model. The truth is the plant that is simulated, and its base alone."""

import json
from pathlib import Path

import numpy as np
import pytest
from prometheus_client import generate_latest
from rich.console import Console

from controller_client import Client, Connection
from controller_service import Controller
from controller_service.control.config import parse_config
from controller_service.control.design import design
from controller_service.service.monitoring.exposition import Exposition
from controller_service.service.monitoring.survey import survey
from controller_service.tools.rehearsal import without_model
from controller_service.tools.watch import view
from tests.servers import serving

PID = {"base": {"kind": "pid", "kp": 0.3, "ki": 0.5}, "cost": {"kind": "quadratic", "R": 0.01}}
KNOWN = PID | {"plant": {"num": [1], "den": [1, -0.9], "dt": 0.1}}
BLIND = PID | {"plant": {"n_y": 1, "n_u": 1, "dt": 0.1}, "learner": {"excitation": 1}}
FOUND_AT = 3712
LOAD = np.sin(0.3 * np.arange(4500)) + 0.05 * np.random.default_rng(0).normal(size=4500)


def saved(config):
    Path("c.json").write_text(json.dumps(config))
    return "c.json"


def drive(controller, load):
    y = cost = 0.0
    for push in load:
        [u] = controller.step([y])
        y, cost = 0.9 * y + u + push, cost + y**2 + 0.01 * u**2
    return cost


def test_a_rehearsal_says_when_the_model_came_and_what_it_cost_and_saved(cli):
    np.savetxt("load.csv", LOAD)
    result = cli("simulate", saved(KNOWN), "--hide-model", "--excitation", 1, "--disturbance", "load.csv", "--json")
    found = result.json["identification"]
    assert found["found_at"] == result.json["statuses"]["identifying"] == FOUND_AT
    assert found["settled_ratio"] < 0.5
    alone = Controller(KNOWN | {"learner": {"kind": "none"}})
    ours, theirs = (drive(each, LOAD[:FOUND_AT]) for each in (Controller(BLIND), alone))
    assert found["test_ratio"] == pytest.approx(ours / theirs, rel=1e-3)
    assert cli("report", "c.json", "--hide-model", "--excitation", 1, "--disturbance", "load.csv").status == 0
    assert "found at step 3,712" in Path("report.html").read_text()
    assert "run for more steps" in cli("simulate", "c.json", "--hide-model", "--excitation", 1, "--steps", 500).out


@pytest.mark.parametrize("keys", [{}, {"input_delay": 2, "x_op": [1, 0]}, {"C": [1, 0]}])
def test_the_hidden_loop_keeps_the_lqr_or_lqg_and_the_cost(keys):
    box = {"kind": "box", "y_max" if "C" in keys else "x_max": 0.5}
    cost = {"kind": "sum", "terms": [{"kind": "quadratic", "Q_y" if "C" in keys else "Q": 3}, box]}
    config = {"plant": {"A": [[1, 0.1], [0, 0.9]], "B": [0.005, 0.1]} | keys, "cost": cost}
    made = design(parse_config(config | {"learner": {"excitation": 1}}))
    hidden = without_model(made)
    assert hidden.plant.is_unknown
    ours, theirs = Controller(hidden.plain()), Controller(config | {"learner": {"kind": "none"}})
    readings = np.vstack([made.y_op, np.random.default_rng(0).normal(size=(30, made.n_y))])
    np.testing.assert_allclose([ours.step(y) for y in readings], [theirs.step(y) for y in readings], atol=1e-9)
    costs = (each.parsed_cost().values(readings, readings[:, :1].copy()) for each in (hidden, made.config))
    np.testing.assert_allclose(*costs)


@pytest.mark.parametrize(
    ("config", "words", "cause"),
    [
        (BLIND, "simulate", "no model to simulate"),
        (BLIND, "report --hide-model", "no model to simulate"),
        (BLIND, "profile", "no model to simulate"),
        (KNOWN, "simulate --hide-model", "give --excitation"),
        (KNOWN | {"learner": {"kind": "none"}}, "simulate --hide-model --excitation 1", 'only "auto"'),
    ],
)
def test_a_mistake_is_named(cli, config, words, cause):
    result = cli(*words.split(), saved(config))
    assert result.status == 1
    assert cause in result.err


def test_a_cross_term_cannot_be_hidden_unless_it_is_zero(cli, config):
    words = ("--hide-model", "--excitation", 1, "--steps", 10)
    assert "leave N out" in cli("simulate", config(cost={"N": [0.5, 0]}), *words).err
    assert cli("simulate", config(cost={"N": [0, 0]}), *words).status == 0


def test_check_shows_nothing_of_the_stand_in(cli):
    facts = cli("check", saved(BLIND), "--json").json
    assert [facts[key] for key in ("n_x", "K", "poles", "spectral_radius", "n_y")] == [None] * 4 + [1]
    text = cli("check", "c.json").out
    assert "no model, 1 input, 1 output" in text
    assert "Kalman" not in text


def test_a_served_loop_is_watched_and_its_journal_read_by_the_model_that_it_found(cli):
    with serving("--state-dir", Path("state").resolve()) as server:
        for name, steps in (("early", 500), ("late", len(LOAD))):
            with Client(server.endpoint, name, BLIND, timeout=120) as client:
                drive(client, LOAD[:steps])
        with Connection(server.endpoint) as connection:
            found = survey(connection)
    with (console := Console(width=200)).capture() as shown:
        console.print(view("here", found))
    assert "early: identifying (testing): 116 of at most 9,216 steps" in shown.get()
    page = generate_latest(Exposition(found)).decode()
    assert 'controller_loop_identification{loop="late",stage="learning"} 1' in page
    assert 'controller_loop_tested_steps{loop="early"} 116' in page
    assert 'disturbance_rms{loop="early"}' not in page

    for name in ("early", "late"):
        assert cli("export", "state", f"{name}.npz", "--loop", name).status == 0
        assert cli("report", "state", "--loop", name, "-o", f"{name}.html").status == 0
    with np.load("early.npz") as early, np.load("late.npz") as late:
        assert "A" not in early
        assert np.isnan(early["w"]).all()
        assert np.isfinite(early["cost"]).all()
        assert json.loads(str(late["config"]))["plant"] == BLIND["plant"]
        assert (late["C"] @ late["B"]).item() == pytest.approx(1, rel=0.1)
    assert "There is no baseline" in Path("early.html").read_text()
    other = saved({"learner": {"kind": "none"}})
    assert "has no model" in cli("replay", "state", "--loop", "early", "--config", other).err
    trial = cli("replay", "state", "--loop", "late", "--config", other, "--json").json
    assert trial["cost"] == pytest.approx(drive(Controller(KNOWN | {"learner": {"kind": "none"}}), LOAD), rel=0.1)
