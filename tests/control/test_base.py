"""The user's own controller: its forms, its limits and its takeovers."""

import numpy as np
import pytest
from scipy import signal

from controller_service import Controller, InputError
from tests.control.output_worlds import BASES, DT, MOTOR, PID, A, B, C, alone, run, slow_load, tones
from tests.control.worlds import with_plant

OVEN = {"plant": {"A": [[0.99]], "B": [[0.01]], "C": [[1]], "dt": 1}, "base": {"kind": "pid", "kp": 3, "ki": 0.06}}
LEAD = signal.cont2discrete(([0.6, 3], [0.04, 1]), DT, "bilinear")[:2]


def literal_pid(errors, kp, ki, kd, tf):
    integral = derivative = last = 0.0
    for error in errors:
        integral += ki * DT * (error + last) / 2
        derivative, last = (tf * derivative + kd * (error - last)) / (tf + DT), error
        yield kp * error + integral + derivative


@pytest.mark.parametrize("gains", [(3, 4, 0.5, 0.04), (3, 0, 0.5, 0), (0.3, 0.1, 0, 0), (0.3, 0, 0, 0)], ids=str)
def test_a_pid_runs_on_the_error_and_is_added_to_u_op(gains):
    base = {"kind": "pid"} | dict(zip(("kp", "ki", "kd", "tf"), gains, strict=True))
    controller = Controller(alone(with_plant(MOTOR, y_op=5, u_op=2)) | {"base": base})
    y, r = np.random.default_rng(0).normal(size=(2, 50))
    r[:10] = 5
    found = [controller.step(y[t], reference=r[t] if t >= 10 else None)[0] for t in range(50)]
    np.testing.assert_allclose(found, 2 + np.array(list(literal_pid(r - y, *gains))), atol=1e-10)


@pytest.mark.parametrize(
    "base",
    [
        BASES["lead"]["base"],
        {"num": LEAD[0][0], "den": LEAD[1], "dt": DT},
        dict(zip("ABCD", signal.tf2ss(*LEAD), strict=True)),
        dict(zip("ABCD", signal.tf2ss([0.6, 3], [0.04, 1]), strict=True)) | {"time": "continuous"},
    ],
    ids=["continuous", "discrete", "state space", "continuous state space"],
)
def test_each_form_gives_the_inputs_that_scipy_does(base):
    controller, y = Controller(alone(MOTOR) | {"base": base}), np.random.default_rng(0).normal(size=50)
    np.testing.assert_allclose([controller.step(each)[0] for each in y], signal.lfilter(LEAD[0][0], LEAD[1], -y))


def test_each_channel_of_a_pid_has_its_own_gains():
    plant = {"A": np.eye(2) / 2, "B": np.eye(2), "dt": DT}
    controller = Controller(alone({"plant": plant, "base": {"kind": "pid", "kp": [0.2, 0.4], "ki": 1}}))
    y = np.random.default_rng(0).normal(size=(20, 2))
    wanted = [list(literal_pid(-y[:, i], kp, 1, 0, 0)) for i, kp in enumerate((0.2, 0.4))]
    np.testing.assert_allclose([controller.step(each) for each in y], np.transpose(wanted))


@pytest.mark.parametrize("authority", [0.0, 0.1])
def test_the_reply_is_the_bases_with_no_evidence_and_within_the_authority_after(authority):
    found = run(MOTOR | PID | {"learner": {"authority": authority}}, tones(2000))
    added = abs(found.u[:, 0] - list(literal_pid(-found.readings[:, 0], 3, 4, 0.5, 0.04)))
    assert added[:16].max() < 1e-12
    assert added.max() == pytest.approx(authority, abs=1e-9)


def test_on_a_fallback_the_reply_is_the_bases():
    controller = Controller(MOTOR | PID)
    policy = controller.save_policy()
    policy["M"][0][0] = 100.0
    controller.load_policy(policy)
    found = run(MOTOR, slow_load(2000), noise=0.01, controller=controller)
    added = found.u[:, 0] - list(literal_pid(-found.readings[:, 0], 3, 4, 0.5, 0.04))
    assert abs(added[found.statuses == "fallback"]).max() < 1e-9 < abs(added).max()


@pytest.mark.parametrize("seed", range(6))
def test_the_first_fits_cause_no_burst(seed):
    load = slow_load(400, seed) + tones(400)
    assert run(MOTOR | PID, load, noise=0.01).costs.sum() < 1.05 * run(alone(MOTOR | PID), load, noise=0.01).costs.sum()


