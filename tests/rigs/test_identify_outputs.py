"""The `identify` command with `--outputs`."""

import json
import tomllib
from pathlib import Path

import numpy as np
import pytest
from scipy.signal import lfilter

from controller_service import Controller
from controller_service.cli.main import main
from tests.rigs.output_logs import PENDULUM, SPRING, as_log, logged

COLUMNS = ["--outputs", "1", "--inputs", "2"]


@pytest.fixture
def identify(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def command(log, *words, header="y,u"):
        np.savetxt("log.csv", np.hstack([log.x, log.u]), delimiter=",", header=header, comments="")
        return main(["identify", "log.csv", *words]), *capsys.readouterr()

    return command


def written():
    return tomllib.loads(Path("log.toml").read_text())


@pytest.mark.parametrize("alignment", ["after", "before"])
def test_the_written_numbers_reproduce_the_reported_fit(identify, alignment):
    log = logged(SPRING, closed=False, before=alignment == "before")
    _, out, err = identify(log, *COLUMNS, "--json", "--dt", "0.1", header="a\\b [m] = 1,true")
    result, plant = json.loads(out), written()["plant"]
    assert (result["alignment"], result["order"], err) == (alignment, 2, "")
    assert (plant["output_names"], plant["input_names"], plant["dt"]) == (["a\\b [m] = 1"], ["true"], 0.1)
    A, B, C, D = (np.array(plant[name]) for name in "ABCD")
    x, last, simulated = np.zeros(2), np.zeros(1), []
    for u in np.roll(log.u, -(alignment == "before"), axis=0) - plant["u_op"]:
        simulated.append(C @ x + D @ last + plant["y_op"])
        x, last = A @ x + B @ u, u
    y, error = (z[-result["held_out_steps"] :] for z in (log.x, log.x - simulated))
    fit = 100 * (1 - np.linalg.norm(error) / np.linalg.norm(y - y.mean()))
    assert result["fit_percent"]["simulation"] == pytest.approx([fit])
    assert fit > 70


def test_the_config_controls_the_true_unstable_plant(identify):
    _, out, err = identify(logged(PENDULUM, before=True), *COLUMNS)
    assert "came before its reading" in out
    assert "judged by its predictions" in err
    assert "warning" not in err
    controller, random, x, angles = Controller(written()), np.random.default_rng(0), np.array([0.5, 0]), []
    for _ in range(600):
        angles.append(PENDULUM.C @ x)
        u = controller.step(50 + angles[-1] + 0.02 * random.normal(size=1))
        x = PENDULUM.A @ x + PENDULUM.B @ (u - 3 + 0.2 * random.normal(size=1))
    assert np.sqrt(np.mean(np.square(angles[100:]))) < 0.3


def test_a_step_test_is_not_called_a_poor_fit_and_a_wrong_dt_is_noticed(identify):
    u = 1.0 * (np.arange(300) > 20)
    y = lfilter([0, 0.2], [1, -0.9], u) + 0.01 * np.random.default_rng(0).normal(size=300)
    log, words = as_log(np.column_stack([250 * np.arange(300), y]), u[:, None]), ["--outputs", "y", "--delay", "0"]
    _, out, err = identify(log, *words, "--json", "--dt", "0.25", header="time,y,u")
    assert json.loads(out)["A"] == [[pytest.approx(0.9, abs=0.005)]]
    assert ("hardly moves" in err, "poor fit" in err, "--dt" in err) == (True, False, False)
    assert "time goes in steps of 250" in identify(log, *words, "--force", "--dt", "0.1", header="time,y,u")[2]
    assert "or use --outputs" in identify(log, "--force", header="time,y,u")[2]


def test_a_lone_bad_reading_does_not_count_against_the_fit(identify):
    u, noise = np.random.default_rng(0).normal(size=(2, 400, 1))
    y = 20 + lfilter([0, 0.2], [1, -0.9], u, axis=0) + 0.01 * noise
    y[350] = -127
    _, out, err = identify(as_log(y, u), *COLUMNS, "--json", "--delay", "0")
    assert json.loads(out)["fit_percent"]["simulation"][0] > 95
    assert "warning" not in err


def test_a_given_alignment_stands(identify):
    _, out, _ = identify(logged(SPRING, closed=False, before=True), *COLUMNS, "--json", "--alignment", "after")
    assert json.loads(out)["alignment"] == "after"


@pytest.mark.parametrize(
    ("options", "words", "cause"),
    [
        ({}, [*COLUMNS, "--states", "1"], "not both"),
        ({}, ["--states", "1", "--alignment", "after"], "--alignment is for --outputs"),
        ({}, ["--outputs", "angle"], "no column 'angle'"),
        ({}, ["--outputs", "u"], "a column is one output or one input"),
        ({}, [*COLUMNS, "--delay", "1000"], "usable steps"),
        ({"rows": 40}, COLUMNS, "log at least 40"),
        ({"signal": 0}, COLUMNS, "u never moves"),
    ],
)
def test_mistakes(identify, options, words, cause):
    status, _, err = identify(logged(SPRING, **{"closed": False, "rows": 300} | options), *words)
    assert status == 1
    assert cause in err
    assert not Path("log.toml").exists()
