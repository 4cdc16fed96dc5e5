"""Outputs, transfer functions and bases in users' files."""

import json

import numpy as np
import pytest
from scipy.io import savemat

from controller_service.cli.main import main
from controller_service.control.config import parse_config
from controller_service.control.continuity import time_warnings
from controller_service.errors import InputError
from controller_service.files.configs import read_config

A, B, C, D = [[0.5, 0.25], [0.0, 0.75]], [[0.0], [1.0]], [[1.0, 2.0]], [[0.5]]


@pytest.fixture(params=["mat", "npz"])
def save(request, tmp_path):
    def write(**variables):
        path = tmp_path / f"rig.{request.param}"
        savemat(path, variables) if request.param == "mat" else np.savez(path, **variables)
        return path

    return write


def text_config(folder, text, **options):
    (folder / "loop.toml").write_text(text)
    config, notes = read_config(folder / "loop.toml", **options)
    return parse_config(config), "\n".join(notes)


def test_a_files_c_is_mentioned_and_used_only_when_asked_for(save):
    path = save(A=A, B=B, C=C, D=D, y_op=3, Qy=4)
    config, notes = read_config(path)
    assert config == {"plant": {"A": A, "B": B}}
    assert "--measures outputs" in notes[-1]
    assert "--measures" not in read_config(path, measures="state")[1][-1]
    config = parse_config(read_config(path, measures="outputs")[0])
    assert (config.plant.C, config.plant.D, config.plant.y_op, np.ravel(config.cost.Q_y)) == (C, D, [3], [4])


@pytest.mark.parametrize("others", [{"C": np.eye(2)}, {"C": 1e-6}, {"c": C}])
def test_a_c_that_is_no_choice_of_outputs_is_not_mentioned(save, others):
    assert len(read_config(save(A=A, B=B, **others))[1]) == 1


@pytest.mark.parametrize(
    ("others", "cause"), [({"c": C}, "save C beside A"), ({"C": C, "OutputDelay": 2}, "absorbDelay")]
)
def test_outputs_that_cannot_be_read_are_refused(save, others, cause):
    with pytest.raises(InputError, match=cause):
        read_config(save(A=A, B=B, **others), measures="outputs")


def test_a_text_config_takes_c_and_d_from_beside_a(save, tmp_path):
    name = save(A=A, B=B, C=C, D=D).name
    text = f'[plant]\nA = "{name}"\nB = "{name}"\n'
    config, notes = text_config(tmp_path, text)
    assert config.plant.C is None
    assert 'plant.measures = "outputs"' in notes
    for config, _ in (
        text_config(tmp_path, text + 'measures = "outputs"'),
        text_config(tmp_path, text, measures="outputs"),
    ):
        assert (config.plant.C, config.plant.D) == (C, D)
    config, notes = text_config(tmp_path, text + f'C = "{name}"')
    assert (config.plant.C, config.plant.D) == (C, None)
    assert f'add D = "{name}:D"' in notes


def test_a_saved_transfer_function_is_a_plant(save):
    config, _ = read_config(save(num=[2], den=[1, 3, 2], Ts=0, K=5, R=100), dt=0.1)
    assert config == {"plant": {"num": [2], "den": [1, 3, 2], "time": "continuous", "dt": 0.1}}


def test_every_new_matrix_may_be_a_string_or_a_file(tmp_path):
    (tmp_path / "data").mkdir()
    base = {"A": 0, "B": [[1], [2]], "C": 0.1, "D": [0.2, 0.3], "Ts": 0}
    savemat(tmp_path / "data" / "rig.mat", {"plant": {"A": A, "B": B, "Ts": 0.1}, "base": base})
    np.save(tmp_path / "data" / "D.npy", [1, 2])
    (tmp_path / "data" / "C.csv").write_text("1;0,5\n0;2\n")
    config, notes = text_config(
        tmp_path,
        """
        plant = {A = "data/rig.mat", B = "data/rig.mat", C = "data/C.csv", D = "data/D.npy", y_op = "[1; 2]"}
        base = {A = "data/rig.mat", B = "data/rig.mat", C = "data/rig.mat:base.C", D = "data/rig.mat:base.D"}
        noise = {W = "diag([1 2])", V = "[3 4]"}
        cost = {Q_y = "[5 6]", y_ref = "1 3"}
        """,
    )
    assert (config.plant.C, config.plant.D, config.plant.y_op) == ([[1, 0.5], [0, 2]], [[1], [2]], [1, 2])
    assert (config.plant.time, config.base.time) == ("discrete", "continuous")
    assert "the base is continuous" in notes
    assert config.base.system(2, 1, 0.1).D[0] == pytest.approx([0.2 + 0.005, 0.3 + 0.01])  # by trapezoids
    assert [each.tolist() for each in config.noise.matrices(2, 2)] == [[[1, 0], [0, 2]], [[3, 0], [0, 4]]]
    assert (np.ravel(config.cost.Q_y).tolist(), config.cost.y_ref) == ([5, 6], [1, 3])


def test_a_mistake_in_a_base_names_its_key_and_line(tmp_path):
    with pytest.raises(InputError, match=r"line 3: base\.kp: 'fast' is not a number"):
        text_config(tmp_path, 'plant = {num = "[1]", den = "[1 -0.5]"}\n[base]\nkp = "fast"')


@pytest.mark.parametrize(("den", "count"), [([1, 3, 2], 1), ([1, -1.5, 0.56], 0), ([0], 0), ("x", 0)])
def test_a_denominator_that_looks_continuous_gets_a_warning(den, count):
    assert len(time_warnings({"plant": {"num": [1], "den": den}})) == count


def test_the_command_line_chooses(save, capsys):
    path = str(save(A=A, B=B, C=C))
    gains = []
    for options in ([], ["--measures", "outputs"]):
        assert main(["check", path, "--json", *options]) == 0
        out, err = capsys.readouterr()
        gains.append(json.loads(out)["K"])
        assert ("add --measures outputs" in err) == (not options)
    assert gains[0] != gains[1]
