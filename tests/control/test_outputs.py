"""Loops that measure outputs, with the LQG that the service designs or under the user's own base."""

import json

import numpy as np
import pytest
from scipy import signal
from scipy.linalg import solve_discrete_are
from scipy.signal import cont2discrete, tf2ss

from controller_service import Controller, InputError
from tests.control.output_worlds import BASES, DT, MOTOR, PID, A, B, C, alone, run, slow_load, tones
from tests.control.test_supervisor import mishap
from tests.control.worlds import lqr, with_plant

every_base = pytest.mark.parametrize("config", [MOTOR | base for base in BASES.values()], ids=BASES)
SAMPLED = {"time": "continuous", "dt": 0.1}
KNOWN = {"noise": {"W": 0.01 * B @ B.T + 1e-8 * np.eye(2), "V": 1e-4}}


@pytest.mark.parametrize("delay", [0, 2])
@pytest.mark.parametrize("D", [0, 0.05])
def test_with_the_covariances_it_is_the_textbook_lqg(D, delay):
    Q, W, V = np.diag([0, 0.01]), KNOWN["noise"]["W"], np.array([[1e-4]])
    config = with_plant(MOTOR | KNOWN, D=[[D]], input_delay=delay) | {"cost": {"Q": Q, "R": 0.05}}
    found = run(alone(config), slow_load(300), noise=0.01)
    # The cost of y_{t+1} is charged at t, which makes a cross term of D.
    on_x, on_u = C @ A, C @ B + D
    weights = (on_x.T @ on_x + A.T @ Q @ A, 0.05 + on_u.T @ on_u + B.T @ Q @ B, on_x.T @ on_u + A.T @ Q @ B)
    P = solve_discrete_are(A, B, *weights[:2], s=weights[2])
    K = np.linalg.solve(weights[1] + B.T @ P @ B, B.T @ P @ A + weights[2].T)
    spread = solve_discrete_are(A.T, C.T, W, V)
    L, x, sent = spread @ C.T @ np.linalg.inv(C @ spread @ C.T + V), np.zeros(2), [np.zeros(1)] * (delay + 1)
    for t, (y, u) in enumerate(zip(found.readings, found.u, strict=True)):
        ahead = x = x + L @ (y - C @ x - D * sent[0])
        for waiting in sent[1:]:
            ahead = A @ ahead + B @ waiting
        assert t < 200 or u == pytest.approx(-K @ ahead, abs=1e-6)  # it starts from the first reading instead
        sent = [*sent[1:], u]
        x = A @ x + B @ sent[0]


@pytest.mark.parametrize("time", ["continuous", "discrete"])
def test_a_transfer_function_is_the_plant_that_scipy_makes_of_it(time):
    num, den = [2, 30], [1, 3, 40, 0]
    top, bottom, _ = signal.cont2discrete((num, den), DT)
    given = {"num": num, "den": den} if time == "continuous" else {"num": top[0], "den": bottom}
    system = dict(zip("ABC", signal.tf2ss(top[0, 1:], bottom), strict=False))
    config = {"plant": system} | KNOWN | {"noise": None}
    controller = Controller(alone(config) | {"plant": given | {"time": time, "dt": DT}})
    found = run(config, np.r_[np.ones(5), np.zeros(995)], noise=0, controller=controller)
    assert abs(found.y[-100:]).max() < 1e-3 * abs(found.y).max()
    assert abs(controller.history()["noise"]).max(initial=0) < 1e-9
    assert controller.stats()["disturbance_rms"] < 0.02 * abs(found.y).max()


def test_without_covariances_it_comes_near_the_best_lqg_under_white_noise():
    load = 0.1 * np.random.default_rng(0).normal(size=10_000)
    best, guessed, known = (run(each, load, noise=0.01).costs for each in (alone(MOTOR | KNOWN), MOTOR, MOTOR | KNOWN))
    assert guessed[5000:].sum() < 1.05 * best[5000:].sum()
    assert known.sum() < 1.01 * best.sum()


