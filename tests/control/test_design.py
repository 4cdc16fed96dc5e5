import json

import numpy as np
import pytest
from numpy.linalg import norm
from scipy.signal import cont2discrete

from controller_client.plain import plain_config
from controller_service import Controller, InputError
from controller_service.control.config import parse_config
from controller_service.control.design import design
from controller_service.control.stability import certify
from controller_service.formats.design import read_design, stored_design
from controller_service.tools.runner import Plant, run_closed_loop
from tests.control.worlds import CART, NONE, A, B, lqr, random_plant, with_plant


def designed(config):
    return design(parse_config(plain_config(config)))


def test_a_continuous_plant_is_held_between_samples():
    A, B = random_plant(0, 4, 2)
    made = designed(with_plant(A=A, B=B, time="continuous", dt=0.05))
    held_A, held_B, *_ = cont2discrete((A, B, np.eye(4), 0 * B), 0.05)
    np.testing.assert_allclose(np.hstack([made.A, made.B]), np.hstack([held_A, held_B]), atol=1e-13)
    np.testing.assert_allclose(made.K, lqr(held_A, held_B))


def closed_loops():
    for seed in range(6):
        A, B = random_plant(seed, 2 + seed, 1 + seed % 3)
        yield A - B @ (K := lqr(A, B)), K
    yield np.eye(8, k=1), np.zeros((1, 8))
    yield 0.9 * np.eye(3) + np.eye(3, k=1), np.ones((1, 3))


@pytest.mark.parametrize("prefer_diagonal", [False, True])
@pytest.mark.parametrize(("A_K", "K"), list(closed_loops()))
def test_a_certificate_meets_the_papers_definition(A_K, K, prefer_diagonal):
    found = certify(A_K, K, prefer_diagonal=prefer_diagonal)
    np.testing.assert_allclose(found.Q @ found.P @ np.linalg.inv(found.Q), A_K, atol=1e-7)
    assert 0 < found.gamma <= 1 - norm(found.P, 2) + 1e-9
    assert max(norm(K, 2), norm(found.Q, 2), norm(np.linalg.inv(found.Q), 2)) <= found.kappa * (1 + 1e-9)
    if prefer_diagonal:
        is_defective = len(set(A_K.diagonal())) == 1
        assert found.diagonal != is_defective
    assert not found.diagonal or (np.diag(found.P.diagonal()) == found.P).all()


@pytest.mark.parametrize(
    ("config", "words"),
    [
        (with_plant(A=[[1, 2, 3], [4, 5, 6]]), r"plant\.A: is 2×3"),
        (with_plant(B=[[1], [2], [3]]), r"plant\.B: is 3×1"),
        (with_plant(A=[[1, np.nan], [0, 1]]), r"plant\.A: entry \[0\]\[1\] is nan"),
        (with_plant(A=np.diag([2, 0.5]), B=[0, 1]), "cannot be stabilised.*mode at 2"),
        (with_plant(time="continuous"), r"plant\.dt.*give it"),
        (with_plant(u_min=1, u_max=0), r"plant\.u_min.*swap"),
        (with_plant(input_delay=10**9), "limits"),
        (with_plant(imput_delay=1), "did you mean 'input_delay'"),
        (CART | {"Q": 1}, r"did you mean 'cost\.Q'"),
        (CART | {"K": -lqr(A, B)}, "K: does not stabilise.*negate"),
        (CART | {"cost": {"Q": [[1, 2], [2, 1]]}}, r"cost\.Q: is indefinite"),
        (CART | {"learner": {"kind": "paper"}}, r"learner\.horizon"),
        (CART | {"learner": {"kind": "paper", "horizon": 99, "memory": 10**12}}, r"learner\.memory.*smaller H"),
        (CART | {"learner": {"kind": "paper", "horizon": 99, "gamma": 0.9}}, r"learner\.gamma.*lower it"),
        (CART | {"learner": {"kind": "paper", "horizon": 99, "kappa": 1}}, r"learner\.kappa.*raise it"),
    ],
)
def test_a_bad_config_names_the_field_and_the_mend(config, words):
    with pytest.raises(InputError, match=words):
        Controller(config)


def test_rounding_in_the_cost_is_accepted():
    assert Controller(CART | {"cost": {"Q": [[1, 1 + 1e-12], [1, 1 - 1e-11]]}}).K.shape == (1, 2)


@pytest.mark.parametrize("x", [[1], [1, np.inf], ["1", "2"], [[1, 2], [3, 4]], None, [1j, 0]], ids=str)
def test_a_bad_state_changes_nothing(x):
    controller = Controller(CART)
    with pytest.raises(InputError, match="x: "):
        controller.step(x)
    assert controller.t == 0
    assert controller.step([1, 2]) == Controller(CART).step([1, 2])


def test_a_design_comes_back_from_plain_values():
    made = designed(with_plant(u_max=2, input_delay=1))
    assert stored_design(read_design(stored_design(made))) == stored_design(made)


def test_published_plants_run_with_defaults_at_lqrs_cost_under_white_noise(shared_data):
    paths = sorted((shared_data / "plants").glob("*.json"))
    assert len(paths) >= 14
    for path in paths:
        config = json.loads(path.read_text())
        if path.stem == "l1011_aircraft":
            with pytest.raises(InputError, match="indefinite"):
                Controller(config)
            continue
        made, controller = designed(config), Controller(config)
        w = np.random.default_rng(0).normal(size=(3000, made.n_x))
        assert not run_closed_loop(Plant.of(made), controller.step, w).diverged
        stats = controller.stats()
        assert stats["cost"] < 1.02 * stats["k_alone_cost"], path.stem
        assert (Controller(config | NONE).K == made.K).all()
