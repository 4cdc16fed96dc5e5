import control
import numpy as np
import pytest
from scipy import stats
from scipy.signal import lfilter

from controller_service.tools.demo import grid, tuning
from controller_service.tools.disturbances import NOISES, generate
from controller_service.tools.report.measures import amplitude_spectrum, disturbances, exceedance, outline


@pytest.mark.parametrize("noise", [name for name, law in NOISES.items() if law.tail > 2])
def test_generated_noise_has_the_variance_and_correlation_asked_for(noise):
    signals = generate(noise, 200_000, 2, correlation=0.8, seed=1, tail=8)  # so that the sample variance settles
    expected = np.kron([[1, 0.8], [0.8, 1]], np.eye(2))
    np.testing.assert_allclose(np.cov(np.hstack([signals[1:], signals[:-1]]).T), expected, atol=0.04)


def test_the_reports_statistics_match_a_first_order_process():
    w = 5 + 1e-3 * generate("gaussian", 200_000, 1, correlation=0.6, seed=0) * [1, 0]
    (found,) = disturbances(w, w)
    assert (found.state, found.mean, found.deviation) == pytest.approx((0, 5, 1e-3), rel=0.01)
    assert (found.correlation, found.kurtosis) == pytest.approx((0.6, 3), rel=0.02)
    hertz, density = found.spectrum(dt=0.01)
    exact = (1 - 0.6**2) / abs(1 - 0.6 * np.exp(2j * np.pi * hertz * 0.01)) ** 2
    assert np.mean(density / exact) == pytest.approx(1, rel=0.03)
    levels, shares = exceedance(found.scores)
    np.testing.assert_allclose(shares[shares > 0.01], stats.norm.sf(levels[shares > 0.01]), rtol=0.1)


def test_thinning_a_trace_keeps_its_peaks():
    values = np.zeros(100_003)
    values[[777, 100_001]] = 9, -4
    values[778] = np.nan
    t, kept = outline(np.arange(len(values)), values, 200)
    assert len(t) < 1100
    assert (kept.max(), kept.min()) == (9, -4)
    assert (t[kept.argmax()], t[kept.argmin()]) == pytest.approx((777, 100_001), abs=200)


def test_a_signals_spectrum_has_its_units_and_leaves_out_a_fault():
    values = 50 + 3 * generate("gaussian", 100_000, 1, correlation=0.6, seed=0)[:, 0]
    values[40_000] = 1e6
    hertz, found = amplitude_spectrum(values, values < 100, dt=0.01)
    exact = 2 * 0.01 * 3**2 * (1 - 0.6**2) / abs(1 - 0.6 * np.exp(2j * np.pi * hertz * 0.01)) ** 2
    assert np.mean(found**2 / exact) == pytest.approx(1, rel=0.03)


def test_the_grid_obeys_the_textbook_figures():
    plant = grid.grid_config({})["plant"]
    w = grid.scenario(np.ones((1, 1)), 0).w[0]
    # At first, 1 MW changes the frequency at f0 / (2 H S) a second.
    assert w[0] / grid.STEP_S == pytest.approx(50 / (2 * 4 * 200), rel=0.02)
    # In the end, the load's damping takes all of it.
    settled = -np.linalg.solve(plant["A"], np.array(plant["B"])[:, 0])
    assert settled[0] == pytest.approx(50 / 200)


def test_the_demos_pid_has_sane_margins_and_the_least_cost_that_they_allow():
    tuned, plant, z = tuning.tune(), grid.grid_config({})["plant"], control.tf([1, 0], [1], 0.1)
    entries = np.hstack([plant["B"], [[50 / 1600], [0], [0]]])
    model = control.ss(plant["A"], entries, plant["C"], 0).sample(0.1)
    wind, meter = grid.wind_power(200_000, 0), np.random.default_rng(0).normal(scale=0.002, size=200_000)

    def judged(kp, ki, kd, tf):
        pid = kp + ki * 0.05 * (z + 1) / (z - 1) + kd * (z - 1) / ((tf + 0.1) * z - tf)
        sensitivity = control.feedback(1, pid * control.tf(model[0, 0]))
        error = response(sensitivity, response(control.tf(model[0, 1]), wind[:, 0]) + meter)
        cost = np.mean((error - meter) ** 2) / 0.02**2 + np.mean(response(pid, error) ** 2) / 5**2
        return cost, abs(sensitivity(np.exp(1j * np.linspace(0.01, np.pi, 2000)))).max()

    def response(system, signal):
        num, den = system.num[0][0], system.den[0][0]
        return lfilter(np.pad(num, (len(den) - len(num), 0)), den, signal)

    cost, peak = judged(**tuned.gains)
    assert cost == pytest.approx(tuned.cost, rel=0.03)
    assert peak == pytest.approx(2, abs=0.01)
    rivals = np.random.default_rng(1).lognormal(sigma=0.15, size=(30, 4)) * list(tuned.gains.values())
    allowed = [other for other, its_peak in (judged(*gains) for gains in rivals) if its_peak <= 2]
    assert len(allowed) > 3
    assert min(allowed) > 0.998 * cost