@every_base
@pytest.mark.parametrize("keys", [{}, {"input_delay": 1}, {"u_min": -0.7, "u_max": 0.7}, {"D": [[0.002]]}], ids=str)
def test_it_learns_tones_and_knows_what_the_base_alone_would_have_paid(config, keys):
    config = with_plant(config, **keys)
    ours, theirs = run(config, tones(4000)), run(alone(config), tones(4000))
    assert ours.costs[-1000:].sum() < 0.7 * theirs.costs[-1000:].sum()
    assert abs(ours.u).max() <= keys.get("u_max", np.inf)
    stats = ours.controller.stats()
    paid = [(each.readings**2).sum() + 0.05 * (each.u**2).sum() for each in (ours, theirs)]
    assert stats["cost"] == pytest.approx(paid[0])
    assert stats["k_alone_cost"] == pytest.approx(paid[1], rel=0.03 if stats["k_alone_unknown_steps"] else 1e-6)


@pytest.mark.parametrize("base", [{}, PID], ids=["LQG", "PID"])
def test_an_output_with_no_weight_that_no_input_moves_serves_as_feed_forward(base):
    push = 0.3 * np.random.default_rng(0).normal(size=6003)
    config = with_plant(MOTOR, C=[[1, 0], [0, 0]]) | {"cost": {"Q_y": [1, 0], "R": 1e-6}} | base

    def cost(floor):
        sensor = mishap(6000, reading=lambda k, y, last: np.array([y[0], floor[k]]))
        return (run(config, push[:-3], trouble=sensor, start=0).y[-2000:, 0] ** 2).sum()

    assert cost(push[3:]) < 0.4 * cost(push[::-1])


@every_base
def test_a_reference_is_absolute(config):
    config = with_plant(config, y_op=20, u_op=1)
    controller, x = Controller(config), np.zeros(2)
    for t in range(1500):
        x = A @ x + B @ (controller.step(C @ x + 20, reference=None if t else 23) - 1)
    assert x[0] == pytest.approx(3, abs=1e-6)


@every_base
def test_a_repeating_reference_is_learned_and_costed_truly(config):
    wanted = np.sin(0.08 * np.arange(5000))
    ours, theirs = (
        run(each, np.zeros(5000), keys=lambda t: {"reference": wanted[t]}) for each in (config, alone(config))
    )
    paid = [(each.readings[:, 0] - wanted) ** 2 + 0.05 * each.u[:, 0] ** 2 for each in (ours, theirs)]
    assert paid[0][-1000:].sum() < 0.6 * paid[1][-1000:].sum()
    stats = ours.controller.stats()
    assert (stats["cost"], stats["k_alone_cost"]) == pytest.approx([each.sum() for each in paid], rel=1e-4)


FENCE = {"kind": "box", "y_max": 0.01, "weight": 5}
COSTS = {
    "on states": {"cost": {"Q_y": 0, "Q": [1, 1e-4], "R": 0.05}},
    "huber": {"cost": {"kind": "huber", "delta": 0.05, "R": 0.05}},
    "fenced": {"cost": {"kind": "sum", "terms": [{"R": 0.05}, FENCE, {"kind": "polytope", "F_y": [-1], "h": 0.01}]}},
    "streamed": {"cost_mode": "streamed"},
    "oracle": {"cost_mode": "oracle"},
    "budgeted": {"budget_us": 1e6},
}


@pytest.mark.parametrize("base", [{}, PID], ids=["LQG", "PID"])
@pytest.mark.parametrize("name", COSTS)
def test_every_kind_and_mode_of_cost_is_learned(name, base):
    config = MOTOR | base | COSTS[name]
    cost = {
        "streamed": {"Q_y": 2, "Q": [0, 1e-4], "R": 0.1},
        "oracle": lambda y, u: (y @ y + 0.05 * u @ u, 2 * y, 0.1 * u),
    }
    ours, theirs = (
        run(each, tones(2500), keys=lambda t: {"cost": cost.get(name) if t else None})
        for each in (config, alone(config))
    )
    assert ours.costs[-500:].sum() < 0.75 * theirs.costs[-500:].sum()


