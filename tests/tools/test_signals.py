import numpy as np
import pytest
from scipy import stats

from controller_service.tools.demo import grid
from controller_service.tools.disturbances import NOISES, generate
from controller_service.tools.report.measures import disturbances, exceedance, outline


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
    t, kept = outline(np.arange(len(values)), values)
    assert len(t) < 1100
    assert (t[kept.argmax()], t[kept.argmin()]) == (777, 100_001)


def test_the_grid_obeys_the_textbook_figures():
    plant = grid.grid_config()["plant"]
    w = grid.as_disturbance(np.ones((1, 1)))[0]
    # At first, 1 MW changes the frequency at f0 / (2 H S) a second.
    assert w[0] / grid.STEP_S == pytest.approx(50 / (2 * 4 * 200), rel=0.02)
    # In the end, it is shared between the droop and the load's damping.
    settled = -np.linalg.solve(plant["A"], np.array(plant["B"])[:, 1])
    assert settled[0] == pytest.approx(50 / 200 / (1 / 0.05 + 1))
