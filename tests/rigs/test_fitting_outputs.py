"""Fitting a model to inputs and outputs, on plants whose truth is known."""

from dataclasses import replace

import numpy as np
import pytest

from controller_service.errors import InputError
from controller_service.tools.identify.outputs.fitting import fit_outputs
from controller_service.tools.identify.outputs.verdict import judge_outputs
from tests.rigs.output_logs import MOTOR, PENDULUM, SPRING, TANKS, as_log, logged, response_error

STEPS = np.repeat(np.random.default_rng(1).choice([-1.0, 1.0], size=(600, 1)), 5, axis=0)


def warnings_of(log):
    return " ".join(judge_outputs(log, fit_outputs(log)).warnings)


@pytest.mark.parametrize("before", [False, True])
@pytest.mark.parametrize("signal", [1.0, STEPS], ids=["white", "steps"])
def test_a_log_without_noise_gives_the_plant_itself(before, signal):
    fit = fit_outputs(logged(SPRING, closed=False, push=0, noise=0, signal=signal, before=before))
    assert (len(fit.A), fit.alignment.lead) == (2, before)
    assert response_error(fit, SPRING) < 1e-5
    assert fit.y_op - 50 == pytest.approx(fit.u_op - 3, abs=1e-5)  # the static gain is 1


@pytest.mark.parametrize("before", [False, True])
@pytest.mark.parametrize("plant", [SPRING, PENDULUM], ids=["stable", "unstable"])
def test_feedback_and_a_coloured_disturbance_are_kept_out_of_the_plant(plant, before):
    fit = fit_outputs(logged(plant, colour=0.95, push=0.5, before=before))
    assert (len(fit.A), fit.predictor.order, fit.alignment.lead) == (2, 3, before)
    assert response_error(fit, plant) < 0.15


def test_a_quiet_closed_loop_is_not_taken_for_pure_feedback():
    fit = fit_outputs(logged(PENDULUM, push=0.02, noise=0.001, before=True))
    assert response_error(fit, PENDULUM) < 0.02


def test_an_integrator_rests_at_the_input_that_holds_it():
    fit = fit_outputs(logged(MOTOR, signal=STEPS))
    assert abs(np.linalg.eigvals(fit.A)).max() == pytest.approx(1, abs=0.01)
    assert np.append(fit.u_op, fit.y_op) == pytest.approx([3, 50], abs=0.1)


@pytest.mark.parametrize(("plant", "rise", "seed"), [(SPRING, 5, 0), (SPRING, 5, 1), (TANKS, 1, 0), (TANKS, 30, 0)])
def test_a_ramp_on_an_output_is_not_taken_for_an_integrator(plant, rise, seed):
    log = logged(plant, closed=False, seed=seed)
    log.x[:, 0] += np.linspace(0, rise, len(log.x))
    fit = fit_outputs(log)
    assert len(fit.A) == len(plant.A)
    assert response_error(fit, plant) < 0.08
    assert fit.u_op == pytest.approx(3, abs=0.2)
    assert "poor fit" in " ".join(judge_outputs(log, fit).warnings)


def test_units_do_not_matter():
    log, units = logged(TANKS, closed=False, rows=1500), np.array([1e-6, 1e5])
    fit = fit_outputs(as_log(log.x * units, log.u / units))
    assert len(fit.A) == 3
    assert response_error(replace(fit, B=fit.B / units, C=fit.C / units[:, None]), TANKS) < 0.08


def test_a_dead_time_joins_the_states_unless_it_is_given():
    log = logged(SPRING, closed=False, delay=6)
    found, given = fit_outputs(log), fit_outputs(log, delay=6)
    assert (len(found.A), found.input_delay, len(given.A), given.input_delay) == (8, 0, 2, 6)
    assert max(response_error(found, SPRING, 6), response_error(given, SPRING)) < 0.06


def test_the_held_out_rows_choose_nothing_and_a_change_in_them_is_told():
    log = logged(SPRING, closed=False)
    changed = as_log(log.x.copy(), log.u)
    changed.x[2099:] = np.random.default_rng(2).normal(50, 1, size=(900, 1))
    fit, other = fit_outputs(log), fit_outputs(changed)
    for name in ("A", "B", "C", "u_op", "y_op"):
        np.testing.assert_array_equal(getattr(fit, name), getattr(other, name))
    assert judge_outputs(log, fit).warnings == ()
    assert "far worse on the held-out rows" in " ".join(judge_outputs(changed, other).warnings)


def test_nothing_is_fitted_across_lost_samples():
    log, kept = logged(SPRING, closed=False, push=0, noise=0), np.flatnonzero(np.arange(2999) % 300 > 6)
    log = replace(as_log(log.x[kept], log.u[kept]), breaks=np.diff(kept, prepend=0) > 1)
    assert response_error(fit_outputs(log), SPRING) < 1e-5


def test_a_long_log_is_fitted_where_its_input_moves():
    signal = np.zeros((60_000, 1))
    signal[30_000:33_000] = STEPS
    fit = fit_outputs(logged(SPRING, rows=60_000, closed=False, signal=signal))
    assert fit.fitted_steps <= 16_000
    assert response_error(fit, SPRING) < 0.06


@pytest.mark.parametrize("plant", [SPRING, MOTOR, PENDULUM])
def test_pure_feedback_is_refused(plant):
    with pytest.raises(InputError, match="too little excitation: u1 follows from the readings"):
        fit_outputs(logged(plant, signal=0))


def test_weak_logs_are_called_weak():
    assert "too little excitation: the effect of u1" in warnings_of(logged(SPRING, signal=0.01))
    assert "a few sines" in warnings_of(logged(SPRING, closed=False, signal=np.sin(0.2 * np.arange(3000))[:, None]))
    unrelated = warnings_of(as_log(logged(SPRING, closed=False).x, logged(SPRING, closed=False, seed=1).u))
    assert "poor fit" in unrelated
    assert "too little excitation" in unrelated
