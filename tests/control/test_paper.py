import json
import math

import numpy as np
import pytest

from controller_service import Controller
from controller_service.control.config import parse_config
from controller_service.control.design import describe, design
from controller_service.control.rollout import roll_out
from tests.conftest import ROOT
from tests.control.literal import Literal
from tests.control.worlds import CART, PAPER, drive, random_plant, waves, with_plant


def quadratic(t, x, u):
    return x @ x + u @ u, 2 * x, 2 * u


def huber(t, x, u):
    inner = np.clip(x, -0.5, 0.5)
    return inner @ (2 * x - inner) + u @ u, 2 * inner, 2 * u


def pair(n, m, learner, rate):
    A, B = random_plant(n + m, n, m)
    config = {"plant": {"A": A.tolist(), "B": B.tolist()}, "learner": {"kind": "paper", **learner}}
    made = describe(design(parse_config(config)))
    constants = (np.array(made["K"]), made["H"], made["kappa"], made["gamma"])
    return config, Literal(A, B, *constants, lambda t: rate(t, made), quadratic)


def noise(steps, n):
    return np.random.default_rng(0).standard_t(3, (steps, n))


def assert_same(found, expected):
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-9 * abs(np.asarray(expected)).max())


@pytest.mark.parametrize("path", sorted((ROOT / "tests" / "golden").glob("*.json")), ids=lambda path: path.stem)
def test_golden_inputs(path):
    golden = json.loads(path.read_text())
    controller, costs = Controller(golden["config"]), iter([None, *golden.get("costs", [])])
    run = drive(golden["config"], np.array(golden["w"]), lambda x: controller.step(x, cost=next(costs, None)))
    assert_same(run.u, golden["u"])


# Long and short memories take different forms of the gradient, and the projection treats tall and wide blocks apart.
@pytest.mark.parametrize(("n", "m", "H"), [(1, 1, 1), (2, 1, 14), (3, 3, 11), (2, 5, 9), (12, 4, 3), (17, 9, 10)])
def test_it_is_the_literal_algorithm_with_the_projection_active(n, m, H):
    config, literal = pair(n, m, {"memory": H, "eta": 30 / n / m}, lambda t, made: 30 / n / m)
    w = noise(2 * H + 15, n)
    assert_same(drive(config, w).u, drive(config, w, literal.step).u)
    assert literal.clipped > 5


def test_the_first_theorems_memory_and_rate_hold_past_the_horizon():
    config, literal = pair(2, 2, {"horizon": 20}, lambda t, made: 1 / (math.sqrt(20) * math.log(20) ** 3))
    assert math.ceil(2 * math.log(20) / describe(design(parse_config(config)))["gamma"]) == literal.H
    assert_same(drive(config, noise(45, 2)).u, drive(config, noise(45, 2), literal.step).u)


def test_the_second_theorems_rate():
    def rate(t, made):
        return 3 / (2.0 * 50.0**2 * made["gamma"] ** 2 / (36 * made["kappa"] ** 10) * (t + 1))

    learner = {"horizon": 30, "schedule": "strongly_convex", "alpha": 2.0, "sigma_min": 50.0}
    config, literal = pair(2, 2, learner, rate)
    assert_same(drive(config, noise(30, 2)).u, drive(config, noise(30, 2), literal.step).u)


def test_a_cost_that_is_not_quadratic_as_data_and_by_oracle():
    config, literal = pair(3, 2, {"memory": 5, "eta": 0.01}, lambda t, made: 0.01)
    literal.cost, w = huber, noise(40, 3)
    expected = drive(config, w, literal.step).u
    assert_same(drive(config | {"cost": {"kind": "huber", "delta": 0.5}}, w).u, expected)
    by_oracle = Controller(config | {"cost_mode": "oracle"}, oracle=lambda x, u: huber(0, x, u))
    assert_same(drive(config, w, by_oracle.step).u, expected)


def test_the_history_holds_the_papers_noise_policies_and_surrogate_costs():
    config, literal = pair(3, 2, {"memory": 4, "eta": 0.01}, lambda t, made: 0.01)
    controller, w = Controller(config), noise(30, 3)
    drive(config, w, literal.step)
    drive(config, w, controller.step)
    past = controller.history()
    assert past["t"] == 29
    assert_same(past["noise"], w[:29][-len(past["noise"]) :])
    assert_same(past["policies"], literal.policies[24:30])
    assert_same([past["F"], past["f"]], [literal.F(29), literal.f(29, literal.policies[29])])


def test_the_literal_gradient_is_that_of_f():
    config, literal = pair(3, 2, {"memory": 4, "eta": 0.01}, lambda t, made: 0.01)
    drive(config, noise(20, 3), literal.step)
    M, direction = np.random.default_rng(1).normal(size=(2, 4, 2, 3))
    slope = (literal.f(19, M + 1e-3 * direction) - literal.f(19, M - 1e-3 * direction)) / 2e-3
    assert (literal.gradient(19, M) * direction).sum() == pytest.approx(slope, rel=1e-8)


@pytest.mark.parametrize("learner", [PAPER, {}], ids=["paper", "auto"])
def test_a_compiled_rollout_is_the_same_loop(learner):
    config = with_plant(CART | learner, A=[[1, 0.1], [0, 1]], B=[[0.005], [0.1]], input_delay=1, u_max=2.2, u_op=1)
    x, u = roll_out(design(parse_config(config)), waves(300))
    run = drive(config, waves(300))
    np.testing.assert_allclose(np.hstack([x, u + 1]), np.hstack([run.x, run.u]), atol=1e-7)
