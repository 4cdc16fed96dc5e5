"""Mishaps that nobody tells the loop about. The truth is K alone, on the same plant under the same load."""

from dataclasses import dataclass

import numpy as np
import pytest
from scipy.linalg import expm
from scipy.signal import lfilter

from controller_service import Controller, InputError
from tests.control.worlds import NONE

START, STEPS = 2000, 5000
SERVO = {"A": [[1, 0.02], [0, 0.97]], "B": [[0.003], [0.3]], "u_min": -30, "u_max": 30}
SERVO = {"plant": SERVO | {"state_names": ["angle", "speed"], "input_names": ["volts"]}, "cost": {"Q": [40, 1], "R": 1}}
TWO_DRIVES = {"plant": {"A": [[0.95, 0.05], [0.05, 0.95]], "B": [[0.3, 0], [0, 0.3]], "input_names": ["left", "right"]}}


class Mishap:
    """Each method gets k, the count of steps since it began."""

    steps = 0

    def state(self, k, x):
        return x

    def reading(self, k, x, last):
        return x

    def force(self, k, u):
        return u


def mishap(steps, **methods):
    return type("Mishap", (Mishap,), {"steps": steps} | {name: staticmethod(each) for name, each in methods.items()})()


def hiss(k):
    return 1e-4 * np.random.default_rng(k).normal(size=2)


@dataclass
class Run:
    x: np.ndarray
    u: np.ndarray
    costs: np.ndarray
    statuses: np.ndarray
    controller: Controller


def slow_load(inputs=1, seed=0):
    return lfilter([0.2], [1, -0.98], np.random.default_rng(seed).normal(size=(STEPS, inputs)), axis=0)


def run(config, trouble=None, load=None, lag=0.0, steps=STEPS):
    trouble, (A, B) = trouble or Mishap(), (np.array(config["plant"][key], float) for key in "AB")
    load = slow_load(B.shape[1]) if load is None else load
    noise = 0.003 * np.random.default_rng(1).normal(size=(STEPS, len(A)))
    controller, x, reading, force, rows = Controller(config), np.zeros(len(A)), None, 0.0, []
    for t in range(steps):
        now, k = trouble if 0 <= t - START < trouble.steps else Mishap(), t - START
        x = now.state(k, x)
        u = controller.step(reading := now.reading(k, x, reading))
        rows.append((x, u, controller.status))
        force = lag * force + (1 - lag) * now.force(k, u)
        x = A @ x + B @ (force + load[t]) + noise[t]
    x, u, statuses = map(np.array, zip(*rows, strict=True))
    return Run(x, u, x**2 @ config.get("cost", {"Q": np.ones(len(A))})["Q"] + (u**2).sum(axis=1), statuses, controller)


def harm(ours, theirs, trouble):
    window = slice(START, START + trouble.steps + 300)
    return ours.costs[window].sum() / theirs.costs[window].sum()


def late_saving(ours, theirs):
    return 1 - ours.costs[-1000:].sum() / theirs.costs[-1000:].sum()


@pytest.fixture(scope="module")
def calm_saving():
    saving = late_saving(run(SERVO), run(SERVO | NONE))
    assert saving > 0.3
    return saving


ANGLE = np.array([1.0, 0.0])
HELD = mishap(300, state=lambda k, x: np.array([0.5 * min(k / 40, 1), 0]) + 0.001 * x)
MISHAPS = {
    "a sensor freezes": (mishap(60, reading=lambda k, x, last: last), "stuck"),
    "a dead sensor hisses": (mishap(60, reading=lambda k, x, last: last + hiss(k) - hiss(k + 1)), "no_effect"),
    "a sensor glitches": (mishap(900, reading=lambda k, x, last: x + 300 * (k % 211 == 0) * ANGLE), "jump"),
    "a sensor wraps": (mishap(900, reading=lambda k, x, last: x + 2 * np.pi * (k % 300 == 7) * ANGLE), "jump"),
    "a hand holds": (HELD, "no_effect"),
    "a hand gives a little": (mishap(300, state=lambda k, x: x + 0.3 * (np.array([0.5, 0]) - x)), None),
    "the drive trips": (mishap(150, force=lambda k, u: 0 * u), "saturated"),
    "it trips under a light load": (mishap(150, force=lambda k, u: -0.9 * slow_load()[START + k]), None),
    "it is put back": (mishap(900, state=lambda k, x: x if k % 25 else np.array([3.0, 0])), "jump"),
    "a sensor drifts": (mishap(900, reading=lambda k, x, last: x + k * (900 - k) / 1e6 * ANGLE), None),
}


