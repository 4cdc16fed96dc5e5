"""Identification, against the plants that made the logs."""

import numpy as np
import pytest
from scipy.linalg import expm
from scipy.signal import lfilter, place_poles

from controller_service.errors import InputError
from controller_service.tools.identify.fitting import fit_plant
from controller_service.tools.identify.logs import Log
from controller_service.tools.identify.verdict import judge
from controller_service.tools.runner import Plant, run_closed_loop

A = np.array([[0.9, 0.2, 0.0], [-0.2, 0.8, 0.1], [0.0, 0.0, 0.6]])
B = np.array([[0.0, 0.3], [0.5, 0.0], [0.2, -0.4]])
K = np.array([[0.1, 0.5, 0.1], [0.6, 0.1, -0.3]])


def log_of(plant, command, noise=0.02, persistence=0.0, steps=4000):
    """`command(x, random)` answers each state. The disturbance is a first-order autoregression."""
    random = np.random.default_rng(1)
    n_x, n_u = plant.B.shape
    w = lfilter([noise], [1, -persistence], random.normal(size=(steps, n_x)), axis=0)
    run = run_closed_loop(plant, lambda x: command(x, random), w)
    names = tuple(f"x{i}" for i in range(n_x)), tuple(f"u{i}" for i in range(n_u))
    return Log(run.x, run.u, *names, np.zeros(steps, dtype=bool))


def dither(x, random):
    return random.normal(size=2)


@pytest.mark.parametrize("delay", [0, 1, 4])
def test_recovers_the_plant_its_delay_and_an_equilibrium(delay):
    x_op, u_op = np.array([300.0, -2.0, 5.0]), np.array([40.0, 1.0])
    log = log_of(Plant(A, B, x_op, u_op, delay), lambda x, random: u_op + dither(x, random))
    fit = fit_plant(log)
    assert fit.delay == delay
    assert np.hstack([fit.A, fit.B]) == pytest.approx(np.hstack([A, B]), abs=0.003)
    assert (np.eye(3) - A) @ (fit.x_op - x_op) == pytest.approx(B @ (fit.u_op - u_op), abs=0.002)
    assert fit.x_op == pytest.approx(x_op, abs=0.1)
    assert judge(log, fit).warnings == ()


def test_a_clean_log_is_fitted_exactly_in_any_units():
    units = np.array([1e6, 1.0, 1e-6])
    log = log_of(Plant(A * units[:, None] / units, B * units[:, None]), dither, noise=0, steps=200)
    fit = fit_plant(log)
    assert fit.A / units[:, None] * units == pytest.approx(A, abs=1e-8)
    assert judge(log, fit).far_ahead == pytest.approx(100)


@pytest.mark.parametrize("feedback", [0, 1])
def test_correlated_disturbances_do_not_bias_the_fit(feedback):
    log = log_of(Plant(A, B), lambda x, random: 0.5 * dither(x, random) - feedback * K @ x, 0.05, 0.95, 10000)
    plain = np.linalg.lstsq(np.hstack([log.x, log.u])[:-1], log.x[1:])[0].T
    assert abs(plain[:, :3] - A).max() > 0.1
    fit = fit_plant(log)
    assert abs(fit.A - A).max() < 0.03
    assert not fit.residuals.follow_plant.any()


def test_an_unstable_integrating_plant_under_feedback():
    plant = Plant(np.array([[1.0, 0.1], [0.0, 1.05]]), np.array([[0.0], [0.1]]), np.array([7.0, 0.0]), np.array([9.8]))
    fit = fit_plant(log_of(plant, lambda x, random: 9.8 - [2, 3] @ (x - [7, 0]) + random.normal(size=1), 0.002))
    assert np.hstack([fit.A, fit.B]) == pytest.approx(np.hstack([plant.A, plant.B]), abs=0.003)
    assert [*fit.x_op, *fit.u_op] == pytest.approx([7, 0, 9.8], abs=0.03)


