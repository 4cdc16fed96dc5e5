"""The `identify` command."""

import json
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.io
from scipy.linalg import expm

from controller_client import Client
from controller_service.cli.main import main
from controller_service.files.configs import read_config
from controller_service.tools.identify.logs import read_log
from controller_service.tools.runner import Plant, run_closed_loop
from tests.rigs.stage import CONFIG, EXAMPLES, SHAKE, A, B, output_of
from tests.servers import serving


@pytest.fixture
def identify(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def command(*words):
        capsys.readouterr()
        status = main(["identify", *words, "--json"])
        out, err = capsys.readouterr()
        return None if status else json.loads(out), err

    return command


@pytest.fixture(scope="module")
def log():
    random = np.random.default_rng(0)
    run = run_closed_loop(Plant(A, B), lambda _: random.normal(size=1), np.zeros((300, 2)))
    return np.column_stack([0.1 * np.arange(300), run.x, run.u])


def save(rows, header="time,x1,x2,u"):
    np.savetxt("log.csv", rows, delimiter=",", header=header, comments="")
    return "log.csv"


def assert_exact(result):
    np.testing.assert_allclose(np.hstack([result["A"], result["B"]]), np.hstack([A, B]), atol=1e-8)


def test_the_examples_config_controls_the_true_plant_through_a_server(identify):
    Path("run.csv").write_text(output_of(sys.executable, EXAMPLES / "logged_run.py"))
    result, said = identify("run.csv", "--states", "position,velocity", "--inputs", "force", "--dt", "0.01")
    assert (result["input_delay"], said) == (1, "")
    assert min(result["fit_percent"]["ten_steps"]) > 90
    held = expm(0.01 * np.array([[0, 1, 0], [-4, -0.4, 1], [0, 0, 0]]))
    plant = Plant(held[:2, :2], held[:2, 2:], np.array([0.5, 0]), np.array([2.0]), input_delay=1)
    shake = np.sin(0.02 * np.arange(4000))[:, None] * plant.B.T
    costs = []
    with serving("run.toml") as server:
        for name, config in (("auto", None), ("lqr", read_config(Path("run.toml"))[0] | {"learner": {"kind": "none"}})):
            with Client(server.endpoint, name, config, timeout=120) as client:
                run = run_closed_loop(plant, client.step, shake)
            costs.append(np.sum((run.x - result["x_op"]) ** 2) + np.sum((run.u - result["u_op"]) ** 2))
    assert costs[0] < costs[1]


def test_an_exported_journal_is_a_log(identify):
    random, x, applied = np.random.default_rng(0), np.zeros(2), None
    with serving("--state-dir", "state") as server, Client(server.endpoint, "rig", CONFIG, timeout=120) as client:
        for _ in SHAKE:
            applied = client.step(x, u_applied=applied) + random.normal()
            x = A @ x + B @ applied
    for name in ("log.csv", "log.npz", "log.mat"):
        assert main(["export", "state", name]) == 0
        result, said = identify(name, "--force")
        assert result, said
        assert_exact(result)


def test_logs_in_other_forms(identify, log):
    scipy.io.savemat("arrays.mat", {"tout": log[:, :1], "xout": log[:, 1:3], "u": log[:, 3]})
    np.savez("vectors.npz", a=log[:, 1], b=log[:, 2], c=log[:, 3])
    np.savez("usual.npz", x=log[:, 1:3], u=log[:-1, 3:])
    np.save("table.npy", log)
    for words in (
        [save(log, "Time (s),x[0],x[1],u (N)")],
        ["arrays.mat", "--states", "xout"],
        ["vectors.npz", "--states", "a,b", "--inputs", "c"],
        ["usual.npz"],
        ["table.npy", "--states", "2,3", "--inputs", "4"],
    ):
        assert_exact(identify(*words)[0])


def test_nothing_is_fitted_across_lost_samples(identify, log):
    result, said = identify(save(np.delete(log, [50, 51, 120, 250], axis=0)))
    assert_exact(result)
    assert result["fit_percent"]["ten_steps"] == pytest.approx([100, 100])
    assert "3 uneven step(s)" in said


def test_a_file_is_replaced_only_when_asked(identify, log):
    Path("log.toml").write_text("mine")
    assert "--force" in identify(save(log))[1]
    assert Path("log.toml").read_text() == "mine"


@pytest.mark.parametrize(
    ("change", "options", "cause"),
    [
        (lambda log: save(log, "time,a,b,c"), [], "choose with --states from time, a, b, c"),
        (save, ["--inputs", "force"], "no column 'force'"),
        (save, ["--inputs", "x1"], "chosen twice"),
        (lambda log: save(log[::-1]), [], "oldest first"),
        (lambda log: save(log * [1, 1, 1, 0]), [], "too little excitation: u never moves"),
        (lambda log: save(log * [1, 1, np.nan, 1]), [], "line 2"),
        (lambda log: save(log * 1e200), [], "too large"),
        (save, ["--delay", "1000"], "usable steps"),
        (save, ["--output", "plant.txt"], ".toml"),
    ],
)
def test_mistakes(identify, log, change, options, cause):
    result, said = identify(change(log), *options)
    assert result is None
    assert cause in said
    assert not Path("log.toml").exists()


def test_a_gap_in_dates_breaks_the_log(tmp_path):
    stamps = np.datetime64("2024-02-29T23:59:58") + np.delete(np.arange(40), [20, 21]) * np.timedelta64(250, "ms")
    rows = [f"{stamp},{np.sin(k)},{np.cos(k)}" for k, stamp in enumerate(stamps)]
    (tmp_path / "log.csv").write_text("\n".join(["when,x,u", *rows]))
    assert np.flatnonzero(read_log(tmp_path / "log.csv", None, None, None).breaks).tolist() == [20]


@pytest.mark.parametrize(("clock", "breaks"), [("time", [20]), ("time_ms", [20]), ("Zeit [s]", [20]), ("other", [10])])
def test_any_clock_shows_the_gaps_and_only_without_one_an_empty_row_does(tmp_path, clock, breaks):
    rows = [f"{k + 2 * (k >= 20)},{np.sin(k)},{np.cos(k)}" for k in range(40)]
    (tmp_path / "log.csv").write_text("\n".join([f"{clock},x,u", *rows[:10], ",,", *rows[10:]]))
    assert np.flatnonzero(read_log(tmp_path / "log.csv", None, None, None).breaks).tolist() == breaks


def test_a_clock_that_cannot_be_read_gets_a_note(tmp_path):
    rows = [f"{'3 s' if k == 3 else k},{np.sin(k)},{np.cos(k)}" for k in range(40)]
    (tmp_path / "log.csv").write_text("\n".join(["time,x,u", *rows]))
    assert "gaps in time cannot be seen, because of line 5" in read_log(tmp_path / "log.csv", None, None, None).notes[0]