@pytest.mark.parametrize("probe", [True, False])
@pytest.mark.parametrize("name", MISHAPS)
def test_a_mishap_costs_about_what_it_costs_k_alone_and_learning_comes_back(name, probe, calm_saving):
    trouble, cause = MISHAPS[name]
    ours, theirs = run(SERVO | {"learner": {"probe": probe}}, trouble), run(SERVO | NONE, trouble)
    assert harm(ours, theirs, trouble) < (2 if probe else 2.5)
    assert late_saving(ours, theirs) > 0.85 * calm_saving
    assert set(ours.statuses[:START]) == set(ours.statuses[-500:]) == {"ok"}
    stats = ours.controller.stats()
    assert stats["cost"] / stats["k_alone_cost"] > ours.costs.sum() / theirs.costs.sum() - (0.15 if probe else 0.2)
    assert (stats["supervisor"]["probed_steps"] > 0) <= probe
    if cause and (probe or cause != "no_effect"):
        assert cause in ours.statuses[START : START + 60]
        assert stats["supervisor"]["events"][cause] >= 1
        assert stats["k_alone_unknown_steps"] >= (ours.statuses == cause).sum()


def test_a_held_plant_is_named_gets_k_alone_and_teaches_nothing():
    before, during = (run(SERVO, HELD, steps=steps) for steps in (START, START + 290))
    stats, gain = during.controller.stats(), during.controller.K
    assert (stats["supervisor"]["cause"], stats["trust"], stats["k_alone_known"]) == ("no_effect", 0, False)
    assert "input 'volts' lost its effect" in stats["warnings"][-1]
    assert abs(during.u[-50:] + during.x[-50:] @ gain.T).max() < 0.15 * abs(during.u[-50:]).mean()
    earlier = [np.array(run(SERVO, steps=START - back).controller.save_policy()["M"]) for back in range(0, 176, 16)]
    kept = np.array(during.controller.save_policy()["M"])
    assert any((kept == policy).all() for policy in earlier)
    assert before.controller.stats()["k_alone_known"]


def test_faults_that_keep_coming_are_given_as_the_reason_for_k_alone():
    ours = run(SERVO, MISHAPS["it is put back"][0], steps=START + 1000)
    stats = ours.controller.stats()
    assert (ours.statuses[-1], stats["fallbacks"], stats["k_alone_known"]) == ("fallback", 0, False)
    assert any("faults keep coming" in warning for warning in stats["warnings"])


def test_a_steady_load_is_not_dropped_while_the_sensor_is_frozen():
    trouble, load = mishap(200, reading=lambda k, x, last: last), 3 + 0.02 * slow_load()
    assert harm(run(SERVO, trouble, load), run(SERVO | NONE, trouble, load), trouble) < 1


def test_one_drive_of_two_is_named_when_it_fails():
    trouble = mishap(600, force=lambda k, u: u * [1, 0])
    ours, theirs = run(TWO_DRIVES, trouble, steps=START + 500), run(TWO_DRIVES | NONE, trouble, steps=START + 500)
    assert harm(ours, theirs, trouble) < 1.2
    assert "input 'right' lost its effect" in ours.controller.stats()["warnings"][-1]


@pytest.mark.parametrize("lag", [0, 0.5])
@pytest.mark.parametrize("probe", [True, False])
def test_a_real_change_of_load_is_followed(probe, lag):
    load = slow_load() + 12 * (np.arange(STEPS) >= START)[:, None]
    ours, theirs = (run(SERVO | {"learner": keys}, None, load, lag) for keys in ({"probe": probe}, {"kind": "none"}))
    settled = slice(START + 300, START + 800)
    assert abs(ours.x[settled, 0].mean()) < 0.2 * abs(theirs.x[settled, 0].mean())
    assert set(ours.statuses[settled]) == {"ok"}


@pytest.mark.parametrize(
    "reading",
    [lambda k, x, last: np.round(x / 0.05) * 0.05, lambda k, x, last: np.r_[last[0] if k % 4 else x[0], x[1]]],
    ids=["a coarse encoder", "a slow sensor"],
)
def test_honest_repeats_are_not_a_stuck_sensor(reading, monkeypatch):
    monkeypatch.setitem(globals(), "START", 0)
    trouble, load = mishap(STEPS, reading=reading), slow_load() * (np.arange(STEPS) < 4000)[:, None]
    ours = run(SERVO, trouble, load)
    assert "stuck" not in ours.statuses[200:]
    assert ours.costs.sum() < 0.8 * run(SERVO | NONE, trouble, load).costs.sum()


def rubbing(config, friction):
    """A servo under `friction(speed, next speed) -> next speed`. Returns its true cost and its statistics."""
    controller, x, cost = Controller(config), np.zeros(2), 0.0
    for load in slow_load()[:, 0]:
        u = controller.step(x)[0]
        cost += 40 * x[0] ** 2 + x[1] ** 2 + u**2
        speed = friction(x[1], 0.97 * x[1], 0.3 * (u + load))
        x = np.array([x[0] + 0.01 * (x[1] + speed), speed])
    return cost, controller.stats()


def stiction(speed, coasting, push):
    free = coasting + push
    return 0.0 if abs(free) < (0.3 if speed else 0.45) else free - np.copysign(0.3, free)


class Backlash:
    gear = 0.0

    def __call__(self, speed, coasting, push):
        self.gear = np.clip(self.gear, push - 0.1, push + 0.1)
        return coasting + self.gear


