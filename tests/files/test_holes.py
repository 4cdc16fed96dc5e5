"""Recordings with missing values."""

import json
from pathlib import Path

import numpy as np
import pytest
from matio import save_to_mat
from scipy.io import savemat
from scipy.signal import lfilter

from controller_service.cli.main import main
from controller_service.errors import InputError
from controller_service.files.configs import read_config
from controller_service.files.recordings import read_recording
from controller_service.tools.study.plan import read_study

# Straight lines, so that filling gives back exactly what was lost.
WHOLE = np.arange(8)[:, None] * [1.5, -2.0] + [0.25, 100.0]
HOLED = WHOLE.copy()
HOLED[2:4], HOLED[5, 1] = np.nan, np.nan
KEPT = WHOLE[[0, 1, 4, 6, 7]]
SPELLINGS = [
    *("", '""', "NaN", "nan", "NAN", '"NAN"', "-nan", "-nan(ind)", "1.#QNAN", "-1.#IND00", "INF", "-Inf", "1.#INF"),
    *("null", "NULL", "None", "nil", "NA", "N/A", "n.a.", "<NA>", "\\N", "?", "-", "---", ".", "undefined"),
    *("#N/A", "#NV", "#DIV/0!", "#VALUE!", "#NAME?", "#ZAHL!", "#####"),
]


def table(hole, separator=",", rows=HOLED):
    return "".join(separator.join(hole if np.isnan(x) else str(x) for x in row) + "\n" for row in rows)


@pytest.fixture
def write(tmp_path):
    def write(text, name="w.csv"):
        (tmp_path / name).write_text(text)
        return tmp_path / name

    return write


def assert_mended(path, **options):
    with pytest.raises(InputError, match=r"3 of 8 rows .* 2 gap\(s\) of up to 2 .*--missing skip.*--missing fill"):
        read_recording(path, **options)
    skipped, filled = (read_recording(path, missing=missing, **options) for missing in ("skip", "fill"))
    assert (skipped.values.tolist(), filled.values.tolist()) == (KEPT.tolist(), WHOLE.tolist())
    assert "skipped 3 of 8 rows" in skipped.notes[-1]
    assert "filled 5 missing value(s) in 3 of 8 rows" in filled.notes[-1]


@pytest.mark.parametrize("hole", SPELLINGS)
def test_as_loggers_write_a_hole(write, hole):
    timed = np.column_stack([np.arange(8), HOLED])
    assert_mended(write("time,a,b\n" + table(hole, rows=timed)))
    assert_mended(write("time;a;b\n" + table("@", ";", timed).replace(".", ",").replace("@", hole)))
    if hole.strip('"'):
        assert_mended(write(table(hole, "\t")))
        assert_mended(write("a b\n" + table(hole, " ").replace("#####", "NaN")))


def test_array_files(tmp_path, no_worker):
    np.save(tmp_path / "w.npy", HOLED)
    np.savez(tmp_path / "w.npz", a=HOLED[:, 0], b=np.nan_to_num(HOLED[:, 1], nan=np.inf))
    savemat(tmp_path / "w.mat", {"w": HOLED})
    save_to_mat(str(tmp_path / "v73.mat"), {"w": HOLED})
    for name in ("w.npy", "w.mat", "v73.mat"):
        assert_mended(tmp_path / name)
    assert_mended(tmp_path / "w.npz", columns=["a", "b"])


@pytest.mark.parametrize("clock", [[f"2024-01-01 12:00:0{i}" for i in range(8)], [0.1 * i for i in range(8)]])
@pytest.mark.parametrize("lost", ["null,null,null", "null", "{},null"])
def test_a_row_may_lose_its_time_too(write, clock, lost):
    rows = [f"{time},{row}" for time, row in zip(clock, table("null").split(), strict=True)]
    rows[2:4] = [lost.format(time) for time in clock[2:4]]
    assert_mended(path := write("time,a,b\n" + "\n".join(rows)))
    assert "uneven" not in "".join(read_recording(path, missing="skip").notes)


@pytest.mark.parametrize(("separator", "header"), [(",", False), (";", True), ("\t", False)])
def test_long_holes_at_the_ends(write, separator, header):
    whole = np.arange(1000)[:, None] * [1.5, 2.5]
    for hole, columns in (("null", slice(None)), ("", 1)):
        holed = whole.copy()
        holed[:300, columns] = holed[-300:, columns] = np.nan
        path = write(f"a{separator}b\n" * header + table(hole, separator, holed))
        assert read_recording(path, missing="skip").values.tolist() == whole[300:-300].tolist()
        filled = read_recording(path, missing="fill")
        assert filled.values[:, 1].tolist() == np.clip(whole[:, 1], whole[300, 1], whole[-301, 1]).tolist()
        assert "nearest" in filled.notes[-1]


@pytest.mark.parametrize(
    ("text", "filled"),
    [
        ("a,b\n1,5\n2,6\n,\n4,8\n", [1, 2, 3, 4]),
        ("a\tb\n1\t5\n2\t6\n\t\n4\t8\n", [1, 2, 3, 4]),
        ("a\n1\n2\n\n# a remark\n4\n\n", [1, 2, 3, 4]),
        ("a,b\n1,5\n,\n2,6\n,\n4,8\n", [1, 2, 4]),
        ("a,b\n1,5\n2,6\n\n4,8\n", [1, 2, 4]),
        ("time,a\n0,1\n1,2\n,\n2,4\n", [1, 2, 4]),
    ],
)
def test_an_empty_row_is_a_hole_unless_it_is_a_space(write, text, filled):
    plain = read_recording(write(text))
    assert plain.values[:, 0].tolist() == [1, 2, 4]
    assert ("--missing fill" in plain.notes[-1]) == (3 in filled)
    assert read_recording(write(text), missing="fill").values[:, 0].tolist() == filled


