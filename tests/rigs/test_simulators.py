"""python-control and MuJoCo as the plant."""

import re
import sys

import control
import numpy as np
import pytest

from controller_client import Client
from controller_service import Controller
from controller_service.errors import InputError
from controller_service.tools.iosystem import io_system
from tests.rigs.stage import CONFIG, EXAMPLES, SHAKE, A, B, assert_learns_to_reject_the_shake, in_process, output_of
from tests.servers import server  # noqa: F401


def closed_loop(controller):
    names = {"inputs": ["u[0]", "w[0]", "w[1]"], "outputs": ["x[0]", "x[1]"]}
    plant = control.ss(A, np.hstack([B, np.eye(2)]), np.eye(2), 0, 0.1, **names)
    return control.interconnect([plant, io_system(controller, 0.1)], inputs=["w[0]", "w[1]"], outputs=["u[0]"])


def inputs_of(loop, count=0):
    return control.input_output_response(loop, 0.1 * np.arange(200), SHAKE.T, [1, 0, count]).outputs.ravel()


def test_the_block_gives_the_inputs_of_plain_steps_in_every_simulation():
    controller = Controller(CONFIG)
    loop = closed_loop(controller)
    for _ in range(2):
        np.testing.assert_allclose(inputs_of(loop), in_process().u[:, 0], atol=1e-7)
        assert controller.stats()["steps"] == 200


def test_the_block_works_through_a_server(server):  # noqa: F811
    with Client(server.endpoint, "block", CONFIG, timeout=120) as client:
        np.testing.assert_allclose(inputs_of(closed_loop(client)), in_process().u[:, 0], atol=1e-7)


def test_mistakes_with_the_block():
    with pytest.raises(InputError, match="start its state at 0"):
        inputs_of(closed_loop(Controller(CONFIG)), count=5)
    with pytest.raises(InputError, match="name 2 inputs"):
        io_system(Controller(CONFIG), inputs=["position"])
    with pytest.raises(InputError, match="discrete"):
        io_system(Controller(CONFIG), 0)


def test_the_python_control_example():
    assert_learns_to_reject_the_shake(output_of(sys.executable, EXAMPLES / "python_control.py"))


def test_mujoco_holds_the_drone_for_less_than_lqr_through_a_server(server):  # noqa: F811
    report = output_of(sys.executable, EXAMPLES / "mujoco_drone.py", server.endpoint)
    assert float(re.search(r"\(([\d.]+) of LQR's", report)[1]) < 0.8, report


def test_a_block_with_a_base_follows_a_reference_as_that_controller_would():
    plant, pi = control.tf([0.2], [1, -0.9], 0.1), control.tf([1.2, -1], [1, -1], 0.1)
    config = {"plant": {"num": [0.2, 0], "den": [1, -0.9, 0]}, "base": {"num": [1.2, -1], "den": [1, -1]}}
    controller = Controller(config | {"learner": {"kind": "none"}})
    block = io_system(controller, 0.1, inputs=["y"], outputs=["u"], references=["r"])
    loop = control.interconnect([control.ss(plant, inputs="u", outputs="y"), block], inputs="r", outputs="y")
    times, wanted = 0.1 * np.arange(60), np.repeat([0.0, 1.0, -2.0], 20)
    expected = control.forced_response(control.feedback(plant * pi), times, wanted).outputs
    np.testing.assert_allclose(control.input_output_response(loop, times, wanted).outputs.ravel(), expected, atol=1e-9)
    with pytest.raises(InputError, match="name 1 references"):
        io_system(controller, references=["a", "b"])
