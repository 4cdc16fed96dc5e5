import numpy as np
from scipy.signal import dlsim

from controller_service.tools.runner import Plant, run_closed_loop

A, B, K = np.array([[1, 0.1], [0, 1]]), np.array([[0.005], [0.1]]), np.array([[1.0, 2.0]])


def test_a_gain_about_an_operating_point_matches_scipy():
    w, x_op, u_op = np.random.default_rng(0).normal(size=(50, 2)), np.array([5.0, -1.0]), np.array([3.0])
    run = run_closed_loop(Plant(A, B, x_op, u_op), lambda x: u_op - K @ (x - x_op), w, start=[6, 1])
    _, u, x = dlsim((A - B @ K, np.eye(2), -K, np.zeros((1, 2)), 1), w, x0=[1, 2])
    np.testing.assert_allclose(run.x, x + x_op, atol=1e-12)
    np.testing.assert_allclose(run.u, u + u_op, atol=1e-12)
    assert not run.diverged


def test_a_delayed_plant_rests_until_the_first_command_arrives():
    commands = iter([11, 12, 14, 18])
    plant = Plant(np.eye(1), np.eye(1), u_op=10.0, input_delay=2)
    run = run_closed_loop(plant, lambda x: [next(commands)], np.zeros((4, 1)))
    assert run.applied.ravel().tolist() == [10, 10, 11, 12]
    assert [*run.x.ravel(), *run.final_x] == [0, 0, 0, 1, 3]


def test_a_diverging_run_ends_while_it_is_finite():
    run = run_closed_loop(Plant(1e30 * np.eye(1), np.eye(1)), lambda x: [0], np.ones((20, 1)))
    assert run.diverged
    assert len(run.x) == len(run.u) == len(run.seconds) == 5