def test_a_row_count_with_holes_is_still_left_out(write):
    assert read_recording(write("sample,w\nNA,NA\n2,5\nNA,NA\n4,7\n"), missing="skip").values.tolist() == [[5], [7]]


def test_a_loggers_code_is_a_hole_on_request_and_far_from_the_signal(write):
    path = write("w,counts\n1,-9998\n-9999,-9999\n3,-10000\n")
    assert read_recording(path).values[1].tolist() == [-9999, -9999]
    assert read_recording(path, missing="fill").values[1].tolist() == [2, -9999]


def test_only_the_columns_that_are_read_count(write):
    assert read_recording(write("a,b\n1,\n2,NaN\n"), columns=["a"], missing="skip").values.tolist() == [[1], [2]]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("a,b\n1,NaN\n2,NaN\n", "every value of b is missing"),
        ("a,b\n1,NaN\nNaN,2\n", "every row has a missing value"),
        ("a,b\n1,2\nNaN,oops\n3,4x\n5,6\n", "line 3: .*'oops' is not a finite number, nor are 1 more"),
        ("a,b,c\n1,2,3\n4,5,6\n7,8\n", "line 4: .*2 cell"),
    ],
)
def test_what_cannot_be_skipped(write, text, cause):
    with pytest.raises(InputError, match=cause):
        read_recording(write(text), missing="skip")


def test_a_matrix_is_never_filled(write):
    write("1,NaN\nnull,2\n3,4\n", "B.csv")
    with pytest.raises(
        InputError, match=r"B\.csv, line 1: .*missing or infinite, as are 1 more; a matrix needs every entry"
    ):
        read_config(write('plant.B = "B.csv"', "loop.toml"))


def test_simulate(write, capsys):
    plant = write('plant = {A = "[0.5 0; 0 0.5]", B = [1, 1]}\nlearner.kind = "none"', "loop.toml")
    results = []
    for rows, options in ((WHOLE, []), (HOLED, ["--missing", "fill"]), (KEPT, []), (HOLED, ["--missing", "skip"])):
        assert (
            main(["simulate", str(plant), "--json", "--disturbance", str(write(table("NA", rows=rows))), *options]) == 0
        )
        results.append(json.loads(capsys.readouterr().out))
    assert results[0]["cost"] == results[1]["cost"] != results[2]["cost"] == results[3]["cost"]
    assert "with 3 row(s) filled" in results[1]["disturbance"]
    assert main(["simulate", str(plant), "--missing", "skip"]) == 1


def test_study(write):
    write(table("null"))
    noise = {"kind": "recording", "file": "w.csv"}
    config = {"plant": {"A": "[0.5 0; 0 0.5]", "B": [1, 1]}}
    study = {"config": config, "seeds": 1, "horizons": [5], "noises": {"w": noise}, "learners": {"a": {"kind": "none"}}}
    with pytest.raises(InputError, match='missing = "skip"'):
        read_study(write(json.dumps(study), "study.json"))
    noise["missing"] = "fill"
    assert read_study(write(json.dumps(study), "study.json")).recordings["w"].tolist() == WHOLE.tolist()


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [("w.json", "[\n1.5,\nnull,\n3\n]", "is JSON"), ("w.txt", "%%MatrixMarket matrix\n9 9 1\n1 1 5", "Matrix Market")],
)
def test_other_formats_do_not_pass_for_tables(write, name, text, cause):
    with pytest.raises(InputError, match=cause):
        read_recording(write(text, name), missing="skip")


@pytest.mark.parametrize(
    ("name", "signals", "missing"),
    [
        ("log.csv", "--states", "skip"),
        ("log.npz", "--states", "fill"),
        ("log.csv", "--outputs", "fill"),
        ("bare.csv", "--states", None),
    ],
)
def test_identify_fits_nothing_across_a_hole(tmp_path, monkeypatch, capsys, name, signals, missing):
    """Without noise the fit is exact, which one joined or filled row would spoil."""
    monkeypatch.chdir(tmp_path)
    u = np.random.default_rng(0).normal(size=500)
    rows = np.column_stack([np.arange(500), lfilter([0, 0.5], [1, -0.9], u), u])
    rows[:3], rows[100:130], rows[200, 1], rows[270, 2], rows[420] = [np.nan] * 5
    np.savez("log.npz", t=rows[:, 0], x=rows[:, 1], u=rows[:, 2])
    Path("log.csv").write_text("time,x,u\n" + table("null", rows=rows))
    rows[[200, 270]] = np.nan
    rows[~np.isnan(rows[:, 1]), 0] = np.arange(464)  # a count of the rows that were written hides the loss
    Path("bare.csv").write_text("sample,x,u\n" + table("", rows=rows[3:]))
    command = ["identify", name, signals, "x", "--inputs", "u", "--json"]
    if missing:
        assert main(command) == 1
        assert "36 of 500 rows" in capsys.readouterr().err
    assert main([*command, "--missing", missing or "refuse"]) == 0
    out, err = capsys.readouterr()
    A, B, C = (np.ravel(json.loads(out).get(key, 1.0)) for key in "ABC")
    assert [*A, *B * C] == pytest.approx([0.9, 0.5], abs=1e-6)
    assert f"skipped {36 if missing else 33} row(s)" in err
