"""References, episodes and lost measurements."""

import numpy as np
import pytest

from controller_service import Controller, InputError
from tests.control.worlds import CART, NONE, PAPER, A, B, costs, drive, gusts, lqr, with_plant

OVEN = {"plant": {"A": [[0.99]], "B": [[0.01]], "x_op": [21], "u_op": [5]}}
MOTOR = {"plant": {"A": [[0.98, 0.2], [-0.02, 0.6]], "B": [[0], [0.4]]}, "cost": {"Q": [1, 0]}}


def track(config, references, w=None):
    controller, run = Controller(config), iter(references)
    w = np.zeros((len(references), len(config["plant"]["A"]))) if w is None else w
    return drive(config, w, lambda x: controller.step(x, reference=next(run))), controller


@pytest.mark.parametrize("learner", [{}, NONE, PAPER], ids=["auto", "none", "paper"])
@pytest.mark.parametrize("delay", [0, 3])
@pytest.mark.parametrize("cost", [{}, {"Q": 100, "R": 0.01, "x_ref": [7]}, {"kind": "huber", "x_ref": [7]}], ids=str)
def test_a_reference_is_absolute_and_holds_until_the_next(learner, delay, cost):
    run, controller = track(with_plant(OVEN, input_delay=delay) | learner | {"cost": cost}, [50] + [None] * 2999)
    assert (run.x[-1, 0], run.u[-1, 0]) == pytest.approx((50, 5 + 29), abs=1e-6)
    assert run.x.max() < 50 + 1e-6
    assert controller.status == "ok"


def test_it_acts_on_this_very_reply_as_k_on_the_error():
    reference, x = np.array([2.0, 0.5]), np.array([0.3, -0.1])
    np.testing.assert_allclose(Controller(CART).step(x, reference=reference), -lqr(A, B) @ (x - reference), atol=1e-9)


def test_an_entry_that_the_cost_does_not_weigh_need_not_be_known():
    run, _ = track(MOTOR, [[100, 0]] * 500)
    np.testing.assert_allclose(run.x[-1], [100, 10], atol=1e-6)


@pytest.mark.parametrize("delay", [0, 2])
def test_a_repeating_reference_is_learned_and_costed_truly(delay):
    phase = 0.06 * np.arange(6000)
    references = np.column_stack([np.sin(phase), 0 * phase])
    config = with_plant(CART, input_delay=delay) | {"cost": {"Q": [10, 0], "R": 0.1}}

    def cost(config):
        run, controller = track(config, references, 0.01 * gusts(6000))
        return 10 * (run.x[:, 0] - references[:, 0]) ** 2 + 0.1 * run.u[:, 0] ** 2, controller.stats()

    (ours, stats), (theirs, _) = cost(config), cost(config | NONE)
    assert ours[-2000:].sum() < 0.2 * theirs[-2000:].sum()
    assert (stats["cost"], stats["k_alone_cost"]) == pytest.approx((ours.sum(), theirs.sum()), rel=1e-6)


def test_a_jump_of_the_set_point_is_not_taken_for_a_load():
    references, w = np.outer(np.arange(4000) // 400 % 2 * 5.0, [1, 0]), gusts(4000)
    (ours, controller), (theirs, _) = track(CART, references, w), track(CART | NONE, references, w)
    still, still_k = drive(CART, w), drive(CART | NONE, w)
    np.testing.assert_allclose(ours.u - theirs.u, still.u - still_k.u, atol=1e-6)
    assert controller.stats()["warnings"] == []


def test_a_penalty_stays_where_it_is():
    fence = {"kind": "box", "x_max": [1, None], "weight": 3}
    controller = Controller(CART | NONE | {"cost": {"kind": "sum", "terms": [{}, fence]}})
    u = controller.step([4, 0], reference=[5, 0])
    assert controller.stats()["cost"] == pytest.approx(1 + u[0] ** 2 + 3 * 3**2)


@pytest.mark.parametrize("bad", [[1], [1, np.nan], [1, np.inf], "12", [[1, 2], [3, 4]]], ids=str)
def test_a_bad_reference_or_a_refused_step_changes_nothing(bad):
    controller = Controller(CART)
    before = controller.save_state()
    for x, reference, cause in (([0, 0], bad, "reference: "), ([0, np.nan], [1, 0], "x: ")):
        with pytest.raises(InputError, match=cause):
            controller.step(x, reference=reference)
    assert controller.save_state() == before


def test_the_released_meanings_of_x_ref_are_kept_and_warned_of():
    config = OVEN | {"cost": {"Q": 1e6, "x_ref": [50]}}
    controller = Controller(config)
    assert drive(config, np.zeros((50, 1)), controller.step).x[-1, 0] == pytest.approx(71, abs=1e-3)
    assert "reference=" in controller.stats()["warnings"][0]
    streamed = Controller(CART | {"cost": {"Q": 100}, "cost_mode": "streamed"})
    streamed.step([0, 0])
    streamed.step([0, 0], cost={"x_ref": [2, 0]})
    assert "has no Q," in streamed.stats()["warnings"][0]
    streamed.step([0, 0], cost={"x_ref": [2, 0], "Q": 100})
    assert streamed.stats()["warnings"] == []


@pytest.mark.parametrize("delay", [0, 2])
def test_episodes_keep_what_was_learned_and_the_statistics_stay_true(delay):
    config, w = with_plant(CART, input_delay=delay), np.tile([0.002, 0.04], (60, 1))

    def episodes(controller):
        total = 0.0
        for start in np.random.default_rng(0).normal(size=(80, 2)):
            controller.restart()
            x, waiting = start, [np.zeros(1)] * delay
            for push in w:
                waiting.append(u := controller.step(x))
                assert controller.status == "ok"
                total, x = total + x @ x + u @ u, A @ x + B @ waiting.pop(0) + push
        return total

    ours, theirs = episodes(controller := Controller(config)), episodes(Controller(config | NONE))
    stats = controller.stats()
    assert ours < 0.9 * theirs
    assert (controller.t, stats["gaps"]) == (4800, 0)
    assert stats["k_alone_cost"] == pytest.approx(theirs, rel=1e-6)


def test_a_lost_measurement_is_refused_unless_it_is_to_be_predicted():
    with pytest.raises(InputError, match=r'plant\.missing = "predict"'):
        Controller(CART).step([1, None])
    controller, gain = Controller(with_plant(missing="predict") | NONE), lqr(A, B)
    expected = A @ [1, 2] + B @ controller.step([1, 2])
    np.testing.assert_allclose(controller.step([np.nan, None]), -gain @ expected)
    assert controller.status == "predicted"
    with pytest.raises(InputError, match="x: "):
        controller.step([1, np.inf])


@pytest.mark.parametrize("outage", [1, 30])
def test_learning_goes_on_through_lost_measurements(outage):
    config, w = with_plant(missing="predict"), gusts(8000)
    is_lost = np.repeat(np.random.default_rng(3).random((8000, 2)) < 0.1, outage, axis=0)

    def lossy(config):
        controller, rows = Controller(config), iter(is_lost)
        return costs(drive(config, w, lambda x: controller.step(np.where(next(rows), np.nan, x)))).sum()

    whole = 1 - costs(drive(config, w)).sum() / costs(drive(config | NONE, w)).sum()
    assert 1 - lossy(config) / lossy(config | NONE) > (0.85 * whole if outage == 1 else 0)
