import numpy as np
import pytest

from controller_service import Controller
from tests.control.worlds import CART, NONE, A, B, costs, drive, gusts, lqr, random_plant, waves, with_plant


class Rig:
    """What lies between a controller and the model's input. `statuses` gathers the controller's."""

    def __init__(self, config, gain=1.0, lag=0.0, late=False, sensor=0.0):
        self.controller, self.statuses = Controller(config), []
        self.gain, self.lag, self.late, self.sensor = gain, lag, late, sensor
        self.rng, self.force, self.waiting = np.random.default_rng(2), 0.0, 0.0

    def step(self, x):
        u = self.controller.step(x + self.sensor * self.rng.normal(size=len(x)))
        self.statuses.append(self.controller.status)
        if self.late:
            u, self.waiting = self.waiting + 0 * u, u
        self.force = self.lag * self.force + (1 - self.lag) * self.gain * u
        return self.force

    def doubts_the_model(self):
        return any("follows input" in warning for warning in self.controller.stats()["warnings"])


def ratio(config, w, **faults):
    rig = Rig(config, **faults)
    return costs(drive(config, w, rig.step)).sum() / costs(
        drive(config, w, Rig(config | NONE, **faults).step)
    ).sum(), rig


def white(steps, n=2):
    return 0.1 * np.random.default_rng(0).normal(size=(steps, n))


@pytest.mark.parametrize("faults", [{"gain": 0.7}, {"gain": 1.3}, {"lag": 0.6}, {"sensor": 0.05}], ids=str)
def test_a_rough_model_is_no_worse_than_k_alone(faults):
    assert ratio(CART, white(8000), **faults)[0] < 1.02
    assert ratio(CART, gusts(8000), **faults)[0] < 0.9


def test_a_policy_that_feeds_its_own_echo_is_stopped_and_tried_again():
    # K is fast beside the actuator's lag, and only just stable.
    config = CART | {"cost": {"Q": np.diag([1e4, 10.0]), "R": 1.0}}
    config["K"] = lqr(A, B, config["cost"]["Q"], np.eye(1))
    found, rig = ratio(config, gusts(12_000), lag=0.59)
    assert found < 1.1
    assert "fallback" in rig.statuses
    assert "ok" in rig.statuses[rig.statuses.index("fallback") :]
    assert rig.controller.stats()["fallbacks"] >= 1


def test_a_harmful_policy_that_was_loaded_is_dropped_for_k():
    rig = Rig(CART)
    policy = rig.controller.save_policy()
    policy["M"][0][1] = 30.0
    rig.controller.load_policy(policy)
    run = drive(CART, white(3000), rig.step)
    fallen = np.array(rig.statuses) == "fallback"
    assert 0 < fallen.argmax() < 600
    np.testing.assert_allclose(run.u[fallen], -run.x[fallen] @ lqr(A, B).T, atol=1e-9)
    assert rig.statuses[-1] == "ok"


@pytest.mark.parametrize("learner", [{}, NONE], ids=["auto", "none"])
@pytest.mark.parametrize("faults", [{"gain": 0.5}, {"gain": 1.6}, {"late": True}], ids=str)
def test_the_statistics_doubt_a_wrong_model(learner, faults):
    rig = Rig(CART | learner, **faults)
    drive(CART, white(10_000), rig.step)
    assert rig.doubts_the_model()


@pytest.mark.parametrize("delay", [0, 2])
@pytest.mark.parametrize("seed", range(3))
def test_a_true_model_is_neither_doubted_nor_guarded_against(seed, delay):
    A, B = random_plant(seed, 3 + seed, 1 + seed)
    config = with_plant(A=A, B=B, input_delay=delay)
    swelling = np.exp(2 * np.sin(np.arange(5000) / 300))[:, None]
    for w in (white(5000, len(A)), waves(5000, B), swelling * gusts(5000, B)):
        rig = Rig(config)
        drive(config, w, rig.step)
        assert not rig.doubts_the_model()
        assert set(rig.statuses) == {"ok"}
