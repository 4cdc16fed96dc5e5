import json

import numpy as np
import pytest
from scipy.linalg import expm

from controller_service import Controller
from controller_service.control.continuity import looks_continuous, time_warnings
from controller_service.files.configs import read_config

MOTOR = [[-10, 1], [-0.02, -2]]


@pytest.mark.parametrize("A", [MOTOR, [[0, 1], [0, 0]], [[0, 1], [9.81, 0]], [[0, 1], [-0.5, -0.1]], -0.2])
def test_continuous_plants_are_noticed_and_their_samplings_are_not(A):
    assert looks_continuous(A)
    assert not looks_continuous(expm(0.05 * np.atleast_2d(A)))


@pytest.mark.parametrize("A", [None, "text", [], [[1, 2]], [[1], [2, 3]], [[np.nan]], [[[1.0]]], np.eye(20, k=1)])
def test_delay_chains_and_malformed_matrices_pass_quietly(A):
    assert not looks_continuous(A)


def test_a_word_on_time_ends_the_warning():
    assert time_warnings({"plant": {"A": MOTOR, "dt": 0.1}})
    assert not time_warnings({"plant": {"A": MOTOR, "time": "discrete"}})


@pytest.mark.parametrize(
    "base", [{"num": [1, 0.5], "den": [1, 0]}, {"num": [1, 1], "den": [1, 0.5]}, {"A": 0, "B": 1, "C": 1}]
)
def test_a_continuous_base_does_not_take_the_plants_time(base):
    def warnings(base):
        plant = {"A": -1, "B": 1, "time": "continuous", "dt": 0.1}
        return Controller({"plant": plant, "base": base}).stats()["warnings"]

    assert "set base.time" in warnings(base)[0]
    for settled in (base | {"time": "discrete"}, base | {"dt": 0.1}, {"num": [0.1, 0], "den": [1, -1]}, {"D": 1}):
        assert not warnings(settled)


def test_another_sample_time_for_a_discrete_model_is_noted(tmp_path):
    (path := tmp_path / "p.toml").write_text("[plant]\nA = 0.9\nB = 0.01\ndt = 0.01\n")
    assert "does not resample" in read_config(path, dt=0.02)[1][0]
    assert not read_config(path, dt=0.01)[1]
    assert not read_config(path, dt=0.02, time="continuous")[1]


def test_a_continuous_matrix_saved_beside_a_sample_time(tmp_path):
    np.savez(tmp_path / "p.npz", A=MOTOR, B=[0, 2], Ts=0.01)
    assert "looks continuous" in read_config(tmp_path / "p.npz")[1][-1]
    assert "looks continuous" not in read_config(tmp_path / "p.npz", time="continuous")[1][-1]


def test_public_plants(shared_data):
    for path in (shared_data / "plants").glob("*.json"):
        plant = json.loads(path.read_text())["plant"]
        # This one's poles, 1 and -0.5, would suit either kind.
        if path.stem != "laub_uncontrollable":
            assert looks_continuous(plant["A"]) == (plant["time"] == "continuous"), path.stem
