import numpy as np
import pytest

from controller_client.plain import plain_config
from controller_service import Controller
from controller_service.control.config import parse_config
from controller_service.control.design import design
from controller_service.control.rollout import roll_out
from controller_service.formats.state import unpack
from tests.control.worlds import CART, NONE, A, B, costs, drive, gusts, lqr, over_k_alone, random_plant, waves


def step_costs(config, w):
    """In compiled code, since these runs are long."""
    x, u = roll_out(design(parse_config(plain_config(config))), w)
    assert len(x) == len(w)
    cost = config.get("cost", {"Q": np.eye(x.shape[1]), "R": np.eye(u.shape[1])})
    return (x @ cost["Q"] * x).sum(axis=1) + (u @ cost["R"] * u).sum(axis=1)


def saving(config, w, start=0):
    return 1 - step_costs(config, w)[start:].sum() / step_costs(config | NONE, w)[start:].sum()


A4, B4 = random_plant(3, 4, 2)
FOUR = {"plant": {"A": A4, "B": B4}}


@pytest.mark.parametrize("config", [CART, FOUR])
def test_it_is_lqr_under_white_noise(config):
    w = np.random.default_rng(0).standard_t(4.5, (20_000, len(config["plant"]["A"])))
    assert abs(saving(config, w)) < 0.01


def test_it_nears_the_optimum_for_a_known_autoregressive_disturbance():
    # With w' = 0.9 w + white, the best causal controller is the LQR of the plant and the disturbance together.
    draws, w = np.random.default_rng(0).normal(size=(30_000, 2)), np.zeros((30_000, 2))
    for t in range(1, len(w)):
        w[t] = 0.9 * w[t - 1] + draws[t]
    joint = np.block([[A, 0.9 * np.eye(2)], [np.zeros((2, 2)), 0.9 * np.eye(2)]])
    gain = lqr(joint, np.vstack([B, 0 * B]), np.diag([1.0, 1, 0, 0]))
    earlier = iter(np.vstack([np.zeros(2), w]))
    best = 1 - over_k_alone(CART, w, step=lambda x: -gain @ np.concatenate([x, next(earlier)]))
    assert best > 0.15
    assert 0.95 * best < saving(CART, w) < 1.02 * best


def test_units_do_not_matter():
    w, scale = gusts(10_000, B4), np.array([1e-2, 1.0, 30.0, 1e3])
    plant = {"A": scale[:, None] * A4 / scale, "B": scale[:, None] * B4}
    rescaled = {"plant": plant, "cost": {"Q": 1e4 * np.diag(scale**-2), "R": 1e4 * np.eye(2)}}
    assert saving(rescaled, 1e-3 * w * scale) == pytest.approx(saving(FOUR, w), rel=1e-3)
    assert saving(FOUR, w) > 0.1


@pytest.mark.parametrize("when", [3, 5000])
def test_an_outlier_is_forgotten(when):
    w = gusts(when + 10_000)
    hit = w.copy()
    hit[when] += 1e4 * w.std(axis=0)
    assert saving(CART, hit, when + 5000) > 0.9 * saving(CART, w, when + 5000)


@pytest.mark.parametrize("factor", [30, 1 / 30])
def test_a_new_regime_is_learned(factor):
    later = waves(10_000)
    assert saving(CART, np.vstack([gusts(10_000), factor * later]), 15_000) > 0.9 * saving(CART, later, 5000)


@pytest.mark.parametrize("before", [0, 3000])
def test_a_long_silence_costs_nothing(before):
    w = gusts(10_000)
    silent = np.vstack([waves(3000)[:before], np.zeros((100_000, 2)), w])
    assert saving(CART, silent, before + 100_000) > 0.9 * saving(CART, w)


def test_silence_leaves_no_denormal_in_the_state():
    controller = Controller(CART)
    drive(CART, np.vstack([waves(2000), np.zeros((60_000, 2))]), controller.step)
    for name, values in unpack(controller.save_state()).items():
        assert not ((abs(values) > 0) & (abs(values) < 2.3e-308)).any(), name


@pytest.mark.parametrize("size", [1e-200, 1e-30, 1e30, 1e99, 1e300])
def test_no_state_makes_a_reply_that_is_not_finite_and_learning_returns(size):
    controller, rng = Controller(CART), np.random.default_rng(0)
    drive(CART, waves(500), controller.step)
    assert all(np.isfinite(controller.step(size * rng.normal(size=2))).all() for _ in range(200))
    for _ in range(20):
        controller.step([0, 0])
    controller.reset_policy()
    assert over_k_alone(CART, waves(6000), 4000, controller.step) < 0.7


def test_a_constant_load_settles_at_the_best_steady_state():
    load = np.array([0.3, -0.2, 0.1, 0.4])
    run = drive(FOUR, np.tile(load, (6000, 1)))
    # The least |x|² + |u|² with x = Ax + Bu + load.
    best = np.linalg.pinv(np.hstack([np.eye(4) - A4, -B4])) @ load
    np.testing.assert_allclose(np.concatenate([run.x[-1], run.u[-1]]), best, atol=2e-3 * abs(best).max())
    assert costs(drive(FOUR | NONE, np.tile(load, (500, 1))))[-1] > 1.2 * best @ best


def test_it_helps_a_poor_gain_too():
    poor, w = CART | {"K": 0.2 * lqr(A, B)}, gusts(20_000)
    assert saving(poor, w) > 0.4
    assert step_costs(poor | NONE, w).sum() > 3 * step_costs(CART | NONE, w).sum()