def test_y_ref_moves_the_set_point_of_the_lqg_and_is_warned_of_under_a_base():
    config = MOTOR | {"cost": {"y_ref": 2, "R": 0.05}}
    assert run(alone(config), np.zeros(600), noise=0).y[-1, 0] == pytest.approx(2)
    assert "reference=" in Controller(config | PID).stats()["warnings"][0]


@every_base
def test_lost_steps_and_lost_readings_leave_most_of_the_saving(config):
    config = with_plant(config, missing="predict")
    lost = mishap(4000, reading=lambda k, y, last: y * (np.nan if k % 37 == 5 else 1))
    assert (
        run(config, tones(4000), trouble=lost, start=0).costs[-1000:].sum()
        < 1.2 * run(config, tones(4000)).costs[-1000:].sum()
    )
    controller, x, u, sizes = Controller(alone(config)), np.array([0, 1.0]), 0, []
    for t in range(150):  # the model is run through a short gap, so the innovation does not show it
        u = u if t in (100, 101) else controller.step(C @ x, t=t)
        x = A @ x + B @ u
        sizes.append(abs(controller._loop.step.estimator.state[2] - (np.linalg.solve(A, x - B @ u))[1]))
    assert max(sizes[102:]) < 2 * max(sizes[90:100]) + 1e-9


@every_base
def test_a_state_and_a_policy_carry_over(config):
    whole, first = run(config, tones(700)), run(config, tones(500)).controller
    twin, other = Controller(config), Controller(config)
    twin.restore_state(first.save_state())
    assert np.array_equal([twin.step(y) for y in whole.readings[500:]], whole.u[500:])
    other.load_policy(policy := json.loads(json.dumps(twin.save_policy())))
    other.freeze()
    assert run(config, tones(500), controller=other).costs.sum() < 0.8 * run(alone(config), tones(500)).costs.sum()
    with pytest.raises(InputError, match=r"policy\.[KL]"):
        Controller(config | KNOWN).load_policy(policy)


@every_base
def test_a_restart_begins_as_a_new_loop_does(config):
    used, fresh = run(alone(config), tones(100)).controller, Controller(alone(config))
    used.restart()
    assert all(used.step(y) == fresh.step(y) for y in np.linspace(3, 0, 20))


@every_base
def test_it_comes_back_from_a_reading_that_overflows(config):
    wild = mishap(1, reading=lambda k, y, last: y + 1e300)
    found = run(with_plant(config, u_min=-2, u_max=2), tones(4000), trouble=wild, start=1000)
    assert found.statuses[1000] == "overflow"
    assert abs(found.y[-500:]).max() < 2 * abs(found.y[:1000]).max()


MISHAPS = {
    "a sensor glitches": (mishap(900, reading=lambda k, y, last: y + 100 * (k % 211 == 0)), "jump"),
    "a sensor freezes": (mishap(20, reading=lambda k, y, last: last), "stuck"),
    "a hand holds": (mishap(300, state=lambda k, x: np.array([0.5 * min(k / 40, 1), 0]) + 0.001 * x), None),
    "the drive trips": (mishap(150, force=lambda k, u: 0 * u), None),
    "it is put back": (mishap(900, state=lambda k, x: x if k % 50 else np.array([3.0, 0])), "jump"),
}


@pytest.mark.parametrize("base", [{}, PID], ids=["LQG", "PID"])
@pytest.mark.parametrize("name", MISHAPS)
def test_a_mishap_costs_about_what_it_costs_the_base(name, base):
    config, (trouble, cause), load = with_plant(MOTOR | base, u_min=-15, u_max=15), MISHAPS[name], slow_load(6500)
    ours, theirs, calm = (
        run(config, load, trouble=trouble),
        run(alone(config), load, trouble=trouble),
        run(config, load),
    )
    window, end = slice(3000, 3300 + trouble.steps), slice(-1000, None)
    assert ours.costs[window].sum() < 2 * theirs.costs[window].sum()
    assert (theirs.costs - ours.costs)[end].sum() > 0.85 * (theirs.costs - calm.costs)[end].sum() > 0
    assert cause is None or cause in ours.statuses[3000:3005]
    assert set(ours.statuses[:3000]) == {"ok"}


