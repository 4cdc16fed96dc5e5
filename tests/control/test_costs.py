import numpy as np
import pytest
from scipy.optimize import minimize

from controller_client.plain import plain
from controller_service import Controller, InputError
from controller_service.control.costs import parse_cost
from tests.control.worlds import CART, NONE, PAPER, A, B, drive, gusts, lqr, random_plant, waves

Q, N = np.array([[2, 0.5], [0.5, 1]]), np.array([[0.2], [-0.3]])
BOX = {"kind": "box", "x_min": [-0.2, None], "x_max": 0.3, "u_max": 0.5, "weight": 4}
HUBER = {"kind": "huber", "Q": [3, 1], "R": 0.5, "delta": 0.1, "x_ref": [0.05, 0]}


def huber(error, delta):
    return np.where(abs(error) <= delta, error**2, 2 * delta * abs(error) - delta**2)


def box(x, u):
    return 4 * (((x - np.clip(x, [-0.2, -np.inf], 0.3)) ** 2).sum(axis=-1) + np.maximum(u[..., 0] - 0.5, 0) ** 2)


def robust(x, u):
    return huber(x - [0.05, 0], 0.1) @ [3, 1] + 0.5 * u[..., 0] ** 2


FORMULAS = {
    "quadratic": (
        {"Q": Q, "R": 3, "N": N, "q": [1, -1], "r": 2, "x_ref": [1, 2], "u_ref": -1},
        lambda x, u: (e := x - [1, 2]) @ Q @ e + 3 * (u[0] + 1) ** 2 + 2 * e @ N @ (u + 1) + x[0] - x[1] + 2 * u[0],
    ),
    "huber": (HUBER, robust),
    "log_cosh": (
        {"kind": "log_cosh", "delta": 0.5, "delta_u": 2},
        lambda x, u: 0.5 * np.log(np.cosh(x / 0.5)).sum() + 8 * np.log(np.cosh(u[0] / 2)),
    ),
    "box": (BOX, box),
    "polytope": (
        {"kind": "polytope", "F": [[1, 1], [0, -1]], "G": [1, 2], "h": [0.5, 0]},
        lambda x, u: max(x.sum() + u[0] - 0.5, 0) ** 2 + max(2 * u[0] - x[1], 0) ** 2,
    ),
    "sum": ({"kind": "sum", "terms": [HUBER, BOX], "weights": [2, 3]}, lambda x, u: 2 * robust(x, u) + 3 * box(x, u)),
}


@pytest.mark.parametrize("kind", FORMULAS)
def test_values_follow_the_formula_and_gradients_its_differences(kind):
    config, formula = FORMULAS[kind]
    points = np.random.default_rng(0).normal(size=(60, 3)) * np.repeat([0.1, 1, 20], 20)[:, None]
    for z, value, gradient in zip(points, *parse_cost(plain(config), 2, 1).values_and_gradients(points), strict=True):
        assert value == pytest.approx(formula(z[:2], z[2:]), rel=1e-10, abs=1e-12)
        slopes = [(formula(*np.split(z + h, [2])) - formula(*np.split(z - h, [2]))) / 2e-6 for h in 1e-6 * np.eye(3)]
        np.testing.assert_allclose(gradient, slopes, rtol=1e-5, atol=1e-5)


def best_fixed_policy(K, w, total):
    """The least `total(x, u)` over policies of 8 lags, by a general optimiser on the response to each entry of M."""
    past = np.hstack([np.pad(w, ((lag, 0), (0, 0)))[: len(w)] for lag in range(1, 9)])
    past = np.linalg.qr(past)[0] * len(w) ** 0.5  # the same policies, better conditioned
    x = np.zeros((len(w), 2, 17))  # the last column is the response to w
    for t in range(len(w) - 1):
        x[t + 1] = (A - B @ K) @ x[t] + np.column_stack([B * past[t], w[t]])
    u = np.pad(past, ((0, 0), (0, 1)))[:, None] - K @ x
    return minimize(lambda M: total(x @ [*M, 1], u @ [*M, 1]) / len(w), np.zeros(16), tol=1e-4).fun * len(w)


def captured(config, w, total, step):
    alone, run = drive(config | NONE | {"cost_mode": "fixed"}, w), drive(config, w, step)
    baseline, best = total(alone.x, alone.u), best_fixed_policy(Controller(config | NONE).K, w, total)
    assert best < 0.9 * baseline
    return (baseline - total(run.x, run.u)) / (baseline - best)


