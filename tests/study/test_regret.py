import itertools
import json
import math

import numpy as np
import pytest
from scipy.optimize import minimize

from controller_client.plain import plain_config
from controller_service.cli.main import main
from controller_service.control.config import parse_config
from controller_service.control.design import design
from controller_service.control.rollout import roll_out
from controller_service.tools.regret import analyse
from controller_service.tools.regret.best_gain import best_linear_gain
from controller_service.tools.regret.best_policy import best_policy
from controller_service.tools.regret.problem import Problem
from tests.control.literal import Literal
from tests.control.worlds import CART, A, B, drive, gusts, lqr, random_plant, waves, with_plant


def designed(config):
    return design(parse_config(plain_config(config)))


def squares(x):
    return x**2


def huber(x):
    return np.where(abs(x) < 0.3, x**2, 0.6 * abs(x) - 0.09)


def brute_force(A, B, w, axes, shape):
    """The least cost over a grid of stabilising gains, all simulated at once."""
    gains = np.array(list(itertools.product(*axes)))
    closed = A - B @ gains[:, None, :]
    stable = abs(np.linalg.eigvals(closed)).max(axis=1) < 1
    gains, closed = gains[stable], closed[stable]
    x, total = np.zeros(gains.shape), 0
    for row in w:
        total = total + shape(x).sum(axis=1) + (gains * x).sum(axis=1) ** 2
        x = (closed @ x[:, :, None])[:, :, 0] + row
    return total.min()


@pytest.mark.parametrize(("cost", "shape"), [({}, squares), ({"kind": "huber", "delta": 0.3}, huber)])
@pytest.mark.parametrize("w", [gusts(150), waves(150), waves(150, frequencies=[2.5]), gusts(12)], ids=range(4))
def test_the_best_gain_is_that_of_a_brute_force_search(cost, shape, w):
    gain, found = best_linear_gain(Problem.of(designed(CART | {"cost": cost}), w))
    wide = np.geomspace(1e-3, 400, 120)
    searched = brute_force(A, B, w, [wide, wide[wide < 40]], shape)
    assert 0.97 * searched < found <= searched * (1 + 1e-6)
    assert found == pytest.approx(brute_force(A, B, w, gain.T, shape))


def test_it_finds_the_better_of_two_valleys():
    # A slow tone wants a high gain, and a fast one a low or negative gain.
    a, b, t = np.array([[0.0]]), np.array([[1.0]]), np.arange(400)
    config = {"plant": {"A": a, "B": b}, "cost": {"R": 1}}
    for mix in (0.8, 1.0, 1.2):
        w = (np.sin(0.9 * t) + mix * np.sin((np.pi - 0.9) * t))[:, None]
        found = best_linear_gain(Problem.of(designed(config), w))[1]
        assert found == pytest.approx(brute_force(a, b, w, [np.linspace(-1, 1, 4001)], squares), rel=1e-5)


def test_under_much_white_noise_the_best_gain_is_lqrs():
    A, B = random_plant(2, 3, 2)
    w = np.random.default_rng(0).normal(size=(40_000, 3))
    np.testing.assert_allclose(best_linear_gain(Problem.of(designed(with_plant(A=A, B=B)), w))[0], lqr(A, B), atol=0.03)


def test_the_best_free_policy_is_that_of_least_squares():
    w, K = gusts(400), lqr(A, B)
    past = np.hstack([np.pad(w, ((lag, 0), (0, 0)))[:400] for lag in (1, 2, 3)])

    def signals(M):
        actions = iter(past @ M)
        run = drive(CART, w, lambda x: next(actions) - K @ x)
        return np.hstack([run.x, run.u]).ravel()

    free = signals(np.zeros(6))
    least = np.linalg.lstsq(np.column_stack([signals(unit) - free for unit in np.eye(6)]), -free)[1][0]
    assert best_policy(Problem.of(designed(CART), w), 3, None).cost == pytest.approx(least, rel=1e-7)


def test_the_decomposition_and_the_bound_are_the_papers():
    a, b, T, H, kappa, gamma = np.array([[0.3]]), np.array([[0.05]]), 40, 3, 1.0, 0.7
    learner = {"kind": "paper", "horizon": T, "memory": H, "kappa": kappa, "gamma": gamma, "eta": 0.5}
    config = {"plant": {"A": a, "B": b}, "K": 0, "cost": {"R": 1e-3}, "learner": learner}
    w, made = 1 + np.random.default_rng(0).normal(size=(T, 1)), designed(config)
    found = analyse(made, w, *roll_out(made, w))

    literal = Literal(
        a, b, 0 * a, H, kappa, gamma, lambda t: 0.5, lambda t, x, u: (x @ x + 1e-3 * u @ u, 2 * x, 2e-3 * u)
    )
    run = drive(config, w, literal.step)
    cost, surrogate = (run.x**2).sum() + 1e-3 * (run.u**2).sum(), sum(map(literal.F, range(T)))
    bounds = [(-radius, radius) for radius in literal.radii]
    least = minimize(lambda M: sum(literal.f(t, M.reshape(H, 1, 1)) for t in range(T)), np.zeros(H), bounds=bounds)
    assert abs(least.x) == pytest.approx(literal.radii)  # so the admissible set matters
    expected = [least.fun - found.best_linear_cost, cost - surrogate, surrogate - least.fun]
    assert list(found.decomposition.values()) == pytest.approx(expected, rel=1e-6)
    assert found.regret == pytest.approx(sum(expected))

    C, D, L = 65724 * np.mean(w**4) * 2**2 / (0.05 * gamma**8 * (1 - gamma) ** 4), 4 / gamma, math.log(T)
    bound = (2 * 3**0.5 * 2 * C**3 / gamma**0.5 + D**2 / 2) * T**0.5 * L**3 + C / 2 * T**0.5 * L + 12 * C**2 * L**2
    assert found.bound.log10 == pytest.approx(math.log10(bound))
    assert found.bound.unmet == ["H and the rate are not the theorem's for T = 40"]


@pytest.mark.parametrize("extra", [{}, {"input_delay": 2, "x_op": [5, 0], "u_op": 1}], ids=str)
@pytest.mark.parametrize("scale", [1, 0])
def test_the_command(tmp_path, capsys, extra, scale):
    (tmp_path / "plant.json").write_text(json.dumps(plain_config(with_plant(**extra))))
    np.savetxt(tmp_path / "w.csv", scale * gusts(1500), delimiter=",")
    words = ["simulate", str(tmp_path / "plant.json"), "--disturbance", str(tmp_path / "w.csv"), "--regret"]
    assert main([*words, "--json"]) == 0
    result = json.loads(capsys.readouterr().out)
    assert result["regret"] == pytest.approx(result["cost"] - result["best_linear_cost"])
    assert result["best_policy_cost"] <= result["best_linear_cost"] <= 0.95 * result["lqr_cost"]
    assert main(words) == 0
    assert "regret" in capsys.readouterr().out
