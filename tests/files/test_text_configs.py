import json
import re

import msgpack
import numpy as np
import pytest
from scipy.io import savemat

from controller_service.errors import InputError
from controller_service.files.configs import read_config
from controller_service.files.recordings import read_recording
from controller_service.tools.study.plan import read_study

A = [[1, 0.25], [-0.5, 0.75]]
CONFIG = {"plant": {"A": A, "B": [[0], [1]], "dt": 0.001}, "odd": "kept"}
TEXTS = {
    "c.TOML": 'odd = "kept" # é\n[plant]\nA = "[1 0.25; -0.5 0.75]"\nB = "[0 1]"\ndt = 1e-3\n',
    "c.toml.txt": 'odd = "kept"\n[plant]\nA = """[1 0.25\n-0.5 0.75]"""\nB = "[0; 1]"\ndt = 1e-3\n',
    "c.json": json.dumps(CONFIG, indent=1),
    "c.yml": "odd: kept\nplant:\n  A: [1, 0.25; -0.5, 0.75]\n  B: [0 1]\n  dt: 1e-3\n",
}


@pytest.fixture
def read(tmp_path):
    def read(name, text, encoding="utf-8", **options):
        (tmp_path / name).write_bytes(text.encode(encoding))
        return read_config(tmp_path / name, **options)[0]

    return read


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("name", TEXTS)
def test_formats(read, name, encoding):
    assert read(name, TEXTS[name].replace("\n", "\r\n"), encoding) == CONFIG


def test_flags_override(read):
    plant = read("c.json", TEXTS["c.json"], time="continuous", dt=0.5)["plant"]
    assert (plant["time"], plant["dt"]) == ("continuous", 0.5)


def test_yaml_values_are_plain_and_unsurprising(read):
    config = read("c.yaml", "a: [1e-3, -.5, 010, 1:30, 1_000, 2024-01-01, none, 99999999999999999999]\n1: ~\non: 2")
    assert config == {"a": [0.001, -0.5, 10, "1:30", 1000, "2024-01-01", "none", 1e20], "1": None, "on": 2}
    assert msgpack.unpackb(msgpack.packb(config)) == config


def test_yaml_merge_may_be_overridden(read):
    assert read("c.yaml", "a: &a {x: 1, y: 2}\nb: {<<: *a, x: 3}")["b"] == {"x": 3, "y": 2}


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("c.json", '{"a": {"b": 1},\n"b": "{",\n"a": 2}', "line 3: 'a' is given twice"),
        ("c.yaml", "a: 1\nb: 2\na: 3", "line 3: .*'a' is given twice"),
        ("c.toml", "a = 1\na = 2\n", "line 2"),
        ("c.toml", "[plant]\nA = [1 0; 0 1]\n", "line 2: .*quotation marks"),
        ("c.toml", '[plant]\nA = "[1 0; 0]"\n', "line 2: plant.A: row 2 has 1"),
        ("c.toml", '[plant]\nA = "gone.csv"\n', "gone.csv: there is no such file"),
        ("c.yaml", "a:\n\tb: 1", "line 2: .*tabs"),
        ("c.yaml", "a: !!python/name:os.getcwd", "line 1"),
        ("c.yaml", "a: !!float x", "cannot be read"),
        ("c.yaml", "a: &a [*a]", "contains itself"),
        ("c.yaml", "a: 1\n---\na: 2", "several"),
        ("c.json", "[1]", "mapping"),
        ("c.json", "", "empty"),
        ("c.ini", "a = 1", "format"),
    ],
)
def test_refusals(read, name, text, message):
    with pytest.raises(InputError, match=rf"{re.escape(name)}.*{message}"):
        read(name, text)


@pytest.mark.parametrize(
    "text",
    [
        "[1, 0.25; -0.5, 0.75];",
        "1 .25; −.5 7.5e-1",
        "[1 -0.5; 0.25 0.75]'",
        "[1 ... first row\n 0.25 % a comment; with more\n -0.5 0.75;\n]",
        "[[1, 0.25], [-0.5, 0.75]]",
        str(np.array(A)),
    ],
)
def test_matrix_strings(read, text):
    assert read("c.json", json.dumps({"K": text}))["K"] == A