@pytest.mark.parametrize("w", [waves(10_000), gusts(10_000)], ids=["waves", "gusts"])
def test_auto_captures_the_saving_under_a_cost_that_is_not_quadratic(w):
    config = CART | {"cost": {"kind": "sum", "terms": [HUBER | {"x_ref": None}, BOX]}}

    def total(x, u):
        return (robust(x + np.array([0.05, 0]), u) + box(x, u)).sum()

    assert captured(config, w, total, None) > 0.85


@pytest.mark.parametrize("period", [1, 500])
def test_auto_captures_the_saving_under_a_switching_cost(period):
    weights = np.array([[10, 1, 0.1], [0.2, 0.5, 3]])[np.arange(10_000) // period % 2]
    controller = Controller(CART | {"cost_mode": "streamed"})
    revealed = iter([None, *({"Q": row[:2], "R": row[2]} for row in weights)])

    def total(x, u):
        return (weights * np.hstack([x, u]) ** 2).sum()

    assert captured(CART, gusts(10_000), total, lambda x: controller.step(x, cost=next(revealed))) > 0.85


def test_auto_captures_the_saving_by_oracle():
    def quartic(x, u):
        return (x**4).sum() + 0.1 * x @ x + u @ u, 4 * x**3 + 0.2 * x, 2 * u

    def total(x, u):
        return (x**4).sum() + 0.1 * (x**2).sum() + (u**2).sum()

    controller = Controller(CART | {"cost_mode": "oracle"}, oracle=quartic)
    assert captured(CART, gusts(10_000), total, controller.step) > 0.85


@pytest.mark.parametrize("learner", [{}, PAPER, NONE], ids=["auto", "paper", "none"])
@pytest.mark.parametrize("kind", ["quadratic", "huber"])
def test_a_new_set_point_is_met_at_the_best_steady_state(learner, kind):
    A, B = random_plant(1, 3, 2)
    config, goal = {"plant": {"A": 0.9 * A, "B": B}, "cost_mode": "streamed"} | learner, np.array([3.0, -1, 2])
    controller, cost = Controller(config), {"kind": kind, "x_ref": goal}
    run = drive(config, np.zeros((1500, 3)), lambda x: controller.step(x, cost=cost if controller.t == 100 else None))
    response = np.linalg.solve(np.eye(3) - 0.9 * A, B)
    delta = 1 if kind == "huber" else np.inf
    with np.errstate(invalid="ignore"):
        best = minimize(lambda u: huber(response @ u - goal, delta).sum() + u @ u, np.zeros(2), tol=1e-10).x
    assert not run.u[:100].any()
    np.testing.assert_allclose(run.u[-1], best, atol=1e-5)


def test_a_cross_term_enters_the_gain():
    shift = N.T / 3
    expected = shift + lqr(A - B @ shift, B, Q - N @ shift, 3 * np.eye(1))
    np.testing.assert_allclose(Controller(CART | {"cost": {"Q": Q, "R": 3, "N": N}}).K, expected)


@pytest.mark.parametrize(
    ("cost", "cause"),
    [
        ({"Q": [[1, 0], [0, -1]]}, "not convex"),
        ({"N": [5, 5]}, "not convex"),
        ({"kind": "sum", "terms": [{}], "weights": -1}, "not convex"),
        ({"kind": "hubber"}, "did you mean 'huber'"),
        ({"kind": "huber", "delta": 0}, "must be positive"),
        ({"Q": [1, 2, 3]}, "must have 2"),
        ({"Q": float("nan")}, "finite"),
        ({"kind": "box", "x_min": 1, "x_max": 0}, "swap"),
    ],
)
def test_a_bad_cost_is_refused_and_the_last_one_holds(cost, cause):
    config = CART | PAPER | {"cost_mode": "streamed"}
    tried, spared = Controller(config), Controller(config)
    for t, x in enumerate(waves(20)):
        if t == 10:
            with pytest.raises(InputError, match=cause):
                tried.step(x, cost=cost)
            assert tried.save_state() == spared.save_state()
        revealed = {"Q": 5} if t == 3 else None
        assert (tried.step(x, cost=revealed) == spared.step(x, cost=revealed)).all()


def test_an_oracle_with_the_wrong_sign_is_refused():
    controller = Controller(CART | {"cost_mode": "oracle"}, oracle=lambda x, u: (x @ x + u @ u, -2 * x, -2 * u))
    with pytest.raises(InputError, match="no convex cost"):
        drive(CART, waves(200), controller.step)
