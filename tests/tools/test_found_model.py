"""`generate` and the journal's readers, for loops that found their model. The truth is the plant simulated here."""

import json
from contextlib import closing

import numpy as np
import pytest

from controller_service import Controller
from controller_service.cli.main import main
from controller_service.control.identification.redesign import judge
from controller_service.service.journal import Store
from controller_service.tools.flight.recording import read_recording
from controller_service.tools.flight.trial import try_config
from controller_service.tools.report.run import from_journal
from tests.durable.bench import new_loop
from tests.tools.test_generate import SENSED, STRICT, Compiled, run, simulate, unsupervised

TRUE = {"plant": SENSED | {"u_op": [2], "y_op": [20], "input_delay": 1}, "cost": {"R": 0.02}}
BLIND = TRUE | {"base": {"kind": "pid", "kp": 0.3, "ki": 0.2, "kd": 0.1}, "learner": {"excitation": 1.5}}
BLIND["plant"] = {"n_y": 1, "n_u": 1, "dt": 0.1, "u_op": [2], "y_op": [20], "u_max": 4, "input_delay": 1}


def generate(folder, config, state):
    (folder / "c.json").write_text(json.dumps(config))
    (folder / "state").write_bytes(state)
    return main(["generate", str(folder / "c.json"), "--policy", str(folder / "state"), "-o", str(folder)])


def test_the_c_of_a_saved_state_goes_on_as_its_loop_does(tmp_path, capsys, compiler):
    controller = Controller(BLIND)
    assert generate(tmp_path, BLIND, controller.save_state()) == 1
    assert "before its loop had a model" in capsys.readouterr().err
    simulate(TRUE, lambda y, _: controller.step(y), 5000, seed=0)
    assert generate(tmp_path, TRUE, controller.save_state()) == 1
    assert "another config" in capsys.readouterr().err
    assert generate(tmp_path, BLIND, controller.save_state()) == 0
    sources = ["controller.c", "controller_test.c", "-DCONTROLLER_TEST_NO_MAIN"]
    run(tmp_path, "cc", *STRICT, "-shared", "-fPIC", *sources, "-o", "law.so")
    compiled = Compiled(tmp_path, "double", 1)
    assert compiled.library.controller_self_test() == 0
    controller.freeze()
    controller.restart()
    alone = Controller(BLIND | {"learner": {"kind": "none"}})
    ours, theirs, base = (
        simulate(TRUE, step, 1500, seed=1, references=lambda t: 0.2)
        for step in (compiled, unsupervised(controller), lambda y, r: alone.step(y, reference=r))
    )
    assert abs(ours[0] - theirs[0])[-200:].max() < 1e-3  # the loop's slow averages still recall its past
    assert ours[1] < 0.5 * base[1]


A, B = np.array([[0.9, 0.1], [0, 0.8]]), np.array([0, 0.2])
WRONG = {"plant": {"A": A.tolist(), "B": (0.4 * B).tolist(), "x_op": [5, 0]}, "cost": {"R": 0.1, "N": [0.1, 0]}}


def cost_under(step, steps=4600):
    x, total, random = np.zeros(2), 0.0, np.random.default_rng(0)
    for t in range(steps):
        [u] = step(t, x + np.array([5, 0]))
        total += x @ x + 0.1 * u**2 + 0.2 * x[0] * u
        x = A @ x + B * (u + 0.3 * np.sin(0.1 * t)) + 0.01 * random.normal(size=2)
    return total


def test_a_journal_is_read_by_the_model_that_replaced_the_given_one(tmp_path):
    with closing(Store(tmp_path, 64)) as store:
        journal = store.create("rig", loop := new_loop(WRONG | {"learner": {"excitation": 1}}))
        fitted_at = []

        def step(t, x):
            if t == 100:
                loop.identifier.begin()  # as evidence against the model would, thousands of steps later
            loop.x[:] = x
            journal.step(t, loop.respond(t), True, None, None, None)
            loop.prepare()
            if loop.identifier.is_due:
                outcome, design = judge(loop.design, *loop.identifier.job())
                loop.take_fit(outcome, design)
                journal.call("fit", outcome.model_dump())
                fitted_at.append(t)
            return loop.u

        recorded = cost_under(step)
    alone = Controller(WRONG | {"learner": {"kind": "none"}})
    due = cost_under(lambda t, x: alone.step(x))
    recording = read_recording(tmp_path, policies=0)
    assert recording.cost.sum() == pytest.approx(recorded)
    assert from_journal(recording).alone.total == pytest.approx(due, rel=0.1)
    assert try_config(recording, {"learner": {"kind": "none"}}).cost == pytest.approx(due, rel=0.1)
    assert main(["export", str(tmp_path), str(tmp_path / "run.npz"), "--policies", "0"]) == 0
    with np.load(tmp_path / "run.npz") as saved:
        assert (saved["C"] @ saved["B"]).ravel() == pytest.approx(B, abs=0.01)
    before = read_recording(tmp_path, last=fitted_at[0], policies=0)
    assert (before.model.B.ravel().tolist(), before.notes) == (WRONG["plant"]["B"], ())
