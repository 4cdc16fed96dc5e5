import re
import shlex
from pathlib import Path

import control
import numpy as np
import pytest

from controller_service.files.configs import read_config

ROOT = Path(__file__).resolve().parents[2]
SPRING = {"A": [[0, 1], [-4, -0.4]], "B": [[0], [1]]}


def test_check_agrees_with_python_control(cli, config):
    sampled = control.ss(SPRING["A"], SPRING["B"], np.eye(2), 0).sample(0.05)
    K, _, poles = control.dlqr(sampled, np.eye(2), 1)
    words = ("check", config(SPRING), "--time", "continuous", "--dt", 0.05)
    facts = cli(*words, "--json").json
    assert (facts["n_x"], facts["n_u"], facts["warnings"]) == (2, 1, [])
    np.testing.assert_allclose(facts["K"], K, rtol=1e-8)
    text = cli(*words).out
    assert f"{K[0, 1]:.5g}" in text
    assert f"{-0.05 / np.log(abs(poles).max()):.3g} s" in text


def test_check_warns_of_a_continuous_look(cli, config):
    result = cli("check", config(SPRING), "--json")
    assert "looks continuous" in result.err
    assert "looks continuous" in result.json["warnings"][0]
    assert "looks continuous" not in cli("check", config(SPRING), "--time", "discrete").err


def test_check_refuses_what_a_server_would(cli, config):
    result = cli("check", config({"A": [[2, 0], [0, 1]], "B": [0, 1]}))
    assert (result.status, result.out) == (1, "")
    assert "stabilis" in result.err


@pytest.mark.parametrize(("name", "n_x"), [("building_v5_sparse.mat", 48), ("pendulum_v5_ABCD.mat", 4)])
def test_check_on_real_matlab_files(cli, shared_data, name, n_x):
    path = shared_data / "files" / name
    assert "looks continuous" in cli("check", path).err
    assert cli("check", path, "--time", "continuous", "--dt", 0.01, "--json").json["n_x"] == n_x


@pytest.mark.parametrize("name", ["plant.toml", "rig.YAML"])
def test_the_starter_runs_as_it_is_and_with_every_setting_on(cli, name):
    assert cli("init", name).status == 0
    assert cli("check", name, "--json").json["warnings"] == []
    Path(name).write_text(re.sub(r"(?m)^( *)#(?=[\w[])", r"\1", Path(name).read_text()))
    assert read_config(Path(name))[0]["plant"]["input_delay"] == 1
    assert cli("check", name).status == 0


@pytest.mark.parametrize("name", ["plant.toml", "rig.yaml"])
def test_the_starter_runs_with_its_transfer_function_and_pid(cli, name):
    cli("init", name)
    without_matrices = re.sub(r"(?m)^ *[AB]( =|:) .*", "", Path(name).read_text())
    Path(name).write_text(re.sub(r"(?m)^( *)##(?=\S)", r"\1", without_matrices))
    text = cli("check", name).out
    assert "2 states, 1 input, 1 output" in text
    assert "PID on e = reference - y, with kp 8, ki 6, kd 3, tf 0.02" in text
    assert "-Kx" not in text


def test_init_replaces_nothing(cli):
    Path("plant.toml").write_text("mine")
    assert "exists" in cli("init").err
    assert Path("plant.toml").read_text() == "mine"


@pytest.mark.parametrize("name", ["dc_motor.toml", "two_storeys.yaml", "pid.toml"])
def test_an_example_runs_the_command_in_its_comment(cli, name):
    Path("examples").symlink_to(ROOT / "examples")
    command = re.search(r"controller-service (.*)", Path("examples", name).read_text())[1]
    result = cli(*shlex.split(command), "--steps", 1000)
    assert (result.status, result.err) == (0, "")
