"""Loops that find their own model. The truth is the plant that the test simulates, and its base alone."""

import json

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from controller_service import Controller, InputError
from controller_service import controller as in_process
from controller_service.control.identification.blas import one_thread
from tests.control.output_worlds import DT, MOTOR, PID, A, B, C, alone, run, slow_load, tones
from tests.control.test_supervisor import mishap
from tests.control.worlds import with_plant

BLIND = MOTOR | PID | {"plant": {"n_y": 1, "n_u": 1, "dt": DT}, "learner": {"excitation": 0.3}}
FOUND_AT = 384 + 3072 + 256  # listening, the first test, and the wait for its fit
ANGLES = np.array([0.03, 0.09, 0.21, 0.4])


def blind(load, config=BLIND, plant=MOTOR, **keys):
    return run(plant, load, controller=Controller(config), **keys)


def response(plant):
    A, B, C = (np.array(plant[key]) for key in "ABC")
    return np.array([C @ np.linalg.solve(z * np.eye(len(A)) - A, B) for z in np.exp(1j * ANGLES)])


def added(found, config=MOTOR | PID):
    base = Controller(alone(config))
    return abs(found.u - [base.step(y) for y in found.readings])


@pytest.fixture(scope="module")
def learned():
    return blind(tones(7000))


def test_it_adds_no_more_than_it_may_until_it_has_a_model_and_then_learns(learned):
    theirs = run(alone(MOTOR | PID), tones(7000))
    assert set(learned.statuses[:FOUND_AT]) == {"identifying"}
    assert set(learned.statuses[FOUND_AT:]) == {"ok"}
    assert 0.29 < added(learned)[:FOUND_AT].max() < 0.3 + 1e-9
    assert added(learned)[FOUND_AT - 250 : FOUND_AT + 150].max() < 1e-9  # so the base went on without a bump
    assert learned.costs[:FOUND_AT].sum() < 3 * theirs.costs[:FOUND_AT].sum()
    assert learned.costs[-1000:].sum() < 1.1 * run(MOTOR | PID, tones(7000)).costs[-1000:].sum()
    stats = learned.controller.stats()
    assert (stats["steps"], stats["k_alone_unknown_steps"]) == (7000, FOUND_AT)
    assert stats["identification"].items() >= {"stage": "learning", "models": 1}.items()


def test_the_model_is_the_plant_and_spares_another_loop_the_test(learned):
    assert Controller(BLIND).model() is None
    model = json.loads(json.dumps(learned.controller.model()))
    np.testing.assert_allclose(response(model), response(MOTOR["plant"]), rtol=0.05)
    again = blind(tones(2000), BLIND | {"plant": model})
    assert set(again.statuses) == {"ok"}
    assert again.costs[-500:].sum() < 1.2 * learned.costs[-500:].sum()
    assert Controller(MOTOR).model()["A"] == A.tolist()