def test_a_base_may_run_on_a_measured_state():
    config = {
        "plant": {"A": A, "B": B, "C": np.eye(2), "measures": "state", "dt": DT},
        "cost": {"Q": [1, 0], "R": 0.05},
    }
    config["base"] = {"kind": "pid", "kp": [3, 0.5], "ki": [4, 0]}
    ours, theirs = run(config, tones(3000), noise=0), run(alone(config), tones(3000), noise=0)
    np.testing.assert_allclose(theirs.u[:, 0], list(literal_pid(-theirs.y[:, 0], 3, 4, 0, 0)) - 0.5 * theirs.y[:, 1])
    assert ours.costs[-1000:].sum() < 0.8 * theirs.costs[-1000:].sum()


def test_an_external_base_is_in_the_model_and_the_reply_is_only_what_is_added():
    closed = with_plant(MOTOR, A=A - B @ [[3, 0.5]]) | {"base": {"kind": "external"}, "cost": {"R": 1e-3}}
    ours, theirs = run(closed, tones(3000)), run(alone(closed), tones(3000))
    assert not theirs.u.any()
    assert (ours.y[-1000:] ** 2).sum() < 0.05 * (theirs.y[-1000:] ** 2).sum()


def test_learning_keeps_a_pids_zero_error_under_a_steady_load_however_dear_the_input():
    found = run(MOTOR | PID | {"cost": {"R": 1}}, 1 + 0.1 * tones(8000))
    assert abs(found.y[-2000:].mean()) < 0.01 * 1 / 3  # of what kp alone would leave


@pytest.mark.parametrize("limits", [{"u_max": 1.3, "u_min": 0}, {"du_max": 0.01}], ids=str)
@pytest.mark.parametrize("learner", ["auto", "none"])
def test_an_integrator_does_not_wind_up(learner, limits):
    config = with_plant(OVEN, **limits) | {"learner": {"kind": learner}}
    found = run(config, np.zeros(2500), noise=0, keys=lambda t: {"reference": 1})
    y = u = integral = highest = 0.0
    for _ in range(2500):
        integral += 0.06 * (1 - y)
        step = limits.get("du_max", np.inf)
        u = np.clip(np.clip(3 * (1 - y) + integral, u - step, u + step), limits.get("u_min"), limits.get("u_max", 9))
        y = 0.99 * y + 0.01 * u
        highest = max(highest, y)
    assert found.y.max() - 1 < 0.4 * (highest - 1)
    assert found.y[-1, 0] == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize("config", [OVEN, MOTOR | PID], ids=["PI", "PID"])
def test_the_first_reply_goes_on_from_the_input_in_force(config):
    controller = Controller(config)
    first, second = controller.step(0.3, u_applied=0.8, reference=0.5), controller.step(0.3)
    assert first[0] == pytest.approx(0.8)
    assert second[0] - first[0] == pytest.approx(config["base"]["ki"] * config["plant"]["dt"] * 0.2)
    assert controller.step(0.1, u_applied=-0.4, t=50)[0] == pytest.approx(-0.4)


def test_a_client_is_told_of_no_integral_while_a_restart_is_pending():
    controller = Controller(OVEN)
    controller.step(1.0)
    assert controller._loop.fallback_law()["base"]["state"] == [-1]
    controller.restart()
    assert controller._loop.fallback_law()["base"]["state"] == [0]


def test_it_takes_over_from_manual_without_a_bump():
    controller, y = Controller(OVEN), 0.0
    for t in range(400):
        u = controller.step(y, reference=1, u_applied=0.4 if t else None)[0]
        y = 0.99 * y + 0.01 * 0.4
        assert t < 1 or abs(u - 0.4) < 0.11


def through_a_converter(config, convert, reports, reference=0.1):
    controller, y, taken, errors = Controller(config), 0.0, None, []
    for load in 0.05 * np.sin(np.arange(3000) / 150):
        taken = convert(controller.step(y, reference=reference, u_applied=taken if reports else None))
        y = 0.99 * y + 0.01 * (taken[0] + load)
        errors.append(y - reference)
    return np.mean(np.square(errors[1000:]))


@pytest.mark.parametrize("rounding", [np.round, np.floor])
@pytest.mark.parametrize("step", [1 / 128, 1 / 16, 1 / 4])
def test_a_report_of_a_converters_rounding_leaves_the_pid_as_good_as_it_was(step, rounding):
    reported, unaware = (
        through_a_converter(alone(OVEN), lambda u: rounding(u / step) * step, reports) for reports in (True, False)
    )
    assert reported < 1.2 * unaware