def test_the_fit_is_judged_on_data_that_it_never_saw():
    first, other = log_of(Plant(A, B), dither), log_of(Plant(A, -B), dither)
    log = Log(np.vstack([first.x, other.x[:1700]]), np.vstack([first.u, other.u[:1700]]), first.state_names,
              first.input_names, np.arange(5700) == 4000)  # fmt: skip
    fit = fit_plant(log)
    assert abs(fit.B - B).max() < 0.003
    assert any("no better than" in warning for warning in judge(log, fit).warnings)


def test_the_stated_uncertainty_is_near_the_true_error():
    log = log_of(Plant(A, B), lambda x, random: [1, 0.004] * dither(x, random))
    fit = fit_plant(log)
    # With white inputs, each entry's standard error is noise / (input's spread * sqrt(steps)).
    expected = 0.02 / (np.array([1, 0.004]) * np.sqrt(len(fit.fitted))) / np.sqrt(np.mean(B**2, axis=0))
    assert fit.B_uncertainty == pytest.approx(expected, rel=0.35)
    (warning,) = judge(log, fit).warnings
    assert "too little excitation: the effect of u1" in warning


def test_feedback_with_faint_dither_is_warned_of():
    log = log_of(Plant(A, B), lambda x, random: 1e-4 * dither(x, random) - K @ x)
    assert any("move almost as one" in warning for warning in judge(log, fit_plant(log, delay=0)).warnings)


@pytest.mark.parametrize(
    ("command", "steps", "cause"),
    [
        (lambda x, random: [random.normal(), 3.0], 500, "too little excitation: u1 never moves"),
        (lambda x, random: -K @ x, 500, "too little excitation: .* move as one"),
        (lambda x, random: np.repeat(random.normal(), 2), 500, "u0, u1 move as one"),
        (dither, 20, "log at least 40"),
        (dither, 1, "0 usable steps"),
    ],
)
def test_a_log_that_cannot_give_a_model_is_refused(command, steps, cause):
    with pytest.raises(InputError, match=cause):
        fit_plant(log_of(Plant(A, B), command, steps=steps))


def magnet_log(sensors, noise):
    """A levitated magnet's position, speed and current, under feedback and a few set-points."""
    held = expm(0.004 * np.array([[0, 1, 0, 0], [1500, 0, -700, 0], [0, 0, -400, 1500], [0, 0, 0, 0]]))
    plant, levels = Plant(held[:3, :3], held[:3, 3:]), iter(np.repeat([0, 0.4, -0.6, 0.3, -0.2], 800))
    gain = place_poles(plant.A, plant.B, [0.85, 0.8, 0.3]).gain_matrix
    log = log_of(plant, lambda x, random: next(levels) + 0.02 * random.normal(size=1) - gain @ x, noise=0)
    x = log.x + noise * log.x.std(axis=0) * np.random.default_rng(2).normal(size=log.x.shape)
    return Log(x[:, sensors], log.u, tuple(np.array(log.state_names)[sensors]), log.input_names, log.breaks)


@pytest.mark.parametrize("delay", [0, None])
@pytest.mark.parametrize(("sensors", "noise"), [([0, 2], 0.02), ([0, 2], 0.002), ([0], 0.01)])
def test_a_missing_state_leaves_the_fit_as_good_as_least_squares(sensors, noise, delay):
    log = magnet_log(sensors, noise)
    fit = fit_plant(log, delay)
    known, verdict = np.column_stack([log.x, log.u, np.ones(len(log.x))]), judge(log, fit)
    plain = known[fit.held_out] @ np.linalg.lstsq(known[fit.fitted], log.x[fit.fitted + 1])[0]
    truth = log.x[fit.held_out + 1]
    assert (verdict.one_step > 100 * (1 - np.sqrt(np.mean((plain - truth) ** 2, axis=0)) / truth.std(axis=0)) - 3).all()
    assert any("a state is missing" in warning and "--outputs" in warning for warning in verdict.warnings)
