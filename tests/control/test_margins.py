"""The linear law is what the loop does, and its margins are python-control's."""

import control
import numpy as np
import pytest
from scipy.signal import lfilter

from controller_service import Controller, InputError
from controller_service.files.configs import read_config
from tests.conftest import ROOT
from tests.control.output_worlds import BASES, MOTOR, PID
from tests.control.worlds import with_plant

STAGE = read_config(ROOT / "examples" / "rigs" / "stage.toml")[0]
STAGE = STAGE | {"plant": STAGE["plant"] | {"u_min": None, "u_max": None}}
TWO_INPUTS = {"plant": {"A": [[0.9, 0.2, 0], [-0.2, 0.9, 0.1], [0, 0, 1.02]], "B": [[0, 0.1], [0.2, 0], [0.1, 0.3]]}}
CONFIGS = {
    "state": STAGE,
    "delay": with_plant(STAGE, input_delay=2),
    "set-point": STAGE | {"cost": STAGE["cost"] | {"x_ref": [0.2, 0]}},
    "paper": TWO_INPUTS | {"learner": {"kind": "paper", "horizon": 3000, "memory": 4, "eta": 1e-3}},
    "two inputs": TWO_INPUTS,
    "two inputs and outputs": with_plant(TWO_INPUTS, C=[[1, 0, 0], [0, 0, 1]], D=[[0.1, 0], [0, 0]]),
    "delayed PID": with_plant(MOTOR | PID, input_delay=1),
} | {name: MOTOR | base for name, base in BASES.items()}


def plant_of(config):
    """From u to y, with its delay and the step by which D is late."""
    given = Controller(config).model()
    n, m = np.shape(given["B"])
    sensors = np.array(given.get("C", np.eye(n)), float)
    plant = control.ss(given["A"], given["B"], sensors, 0, 0 if given.get("time") == "continuous" else True)
    plant = plant.sample(given["dt"]) if plant.isctime(strict=True) else plant
    late = control.ss(np.zeros((m, m)), np.eye(m), np.eye(m), 0, True)
    plant = control.ss(plant.A, plant.B, plant.C, 0, True)
    plant = plant + control.ss([], [], [], given["D"], True) * late if "D" in given else plant
    for _ in range(given.get("input_delay", 0)):
        plant = plant * late
    return plant


def as_system(law):
    return control.ss(*(law[key] if law["A"] else [] for key in "ABC"), law["D"], True)


def drive(config, step, steps, seed=0, load=0.05):
    plant, rng = plant_of(config), np.random.default_rng(seed)
    gusts = load + lfilter([0.1], [1, -0.95], rng.normal(size=(steps, plant.ninputs)), axis=0)
    x, rows = np.zeros(plant.nstates), []
    for gust in gusts:
        y = plant.C @ x + 1e-4 * rng.normal(size=plant.noutputs)
        rows.append(np.concatenate([y, u := step(y)]))
        x = plant.A @ x + plant.B @ (u + gust)
    return np.array(rows)


@pytest.fixture(scope="module", params=CONFIGS)
def learned(request):
    controller = Controller(config := CONFIGS[request.param])
    drive(config, controller.step, 3000)
    assert np.any(controller.save_policy()["M"])
    return config, controller


@pytest.mark.parametrize("reference", [None, 0.3])
def test_the_law_as_a_base_drives_the_plant_as_the_frozen_loop_does(learned, reference):
    config, controller = learned
    frozen, keys = Controller(config), {} if reference is None else {"reference": [reference] * controller.n_x}
    frozen.load_policy(controller.save_policy())
    frozen.freeze()
    ours = drive(config, lambda y: frozen.step(y, **keys), 5500, seed=1)[-500:]
    copy = Controller(config | {"base": frozen.linear_law(), "learner": {"kind": "none"}})
    theirs = drive(config, lambda y: copy.step(y, **keys), 5500, seed=1)[-500:]
    share = 0.03 if config.get("base") == PID["base"] else 1e-3  # there the supervisor now and then holds the action in
    assert (abs(ours - theirs).max(axis=0) < share * ours.std(axis=0)).all()