TIGHT = with_plant(MOTOR, u_min=-15, u_max=15) | {"base": {"kind": "pid", "kp": 40, "ki": 150, "kd": 2.5}}


@pytest.mark.parametrize("seed", range(3))
def test_a_train_of_small_jumps_is_not_learned(seed):
    """Each is near the threshold, and the filter's tails between them would soon raise that beyond them all."""
    config, load = TIGHT | {"cost": {"R": 0.001}}, slow_load(4000, seed)
    put_back = mishap(1000, state=lambda k, x: x if k % 25 else np.array([0.05, 1.0]))
    ours, theirs = (run(each, load, noise=1e-4, trouble=put_back, start=2000) for each in (config, alone(config)))
    assert all("jump" in ours.statuses[t : t + 4] for t in range(2000, 3000, 25))
    assert abs(ours.y[2050:3100]).max() < 1.2 * abs(theirs.y[2050:3100]).max()
    assert ours.y[-200:].std() < 0.8 * theirs.y[-200:].std()


@pytest.mark.parametrize("distance", [0.1, 0.2])
def test_a_mishap_that_is_over_does_not_raise_the_threshold_for_the_next(distance):
    carried = mishap(2400, state=lambda k, x: x if k % 400 > 100 else np.array([distance, 0]))
    found = run(TIGHT | {"cost": {"R": 0.001}}, slow_load(4400), noise=1e-4, trouble=carried, start=2000)
    assert all("ok" not in found.statuses[t : t + 100] for t in range(2000, 4400, 400))


@pytest.mark.parametrize("seed", range(3))
def test_a_plant_that_is_held_while_the_integrator_winds_up_is_named(seed):
    held = mishap(400, state=lambda k, x: np.array([0.005 * min(k / 40, 1), 0]) + 0.001 * x)
    found = run(TIGHT | {"cost": {"R": 0.001}}, slow_load(2700, seed), noise=1e-4, trouble=held, start=2000)
    assert set(found.statuses[:2000]) == set(found.statuses[2600:]) == {"ok"}
    assert "no_effect" in found.statuses[2000:2400]


@pytest.mark.parametrize("base", [{}, {"base": TIGHT["base"]}], ids=["LQG", "tight PID"])
@pytest.mark.parametrize("seed", range(4))
def test_a_frozen_sensor_moves_the_plant_as_it_would_under_the_base_alone(base, seed):
    """Learning leaves another error in the reading than the base would, and the base must not go on acting on that."""
    config, frozen = MOTOR | base | {"cost": {"R": 1.0}}, mishap(60, reading=lambda k, y, last: last)
    ours, theirs = (run(each, slow_load(3060, seed), trouble=frozen).y[-1, 0] for each in (config, alone(config)))
    usual = run(config, slow_load(3000, seed)).y.std() + run(alone(config), slow_load(3000, seed)).y.std()
    assert abs(ours - theirs) < 0.1 * abs(theirs) + 3 * usual


@pytest.mark.parametrize("R", [1, 0.1])
def test_a_gentle_hold_behind_a_noisy_sensor_does_not_wind_the_action_up(R):
    """The probe is slow to tell, and noise keeps easing the action's pressure on its envelope."""
    config = MOTOR | {"cost": {"R": R}, "base": {"kind": "pid", "kp": 0.5, "ki": 0.3, "kd": 0.15, "tf": 0.04}}
    held = mishap(300, state=lambda k, x: np.array([0.5 * min(k / 50, 1), 0]) + 0.001 * x)
    for seed in (1, 2):
        runs = (run(each, slow_load(3600, seed), noise=0.03, trouble=held) for each in (config, alone(config)))
        ours, theirs = ((each.y[3000:] ** 2 + R * each.u[3000:] ** 2).sum() for each in runs)
        assert ours < 2 * theirs