def test_the_limits_let_a_converter_move_off_its_first_level():
    config = alone(with_plant(OVEN, u_min=-10, u_max=10)) | {"base": {"kind": "pid", "ki": 0.003}}
    reported, unaware = (
        through_a_converter(config, lambda u: np.round(u / 0.04) * 0.04, reports) for reports in (True, False)
    )
    assert reported == pytest.approx(unaware)


@pytest.mark.parametrize("step", [1e-12, 1 / 16])
def test_manual_mode_winds_up_by_no_more_than_the_converters_step(step):
    controller, y, taken = Controller(alone(OVEN)), 0.0, None
    for t in range(1200):
        u = controller.step(y, reference=1, u_applied=taken)[0]
        assert t < 800 or abs(u - taken) < max(step, 0.02 * 3.03) + 0.06 * (1 - y)  # and one step of the integral
        taken = np.round(u / step) * step if t < 400 else 0.5 if t < 600 else 0.25
        y = 0.99 * y + 0.01 * taken


@pytest.mark.parametrize(("first", "unreported"), [(1.1, (500, 501)), (0.25 / 3.03, ())], ids=["gaps", "on the grid"])
def test_a_converters_step_is_found_and_kept(first, unreported):
    controller, y, taken = Controller(alone(OVEN)), 0.0, None
    for t in range(2000):
        u = controller.step(y, reference=first if t < 1000 else 1.3, u_applied=None if t in unreported else taken)
        taken = np.round(u[0] * 4) / 4
        y = 0.99 * y + 0.01 * taken
    assert y == pytest.approx(1.3, abs=0.01)


def test_a_wild_reply_that_the_rig_clipped_leaves_manual_mode_bumpless():
    controller, y, taken = Controller(alone(OVEN)), 0.0, None
    for t in range(900):
        u = controller.step(9999 if t == 50 else y, reference=1, u_applied=taken)[0]
        taken = np.clip(u, -10, 10) if t < 400 else 0.5
        y = 0.99 * y + 0.01 * taken
        assert t < 700 or abs(u - 0.5) < 0.02 * 10 + 0.06


def test_unfreezing_a_loaded_policy_leaves_its_action_as_it_is():
    learned, load = run(MOTOR | PID, tones(2000)).controller.save_policy(), tones(1010)
    inputs = []
    for unfreezes in (False, True):
        controller = Controller(MOTOR | PID)
        controller.load_policy(learned)
        controller.freeze()

        def keys(t, controller=controller, unfreezes=unfreezes):
            if t == 1000 and unfreezes:
                controller.freeze(False)
            return {}

        inputs.append(run(MOTOR, load, keys=keys, controller=controller).u[1000:1005])
    np.testing.assert_allclose(*inputs, atol=0.02)


def test_a_pid_may_say_that_it_is_continuous():
    said = MOTOR | {"base": PID["base"] | {"time": "continuous"}}
    assert Controller(said).step(1.0) == Controller(MOTOR | PID).step(1.0)


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"base": {"kind": "pid", "kp": -3, "ki": -4, "kd": -0.5}}, "change its sign"),
        ({"base": {"kind": "pid", "kp": 3000}}, "does not stabilise the model.*check its gains"),
        ({"base": {"kind": "external"}}, "own controller closed round it"),
        ({"base": {"kind": "pid", "kp": 1, "Ti": 3}}, "ki = kp / Ti"),
        ({"base": {"kind": "pid", "kp": 1, "N": 100}}, "1 / N"),
        (
            {"plant": {"A": np.eye(2), "B": np.diag([0.1, -0.1])}, "base": {"kind": "pid", "kp": 1}},
            "change the sign of its output to input 2",
        ),
        ({"base": {"kp": 1}}, 'add kind = "pid"'),
        ({"base": {"kind": "pid"}}, "needs a gain"),
        ({"base": {"kind": "pid", "kp": 1, "tf": -1}}, "base.tf"),
        ({"base": {"kind": "pid", "kp": [1, 2]}}, "base.kp: has 2 entries"),
        ({"base": {"kind": "pid", "kp": 1, "num": 1}}, "base.num: does not go with"),
        ({"base": {"A": 1, "B": 1}}, "base.C: is required"),
        ({"base": {"D": [1, 2]}}, "base.D"),
        ({"base": {"num": [1, 0], "den": 1}}, "higher degree"),
        ({"base": {"D": 1, "dt": 1}}, "base.dt"),
        (PID | {"plant": {"A": A, "B": B, "C": C}}, "plant.dt"),
        (PID | {"K": [1, 1]}, "leave one out"),
    ],
)
def test_a_mistake_is_named(keys, cause):
    with pytest.raises(InputError, match=cause):
        Controller(MOTOR | keys)