def test_the_margins_are_those_that_python_control_finds(learned):
    config, controller = learned
    loop, found = as_system(controller.linear_law()) * plant_of(config), controller.margins()
    turns = np.unique(np.concatenate([np.geomspace(1e-4, np.pi, 1500), np.linspace(0.01, np.pi, 500)]))
    S = np.linalg.inv(np.eye(loop.ninputs) + loop(np.exp(1j * turns), squeeze=False).transpose(2, 0, 1))
    assert found["peak_sensitivity"] == pytest.approx(np.linalg.norm(S, 2, axis=(1, 2)).max(), rel=2e-3)
    singles = [control.frd(1 / S[:, i, i] - 1, turns, smooth=True) for i in range(loop.ninputs)]
    _, phases, _, _, crossovers, _ = zip(
        *(control.stability_margins(one, returnall=True) for one in singles), strict=True
    )
    phases, crossovers = np.concatenate(phases), np.concatenate(crossovers)
    assert found["phase_margin"] == (pytest.approx(abs(phases).min(), abs=0.1) if len(phases) else None)
    if len(phases):
        assert found["delay_margin_steps"] == pytest.approx((np.radians(phases % 360) / crossovers).min(), rel=5e-3)
    if loop.ninputs == 1:
        assert found["disk_margin"] == pytest.approx(control.disk_margins(loop, turns[:-1])[0], rel=2e-3)


def test_the_loop_is_lost_just_beyond_its_gain_margin(learned):
    config, controller = learned
    loop, margin = as_system(controller.linear_law()) * plant_of(config), controller.margins()["gain_margin"]

    def radius(factor):
        gains = [np.diag(1 + (factor - 1) * row) for row in np.eye(loop.ninputs)]
        return max(abs(np.linalg.eigvals(loop.A - loop.B @ gain @ loop.C)).max() for gain in gains)

    assert max(radius(margin**power) for power in (-0.99, 0, 0.99)) < 1 < radius(margin**1.01)


def test_with_nothing_learned_the_law_is_the_base():
    law = Controller(STAGE).linear_law()
    assert (law["A"], law["D"], law["offset"]) == ([], Controller(STAGE).K.tolist(), [0.0])
    lead = as_system(Controller(MOTOR | {"base": {"num": [9, -8], "den": [1, -0.5]}}).linear_law())
    assert lead.nstates == 1
    assert lead(0.3j) == pytest.approx((2.7j - 8) / (0.3j - 0.5))


def test_a_loop_with_no_model_has_a_law_and_no_margins():
    controller = Controller(
        {"plant": {"n_y": 1, "n_u": 1}, "base": {"D": 2}, "learner": {"kind": "auto", "excitation": 1}}
    )
    assert (controller.linear_law()["D"], controller.margins()) == ([[2]], None)


@pytest.mark.parametrize(("name", "most"), [("state", 1.4), ("LQG", 1.65), ("two inputs", 1.6)])
def test_a_bound_on_the_sensitivity_holds_and_leaves_half_of_the_saving(name, most):
    config, peaks = CONFIGS[name], {}

    def cost(learner):
        controller, found = Controller(config | {"learner": learner}), peaks.setdefault(len(peaks), [])

        def step(y):
            found.extend([controller.margins()["peak_sensitivity"]] if controller.t % 128 == 0 else [])
            return controller.step(y)

        drive(config, step, 4000, load=0)
        return controller.stats()["cost"]

    alone, free, bounded = map(cost, ({"kind": "none"}, {"kind": "auto"}, {"kind": "auto", "max_sensitivity": most}))
    assert 0.98 * most < max(peaks[2]) < 1.02 * most < max(peaks[1])
    assert alone - bounded > 0.5 * (alone - free) > 0


def test_a_loaded_policy_is_bounded_too_and_a_base_beyond_the_bound_is_refused():
    controller = Controller(STAGE | {"learner": {"kind": "auto", "max_sensitivity": 1.3}})
    policy = controller.save_policy()
    policy["M"][0][1] = -500.0
    controller.load_policy(policy)
    assert controller.margins()["peak_sensitivity"] == pytest.approx(1.3, rel=0.02)
    with pytest.raises(InputError, match=r"base alone has a peak of 1\.086; raise it"):
        Controller(STAGE | {"learner": {"kind": "auto", "max_sensitivity": 1.05}})


@pytest.mark.parametrize("keys", [{}, {"reference": [0.0]}])
def test_learning_allows_for_a_bases_offset(keys):
    """The best constant under no load is none, so it must cancel the offset rather than overlook it."""
    config = MOTOR | {"base": BASES["lead"]["base"] | {"offset": 0.5}}
    controllers = Controller(config | {"learner": {"kind": "none"}}), Controller(config)
    alone, ours = (drive(config, lambda y, c=c: c.step(y, **keys), 6000, load=0)[-3000:, 0].mean() for c in controllers)
    assert alone == pytest.approx(0.5 / 3, abs=0.02)
    assert abs(ours) < 0.02
