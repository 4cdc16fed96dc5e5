"""Limits, delays, operating points, held inputs and lost samples."""

import numpy as np
import pytest

from controller_service import Controller
from tests.control.worlds import CART, NONE, PAPER, A, B, costs, drive, gusts, over_k_alone, waves, with_plant

LEARNERS = pytest.mark.parametrize("learner", [{}, PAPER], ids=["auto", "paper"])


@LEARNERS
def test_no_reply_passes_a_limit(learner):
    config = with_plant(CART | learner, u_min=4.5, u_max=6, du_max=0.2, u_op=5)
    u = drive(config, gusts(3000)).u[:, 0]
    assert (u.min(), u.max()) == (4.5, 6)
    assert abs(np.diff(u, prepend=5)).max() == pytest.approx(0.2, abs=1e-12)


@pytest.mark.parametrize(
    ("keys", "frequencies"),
    [
        ({"input_delay": 1}, (0.07, 0.23)),
        ({"input_delay": 4}, (0.1,)),
        ({"u_min": -0.8, "u_max": 0.8}, (0.1,)),
        ({"du_max": 0.12}, (0.3,)),
    ],
    ids=str,
)
def test_auto_still_pays_under_a_periodic_disturbance(keys, frequencies):
    config, w = with_plant(**keys), waves(10_000, frequencies=frequencies)
    assert over_k_alone(config, w) < 0.9
    alone = drive(config | NONE, w).u
    if "input_delay" not in keys:
        binding = abs(alone) == 0.8 if "u_max" in keys else abs(np.diff(alone, axis=0)) > 0.12 - 1e-9
        assert binding.mean() > 0.15


def test_a_long_saturation_winds_nothing_up():
    config = with_plant(A=0.9 * A, u_min=-3, u_max=3)
    overloaded = waves(10_000)
    overloaded[:3000] += 50 * B[:, 0]
    assert over_k_alone(config, overloaded, 8000) < over_k_alone(config, waves(10_000), 8000) + 0.02


@LEARNERS
def test_an_operating_point_only_shifts_the_signals(learner):
    shifted, plain = (
        drive(with_plant(CART | learner, x_op=[10, -3], u_op=7), waves(300)),
        drive(CART | learner, waves(300)),
    )
    np.testing.assert_allclose(shifted.u - 7, plain.u, atol=1e-7)


@LEARNERS
@pytest.mark.parametrize("delay", [0, 2])
def test_the_true_disturbance_is_recovered_when_the_rig_reports_what_it_applied(learner, delay):
    config, w = with_plant(CART | learner, input_delay=delay), waves(200)
    controller, applied = Controller(config), [None]

    def clipping(x):
        applied.append(np.clip(controller.step(x, u_applied=applied[-1]), -0.5, 0.5))
        return applied[-1]

    drive(config, w, clipping)
    np.testing.assert_allclose(controller.history()["noise"][-10:], w[-11:-1], atol=1e-12)


def lossy(controller, steps):
    """Bursts of 20 lost steps begin at 0.5% of the steps; the plant holds its input meanwhile."""
    starts = np.random.default_rng(0).random(steps) < 0.005
    lost, clock, held = np.convolve(starts, np.ones(20))[:steps] > 0, iter(range(steps)), [np.zeros(1)]

    def step(x):
        if not lost[t := next(clock)]:
            held[0] = controller.step(x, t=t)
        return held[0]

    return step


@pytest.mark.parametrize("w", [waves(15_000), gusts(15_000)], ids=["waves", "gusts"])
def test_auto_beats_k_alone_under_loss(w):
    learned, alone = (costs(drive(CART, w, lossy(Controller(CART | learner), len(w)))).sum() for learner in ({}, NONE))
    assert learned < 0.9 * alone


@LEARNERS
def test_no_residual_spans_a_gap(learner):
    controller = Controller(CART | learner)
    drive(CART, waves(50), controller.step)
    controller.step([1e3, 1e3], t=60)
    assert controller.status == "gap"
    assert abs(controller.history(1)["noise"]).max() <= abs(waves(50)).max()
    assert (controller.stats()["gaps"], controller.stats()["lost_steps"]) == (1, 10)


@pytest.mark.parametrize("keys", [{}, *({"input_delay": 1, "u_min": -u, "u_max": u} for u in (1, 1.5))], ids=str)
def test_the_statistics_know_what_k_alone_would_have_paid(keys):
    config = with_plant(**keys)
    controller = Controller(config)
    run, stats = drive(config, waves(2000), controller.step), controller.stats()
    assert stats["cost"] == pytest.approx(costs(run).sum())
    claimed = stats["k_alone_cost"] / costs(drive(config | NONE, waves(2000))).sum()
    assert (0.99 if stats["supervisor"]["events"]["saturated"] else 1 - 1e-6) < claimed < 1 + 1e-6