def test_a_policy_comes_in_without_a_kick_at_first_and_after_a_fallback():
    A, B, C, *_ = cont2discrete(tf2ss([10], [1, 2, 0]), 0.01)
    config = {"plant": {"A": A, "B": B, "C": C, "dt": 0.01}, "cost": {"Q_y": 1000, "R": 0.1}}
    config["base"] = {"kind": "pid", "kp": 8, "ki": 10, "kd": 1.2, "tf": 0.01}
    load = np.sin(0.04 * np.pi * np.arange(1, 2201))
    controller = Controller(config)

    def fall_back(t):
        guard = controller._loop.training.guard
        if t in (1000, 1400):
            guard.fallback, guard.remaining = 1, 210
        return {}

    ours = run(config, load, noise=1e-4, keys=fall_back, controller=controller)
    theirs = run(alone(config), load, noise=1e-4)
    assert (ours.statuses == "fallback").sum() > 400
    assert ours.y[-300:].std() < 0.5 * theirs.y[-300:].std()
    assert abs(ours.u).max() < 1.3 * abs(theirs.u).max()


def test_a_weight_on_the_states_alone_is_warned_of():
    assert "give Q_y" in Controller(MOTOR | {"cost": {"Q": 100}}).stats()["warnings"][0]
    assert not Controller(MOTOR | {"cost": {"Q": 100, "Q_y": 0}}).stats()["warnings"]


def test_a_config_that_says_so_measures_its_state_as_before():
    controller = Controller(with_plant({"plant": MOTOR["plant"]}, measures="state"))
    np.testing.assert_allclose(controller.step([1, 2]), -lqr(A, B) @ [1, 2])


@pytest.mark.parametrize(
    ("config", "cause"),
    [
        (with_plant(MOTOR, C=[0, 1]), "no output shows the mode at 1"),
        ({"plant": {"A": np.diag([3, -1]), "B": [1, 1], "C": [0, 1]} | SAMPLED}, "shows the mode at s = 3,.*cancel"),
        ({"plant": {"A": np.diag([0, -1]), "B": [0, 1], "C": [1, 1]} | SAMPLED}, "reaches its mode at s = 0;"),
        ({"plant": {"num": 1, "den": [1, 1], "x_op": 50} | SAMPLED}, "plant.x_op.*y_op"),
        (with_plant(MOTOR | PID, C=[0, 1]), "no output shows the mode at 1"),
        (with_plant(MOTOR, A=[[1.1, 0], [1, 0.5]], B=[0, 1], C=[0, 1]), "no input reaches its mode at 1.1"),
        (with_plant(MOTOR, C=[[1], [0]]), "plant.C: is 2×1 but must be 1×2; transpose it"),
        (with_plant(MOTOR, D=[1, 2]), "plant.D"),
        (with_plant(MOTOR, y_op=[1, 2]), "plant.y_op"),
        (with_plant(MOTOR, output_names=["a", "b"]), "plant.output_names"),
        (with_plant(MOTOR, num=1, den=[1, 1]), "one or the other"),
        ({"plant": {"num": [1, 2, 3], "den": [1, 1]}}, "higher degree"),
        ({"plant": {"num": 1, "den": [0, 0]}}, "all zeros"),
        ({"plant": {"num": 1}}, "plant.den: is required"),
        ({"plant": {"A": 1, "B": 1, "measures": "outputs"}}, "add plant.C"),
        ({"plant": {"A": 1, "B": 1}, "cost": {"Q_y": 1}}, "cost.Q_y: is about outputs"),
        ({"plant": {"A": 1, "B": 1}, "noise": {"W": 1}}, "noise: is for the filter"),
        (MOTOR | {"noise": {"V": -1}}, "noise.V: is indefinite"),
        (MOTOR | {"cost": {"Q": [1, 2, 3]}}, "or use Q_y"),
        (MOTOR | {"cost": {"Q": 1}, "cost_mode": "oracle"}, "an oracle sees outputs"),
        (MOTOR | {"learner": {"kind": "paper", "horizon": 100}}, "needs the whole state"),
    ],
)
def test_a_mistake_is_named(config, cause):
    with pytest.raises(InputError, match=cause):
        Controller(config)