@pytest.mark.parametrize("make", [lambda: stiction, Backlash], ids=["stiction", "backlash"])
def test_no_saving_is_claimed_that_the_plant_did_not_see(make):
    (ours, stats), (theirs, _) = rubbing(SERVO, make()), rubbing(SERVO | NONE, make())
    assert ours < 1.15 * theirs
    assert stats["cost"] / stats["k_alone_cost"] > ours / theirs - 0.15


@pytest.mark.parametrize("seed", range(3))
def test_a_pendulum_that_another_controller_swings_up_is_caught(seed):
    dt, rng = 0.02, np.random.default_rng(seed)
    plant = {"A": [[1 + 10 * dt**2, dt], [10 * dt, 1]], "B": [dt**2, dt], "u_min": -4, "u_max": 4}
    controller = Controller({"plant": plant, "cost": {"Q": [10, 1], "R": 0.1}})
    for _ in range(3):
        angle, speed, load, taken, upright = 3.0, 0.0, 0.0, None, 0
        for _ in range(1500):
            taken = controller.step([angle, speed], u_applied=taken)[0]
            upright = upright + 1 if abs(angle) < 0.3 else 0
            if not upright:  # pump energy
                taken = np.clip(-2 * speed * (speed**2 / 2 + 10 * (np.cos(angle) - 1)), -4, 4)
            load = 0.98 * load + 0.05 * rng.normal()
            speed += dt * (10 * np.sin(angle) + taken + load)
            angle = (angle + dt * speed + np.pi) % (2 * np.pi) - np.pi
        assert upright > 800
        assert controller.status == "ok"


@pytest.mark.parametrize("speed", [0.75, 1.3])
def test_a_lightly_damped_chain_with_wrong_poles_is_found_out(speed):
    springs = -np.array([[2, -1, 0], [-1, 2, -1], [0, -1, 1.0]])
    rates = 0.2 * np.block([[np.zeros((3, 3)), np.eye(3)], [springs, -0.01 * np.eye(3)]])
    B, true = np.eye(6)[:, [3]] * 0.05, expm(speed * rates)
    config, rng = {"plant": {"A": expm(rates), "B": B}, "cost": {"R": 0.05}}, np.random.default_rng(0)
    w = lfilter([1], [1, -0.9], rng.normal(size=(12_000, 1)), axis=0) @ B.T + 0.003 * rng.normal(size=(12_000, 6))

    def cost(controller):
        x, total = np.zeros(6), 0.0
        for push in w:
            u = controller.step(x)
            total, x = total + x @ x + 0.05 * u @ u, true @ x + B @ u + push
        return total

    ours = Controller(config)
    assert cost(ours) < 1.05 * cost(Controller(config | NONE))
    stats = ours.stats()
    found = next(warning for warning in stats["warnings"] if "than plant.A says" in warning)
    assert ("faster" if speed > 1 else "slower") in found
    assert abs(int(found.split("about ")[1].split("%")[0]) - 100 * abs(speed - 1)) <= 4
    assert not stats["k_alone_known"]


@pytest.mark.parametrize("learner", [{}, {"kind": "paper", "memory": 5, "eta": 0.01}], ids=["auto", "paper"])
def test_authority_caps_all_that_learning_adds(learner):
    trouble = mishap(300, force=lambda k, u: 0 * u)
    ours = run(TWO_DRIVES | {"learner": learner | {"authority": [0.2, 0.0]}}, trouble)
    added = abs(ours.u + ours.x @ ours.controller.K.T).max(axis=0)
    np.testing.assert_allclose(added, [0.2, 0], atol=1e-12)


@pytest.mark.parametrize("keys", [{"authority": -1}, {"authority": [1, 2, 3]}, {"probe": "no"}])
def test_a_bad_cap_is_refused(keys):
    with pytest.raises(InputError, match=f"learner.{next(iter(keys))}"):
        Controller(TWO_DRIVES | {"learner": keys})


def test_a_state_saved_in_any_mishap_gives_the_same_bits():
    for trouble, _ in MISHAPS.values():
        done = run(SERVO, trouble, steps=START + 60)
        for saved_at in (START + 3, START + 20):
            twin = Controller(SERVO)
            twin.restore_state(run(SERVO, trouble, steps=saved_at).controller.save_state())
            reading = done.x[START - 1]
            for k in range(60):
                reading = trouble.reading(k, done.x[START + k], reading)
                assert START + k < saved_at or twin.step(reading) == done.u[START + k]


@pytest.mark.parametrize("turn", [0.03, 0.126, 0.5])
def test_a_plant_that_the_policy_has_made_still_is_not_probed_for_ever(turn):
    controller, x, states = Controller({"plant": {"A": 0.9, "B": 1}, "cost": {"R": 0.01}}), np.zeros(1), []
    for t in range(4000):
        states.append(x := 0.9 * x + controller.step(x) + np.sin(turn * t))
    assert np.std(states[-2000:]) < 0.07  # a tenth of LQR's
    assert controller.stats()["supervisor"]["probed_steps"] < 400