@pytest.mark.parametrize("text", ["[1 - 2]", "[1-2]", "[0,5 0,25]", "[1,,2]", "[1 2", "[1:3]", "[[1 2] [3 4]]", "[]"])
def test_doubtful_matrix_strings(read, text):
    with pytest.raises(InputError, match="K: "):
        read("c.json", json.dumps({"K": text}))


def test_cost_fields(read):
    cost = {"kind": "sum", "terms": [{"Q": "[1 2]", "R": "3", "x_ref": "[1; 2]"}, {"Q": "diag([1 2])", "name": "a b"}]}
    terms = read("c.json", json.dumps({"cost": cost}))["cost"]["terms"]
    assert terms == [{"Q": [1, 2], "R": 3, "x_ref": [1, 2]}, {"Q": [[1, 0], [0, 2]], "name": "a b"}]


@pytest.mark.parametrize(
    "reference",
    ["sub/A.csv", "sub\\A.csv", "labelled.csv", "m.mat", "m.mat:sys.A", {"file": "m.mat", "variable": "sys.a"}],
)
def test_references(read, tmp_path, reference):
    (tmp_path / "sub").mkdir()
    (tmp_path / "sub" / "A.csv").write_text("1;0,25\n-0,5;0,75\n")
    (tmp_path / "labelled.csv").write_text(",x1,x2\nx1,1,0.25\nx2,-0.5,0.75\n")
    savemat(tmp_path / "m.mat", {"sys": {"A": A, "B": [0, 1]}})
    assert read("c.json", json.dumps({"plant": {"A": reference}})) == {"plant": {"A": A}}


def test_a_referenced_plant_brings_its_time(read, tmp_path):
    np.savez(tmp_path / "m.npz", A=A, Ts=0)
    assert read("c.yaml", "plant: {A: m.npz, dt: 0.1}")["plant"] == {"A": A, "dt": 0.1, "time": "continuous"}
    assert read("c.yaml", "plant: {A: m.npz, time: discrete}")["plant"] == {"A": A, "time": "discrete"}


@pytest.mark.parametrize("reader", [read_config, read_recording])
@pytest.mark.parametrize("name", ["gone.json", ".", "x" * 5000], ids=["missing", "folder", "too long"])
def test_no_file(tmp_path, reader, name):
    with pytest.raises(InputError):
        reader(tmp_path / name)


def test_public_plants_are_unchanged(shared_data):
    paths = list((shared_data / "plants").glob("*.json"))
    assert paths
    for path in paths:
        assert read_config(path) == (json.loads(path.read_text()), ())


def test_a_studys_own_config_takes_the_saved_time(tmp_path):
    np.savez(tmp_path / "rig.npz", A=-1.0, B=1.0, Ts=0)
    (tmp_path / "study.toml").write_text(
        """
        config.plant = {A = "rig.npz", B = "rig.npz", dt = 0.5}
        seeds = 1
        horizons = [5]
        noises.white.kind = "gaussian"
        learners.none.kind = "none"
        """
    )
    assert read_study(tmp_path / "study.toml").designs[5]["none"].A.item() == pytest.approx(np.exp(-0.5))


def test_a_key_that_fell_into_the_last_toml_section(tmp_path):
    (tmp_path / "c.toml").write_text('[plant]\nA = 1\nB = 1\n\nbase = "rig.mat:pid"')
    with pytest.raises(InputError, match=r"base stands under \[plant\].*move it above"):
        read_config(tmp_path / "c.toml")


def test_a_bases_offset_is_a_vector_like_any_other(tmp_path):
    (tmp_path / "c.toml").write_text('base.offset = "[1; 2]"')
    assert read_config(tmp_path / "c.toml")[0]["base"] == {"offset": [1, 2]}