UNSTABLE = with_plant(MOTOR, A=A + np.array([[0, 0], [0.4, 0]]))
GLITCHES = mishap(11_000, reading=lambda k, y, last: y + 50 * (k % 1500 == 1000))
CASES = {
    "a slow load": {},
    "an unstable plant": {"plant": UNSTABLE},
    "a delay that it is not told of": {"plant": with_plant(MOTOR, input_delay=2)},
    "one that it is": {"plant": with_plant(MOTOR, input_delay=2), "config": with_plant(BLIND, input_delay=2)},
    "glitches": {"trouble": GLITCHES, "start": 0},
    "a reference": {"keys": lambda t: {"reference": 0.2 * (t // 1000 % 2)}},
    "streamed costs": {
        "config": BLIND | {"cost_mode": "streamed"},
        "keys": lambda t: {"cost": {"R": 0.05} if t else None},
    },
}


@pytest.mark.parametrize("name", CASES)
def test_feedback_and_coloured_disturbances_do_not_bias_it(name):
    found, truth = blind(0.3 * slow_load(10_700), **CASES[name]), CASES[name].get("plant", MOTOR)["plant"]
    model = found.controller.model()
    late = np.exp(-1j * ANGLES * (truth.get("input_delay", 0) - model.get("input_delay", 0)))[:, None, None]
    z = np.exp(1j * ANGLES)[:, None, None]
    pid = 3 + 4 * DT * (z + 1) / (z - 1) / 2 + 0.5 * (z - 1) / ((0.04 + DT) * z - 0.04)
    ours, true = (plant / (1 + plant * pid) for plant in (response(model), late * response(truth)))
    assert np.linalg.norm(ours - true) < 0.25 * np.linalg.norm(true)  # the error at which a model is taken


def test_a_signal_that_is_too_small_ends_with_the_base_alone_and_names_its_input():
    plant = {"A": np.diag([0.8, 0.9]), "B": np.eye(2), "C": np.eye(2)}
    config = {"plant": {"n_y": 2, "n_u": 2, "input_names": ["fan", "valve"]}, "base": {"D": 0.3 * np.eye(2)}}
    controller, x = Controller(config | {"learner": {"excitation": [1, 1e-3]}}), np.zeros(2)
    for push in np.random.default_rng(0).normal(size=(11_000, 2)):
        u, last = controller.step(x), x
        x = plant["A"] @ x + u + push
    assert (controller.status, controller.model()) == ("no_model", None)
    np.testing.assert_allclose(u, -0.3 * last)
    assert "input 'valve' was too small" in controller.stats()["warnings"][0]
    controller.reset_policy()
    controller.step(x)
    assert controller.status == "identifying"


def test_a_signal_that_is_allowed_to_be_large_stays_cheap_and_within_the_authority():
    load = tones(3500)
    ours, theirs = blind(load, BLIND | {"learner": {"excitation": 10}}), run(alone(MOTOR | PID), load)
    assert np.convolve(ours.costs, np.ones(200)).max() < 5 * np.convolve(theirs.costs, np.ones(200)).max()
    assert added(blind(load, BLIND | {"learner": {"excitation": 10, "authority": 0.05}})).max() < 0.05 + 1e-9


@pytest.mark.parametrize("saved_at", [100, 2000, FOUND_AT - 100, FOUND_AT, FOUND_AT + 500])
def test_a_state_saved_at_any_stage_gives_the_same_bits(learned, saved_at):
    for twin in (Controller(BLIND), blind(slow_load(FOUND_AT + 1)).controller):
        twin.restore_state(blind(tones(saved_at)).controller.save_state())
        assert np.array_equal([twin.step(y) for y in learned.readings[saved_at:4500]], learned.u[saved_at:4500])


def test_freezing_stops_the_test_signal_and_thawing_starts_it_anew(learned):
    controller, base = Controller(BLIND), Controller(alone(MOTOR | PID))
    found = []
    for t, y in enumerate(learned.readings[:1600]):
        if t in (900, 1000):
            controller.freeze(t == 900)
        found.append(abs(controller.step(y) - base.step(y))[0] > 1e-9)
    assert np.flatnonzero(np.diff(found)).tolist() == [383, 899, 1383]


def test_rolling_back_at_every_step_starts_one_fit(learned, monkeypatch):
    controller, fits = blind(tones(FOUND_AT - 257)).controller, []
    monkeypatch.setattr(in_process, "judge", lambda *job: fits.append(job))
    for y in learned.readings[FOUND_AT - 257 :][:5]:
        saved = controller.save_state()
        controller.step(y)
        controller.restore_state(saved)
        controller.step(y)
    controller._fit[1].result()
    assert len(fits) == 1


LQR = with_plant(MOTOR, measures="state") | {"cost": {"Q": [1, 0.05], "R": 0.05}}
TESTED = {"learner": {"excitation": 0.3}}


def test_a_given_model_that_proves_wrong_is_replaced():
    plant = with_plant(MOTOR, input_delay=2, C=np.eye(2))
    ours, theirs = (blind(tones(9000), config, plant) for config in (LQR | TESTED, alone(LQR)))
    model = ours.controller.model()
    late = np.exp(-2j * ANGLES)[:, None, None]
    np.testing.assert_allclose(response(model)[1:3], (late * response(plant["plant"]))[1:3], rtol=0.1)
    assert ours.costs[-1000:].sum() < 0.8 * theirs.costs[-1000:].sum()


@pytest.mark.parametrize("delay", [0, 2])
@pytest.mark.parametrize("config", [MOTOR | PID, MOTOR, LQR], ids=["PID", "LQG", "LQR"])
def test_whatever_the_base_it_goes_on_unchanged_under_a_new_model(config, delay):
    config, n = with_plant(config, input_delay=delay), 2 if config is LQR else 1
    controller, base = Controller(config | TESTED), Controller(alone(config))
    controller._loop.identifier.begin()
    plant, reference = with_plant(MOTOR, input_delay=delay, C=np.eye(n, 2)), np.eye(n)[0]
    found = run(plant, tones(FOUND_AT + 1500), controller=controller, keys=lambda t: {"reference": reference})
    assert controller.stats()["identification"]["models"] == 1
    sent = [None, *found.u[:-1]] if "base" not in config else [None] * len(found.u)
    alone_u = [base.step(y, reference=reference, u_applied=u) for y, u in zip(found.readings, sent, strict=True)]
    np.testing.assert_allclose(
        found.u[FOUND_AT - 5 : FOUND_AT + 150], alone_u[FOUND_AT - 5 : FOUND_AT + 150], atol=1e-6
    )
    assert found.y[-500:, 0].std() < 0.7 * found.y[FOUND_AT : FOUND_AT + 150, 0].std()


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"base": None}, "base: a plant with no model needs"),
        ({"learner": {}}, "learner.excitation: a plant with no model needs it"),
        ({"learner": {"excitation": 1, "probe": False}}, "forbids the test signal"),
        ({"learner": {"excitation": 0}}, "must be positive"),
        ({"learner": {"excitation": [1, 2]}}, "learner.excitation: has 2 entries"),
        ({"plant": {"n_y": 1}}, "plant.n_u: is required"),
        ({"plant": {"A": A, "B": B, "C": C, "n_y": 2, "dt": DT}}, "plant.n_y: is 2, but the model has 1"),
        ({"plant": {"n_y": 40, "n_u": 1, "dt": DT}}, "at most 32"),
        ({"cost": {"Q": 1}}, "use Q_y"),
        ({"cost_mode": "oracle"}, "needs its cost as data"),
        ({"plant": MOTOR["plant"], "base": None, "cost": {"y_ref": 1}}, "least at the operating point"),
    ],
)
def test_a_mistake_is_named(keys, cause):
    with pytest.raises(InputError, match=cause):
        Controller(BLIND | keys)


def test_a_fit_that_ends_leaves_blas_at_one_thread_for_another():
    def threads():
        return {library["num_threads"] for library in threadpool_info()}

    with threadpool_limits(2):
        before, first = threads(), one_thread()
        first.__enter__()
        with one_thread():
            first.__exit__(None, None, None)
            assert threads() == {1}
        assert threads() == before
