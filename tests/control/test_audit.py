import numpy as np
import pytest

from benchmarks import wrong_phase
from controller_service import Controller
from controller_service.control.supervisor.audit import STRICT
from tests.control import output_worlds as motor

CASES = {" ".join(name.split()): case for name, *case in wrong_phase.cases()}


def against_the_pid(name):
    config, *world = CASES[name]
    ours, R = Controller(config), config["cost"]["R"]
    paid, alone = (wrong_phase.costs(each, *world, R) for each in (ours, Controller(motor.alone(config))))
    return paid, alone, ours.stats()


@pytest.mark.parametrize(
    "name",
    ["0.7 0.02 between R=1e-05", "1.3 0.02 modelled R=0.01", "1.3 -0.02 between R=1e-05"],
    ids=["the disturbance grows", "only the cost grows", "the mode has the other sign"],
)
def test_an_audit_ends_the_harm_of_a_model_with_the_wrong_phase(name):
    paid, alone, stats = against_the_pid(name)
    assert paid[-4000:].sum() < 1.15 * alone[-4000:].sum()
    assert stats["fallbacks"]
    assert stats["cost"] > 0.9 * stats["k_alone_cost"]  # the saving that it had claimed is taken back
    assert any("learning did harm" in warning for warning in stats["warnings"])


def test_a_policy_that_helps_less_than_it_claims_is_kept_and_its_claim_withdrawn():
    paid, alone, stats = against_the_pid("0.85 -0.02 between R=1e-05")
    assert paid[-4000:].sum() < 0.5 * alone[-4000:].sum()
    assert not stats["k_alone_known"]
    assert any("saved less than the model says" in warning for warning in stats["warnings"])


def test_a_load_that_really_grows_is_not_held_against_the_policy():
    config, steps = motor.MOTOR | motor.PID, 12_000
    load = motor.tones(steps) * np.interp(np.arange(steps), [4000, 5000], [1, 30])
    ours, alone = motor.run(config, load), motor.run(motor.alone(config), load)
    stats = ours.controller.stats()
    assert (ours.statuses == "fallback").sum() <= 512
    assert ours.costs[-3000:].sum() < 0.8 * alone.costs[-3000:].sum()
    assert not stats["fallbacks"]
    assert stats["cost"] / stats["k_alone_cost"] == pytest.approx(ours.costs.sum() / alone.costs.sum(), abs=0.05)


def test_an_audit_ends_early_in_a_storm_that_grows_without_the_policy():
    load = motor.tones(5000) * np.exp(np.clip(np.arange(5000) - 4000, 0, 600) / 200)
    statuses = motor.run(motor.MOTOR | motor.PID, load).statuses
    start = (statuses == "fallback").argmax()
    assert 4000 < start < 4500
    assert 96 <= (statuses[start : start + 256] == "fallback").sum() < 128


def test_a_policy_with_nothing_to_do_is_never_audited():
    """Many readings make the cost steady, and its least value is then easily taken for the base's."""
    config = {"plant": {"A": 0.5 * np.eye(6), "B": np.eye(6), "C": np.eye(6)}, "cost": {"R": 100}}
    controller, x, statuses = Controller(config), np.zeros(6), set()
    controller._loop.training.audit.lenient = STRICT  # as under a fitted model
    controller._loop.training.audit.has_acted = 1
    for w in np.random.default_rng(0).normal(size=(6000, 6)):
        x = 0.5 * x + controller.step(x) + w
        statuses.add(controller.status)
    assert statuses == {"ok"}
