import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from controller_service.errors import InputError
from controller_service.files.recordings import read_recording

VALUES = [[1.5, -2.0], [0.25, 4.0], [-3.0, 0.001]]
BODY = "1.5,-2\n0.25,4\n-3,1e-3\n"
CLEAN = "a,b\n" + BODY
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8", **options):
        (tmp_path / "w.CSV").write_bytes(text.encode(encoding))
        return read_recording(tmp_path / "w.CSV", **options)

    return read


def with_first_column(name, cells):
    return "".join(f"{cell},{row}\n" for cell, row in zip([name, *cells], CLEAN.split(), strict=True))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_encodings(read, encoding, newline):
    recording = read(("°C,b\n" + BODY).replace("\n", newline), encoding)
    assert (recording.names, recording.values.tolist()) == (("°C", "b"), VALUES)


def test_one_stray_byte_does_not_spoil_the_rest(tmp_path):
    (tmp_path / "w.csv").write_bytes(b"# \xe9\n" + "°C\n−1.5\n2\n".encode())
    recording = read_recording(tmp_path / "w.csv")
    assert (recording.names, recording.values.tolist()) == (("°C",), [[-1.5], [2]])
    assert "line 1" in recording.notes[0]


@pytest.mark.parametrize(
    "text",
    [
        CLEAN,
        EUROPEAN,
        EUROPEAN.replace(";", "\t"),
        EUROPEAN.replace(";", "  "),
        "sep=;\n" + EUROPEAN,
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", "   "),
        CLEAN.replace(",", ",\t"),
        CLEAN.replace(",", " | "),
        CLEAN.replace("\n", ",\n"),
        CLEAN.replace("\n", "\n\n"),
        CLEAN.replace("\n", "\n,\n"),
        CLEAN.replace("-", "−"),
        CLEAN.replace("1e-3", "1.0D-03"),
        '"a","b"\n"1,5","-2"\n"0,25","4"\n"-3","0,001"\n',
        "Run 3; rig 2\n\n" + CLEAN,
        "Wind,\nRate,20\nOperator,Kim\n" + CLEAN,
        "2024\n" + CLEAN,
        "a,b\nm/s,kPa\n" + BODY,
        "a,b\n[-],[-]\n" + BODY,
        "# made by a script\n# a,b\n" + BODY,
        "a,b,Remarks\n1.5,-2,\n0.25,4,gust 2\n-3,1e-3,\n",
        with_first_column("time (s)", [0, 0.1, 0.2]),
        with_first_column("t", [0, 0.1, 0.2]),
        with_first_column("T (s)", [0, 0.1, 0.2]),
        with_first_column("millis", [7, 17, 28]),
        with_first_column("Sample", [1, 2, 3]),
        with_first_column("X_Value", [0, 0.1, 0.2]).replace(",b", ",b,Comment").replace(",", "\t"),
        with_first_column("", [0, 1, 2]),
        with_first_column("when", ["13 Jan 2024", "14 Jan 2024", "15 Jan 2024"]),
        with_first_column("when", ["12:00:00", "12:00:01", "12:00:02"]),
        "time a b\n" + "".join(f"2024-01-01 12:00:0{i} {a} {b}\n" for i, (a, b) in enumerate(VALUES)),
    ],
)
def test_as_people_save_it(read, text):
    recording = read(text)
    assert (recording.names, recording.values.tolist()) == (("a", "b"), VALUES)


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("0,5\n1,7\n2,6\n3,1\n", [[0, 5], [1, 7], [2, 6], [3, 1]]),
        ("T,b\n20,5\n21,7\n22,6\n", [[20, 5], [21, 7], [22, 6]]),
        ("t,b\n3,5\n1,7\n2,6\n", [[3, 5], [1, 7], [2, 6]]),
        ("# time series\n3 5\n1 7\n2 6\n0 1\n", [[3, 5], [1, 7], [2, 6], [0, 1]]),
        ("w\n1,5\n2,25\n3\n", [[1.5], [2.25], [3]]),
        ("1,5\n0,025\n", [[1.5], [0.025]]),
        ("Wind, north mast\nw\n1.5\n2\n", [[1.5], [2]]),
        ("2024-01-01 12:00:00,5\n2024-01-01 12:00:01,7\n", [[5], [7]]),
        ("date,w\n13 Jan 2024,5\n14 Jan 2024,7\n", [[5], [7]]),
        ("a;b\n1.234,5;2\n7,5;3\n", [[1234.5, 2], [7.5, 3]]),
        ('a,b\n"1,234.5",2\n7.5,3\n', [[1234.5, 2], [7.5, 3]]),
        (",0,1\n0,1.5,2\n1,3,4\n", [[1.5, 2], [3, 4]]),
        ("time (s)  w (m/s)\n0 1.5\n1 2.5\n", [[1.5], [2.5]]),
        ("PM2.5\n1.5\n2\n", [[1.5], [2]]),
        ("w\n(0.1 mm)\n1.5\n2\n", [[1.5], [2]]),
        ("Version 1.2\nw\ndt = 0.01\n1.5\n2\n", [[1.5], [2]]),
        ("7", [[7]]),
    ],
)
def test_close_calls(read, text, values):
    assert read(text).values.tolist() == values


@pytest.mark.parametrize(
    ("text", "line", "cause"),
    [
        ("a,b\n1,2\n3,\n5,6\n", 3, "missing"),
        ("1.5,\n3,4\n5,6\n", 1, "missing"),
        (",1\n3,4\n5,6\n", 1, "missing"),
        ("1.5\n3,4.5\n5,6.5\n", 1, "1 cell"),
        ("1.5,oops\n3,4\n5,6\n", 1, "'oops'"),
        ("oops,1.5\n3,4\n5,6\n", 1, "'oops'"),
        ("a,b\nNaN,NaN\n3,4\n", 2, "missing"),
        ("w\n1\n#N/A\n3\n", 3, "missing"),
        ('w\n1\n""\n3\n', 3, "missing"),
        ("w\n1.2.3x\n3\n", 2, "not a finite number"),
        ("w\nabout 1.5\n3\n", 2, "not a finite number"),
        ("w\n1.5V\n2.5V\n3\n", 2, "not a finite number"),
        ("w\n<0.5\n3\n", 2, "not a finite number"),
        ("w\n(0.5)\n3\n", 2, "not a finite number"),
        ("w\n１．５\n3\n", 2, "not a finite number"),
        ("w\n1\n1_0\n3\n", 3, "not a finite number"),
        ("w\n1\n1e999\n", 3, "not a finite number"),
        ("a,b\n1,2\n3,4,5\n6,7\n", 3, "3 cell"),
        ("a,b\n1,5,2,5\n3,5,4,5\n", 1, "2 names"),
        ("a;b\n1,5;2.5\n", 2, "one decimal mark"),
        ("a\tb\n1,200\t5\n980\t6\n", 2, "1.2 or 1200"),
        ("a;b\n1.200;5\n980;6\n", 2, "1.2 or 1200"),
        ("Second run today\n1,5\n2,5\n", 2, "decimal comma"),
        ("a,b\n1,True\n2,False\n", 2, "--columns"),
        ("date,w\n2024-01-01,1\n2024-01-02,2\nTotal,3\n", 4, "'Total'"),
        ('a,b,note\n1,2,"open\n3,4,x\n5,6,y"\n', 2, "quotation mark"),
    ],
)
def test_refusals_name_the_line(read, text, line, cause):
    with pytest.raises(InputError, match=rf"w\.CSV, line {line}: .*{re.escape(cause)}"):
        read(text)


@pytest.mark.parametrize(
    ("text", "note"),
    [
        ("time,w\n0,5\n1,3\n2,4\n5,1\n", "uneven, the first at line 5"),
        ("time,w\n2024-01-02,5\n2024-01-01,3\n", "backwards at line 3"),
        ("0.0,5\n0.1,3\n0.2,4\n0.3,1\n", "column 1 rises evenly and was kept"),
        ("w\n1\n\n2\n", "skipped line 3"),
        ("w\n1\n-9999\n", "-9999 at line 3"),
    ],
)
def test_notes(read, text, note):
    assert note in "\n".join(read(text).notes)


def test_columns_by_name_or_number(read):
    text = "time,Ux (m/s),bad,b\n0,1,NaN,2\n1,3,,4\n"
    assert read(text, columns=["4", "ux", "time"]).values.tolist() == [[2, 1, 0], [4, 3, 1]]


@pytest.mark.parametrize("columns", [["c"], ["0"], ["4"], ["a"], [""], []])
def test_unknown_or_ambiguous_columns(read, columns):
    with pytest.raises(InputError, match="choose"):
        read("a,a,b\n1,2,3\n", columns=columns)


@settings(deadline=None)
@given(
    arrays(float, array_shapes(min_dims=2, max_dims=2), elements=st.floats(allow_nan=False, allow_infinity=False)),
    st.sampled_from([",", ";", "\t", " "]),
    st.booleans(),
)
def test_plain_tables_are_read_exactly(tmp_path_factory, values, separator, named):
    path = tmp_path_factory.getbasetemp() / "plain.csv"
    rows = [[f"w{j}" for j in range(values.shape[1])]] * named + [list(map(repr, row)) for row in values.tolist()]
    path.write_text("\n".join(separator.join(row) for row in rows))
    recording = read_recording(path)
    assert recording.values.tolist() == values.tolist()
    assert recording.values.flags.c_contiguous


@settings(deadline=None, max_examples=300)
@given(st.lists(st.sampled_from([*'\n\n\n,,;\t "#.-10a', "1.5", "time", "NaN", "12:00", "sep=;"]), max_size=25))
def test_any_text_is_read_or_refused(tmp_path_factory, pieces):
    path = tmp_path_factory.getbasetemp() / "any.csv"
    path.write_text("".join(pieces))
    try:
        values = read_recording(path).values
    except InputError:
        return
    assert values.size
    assert np.isfinite(values).all()


def test_logger_file(shared_data):
    path = shared_data / "files" / "campbell_toa5_wind.dat"
    recording = read_recording(path)
    assert recording.names[:3] == ("Ux", "Uy", "Uz")
    assert recording.values.tolist() == np.loadtxt(path, delimiter=",", skiprows=4, usecols=range(2, 10)).tolist()
    assert "left out TIMESTAMP, RECORD" in "\n".join(recording.notes)


@pytest.mark.parametrize("name", ["wind_sonic_20hz.csv", "earthquake_mineral_2011_200hz.csv"])
def test_public_recordings(shared_data, name):
    path = shared_data / "disturbances" / name
    recording = read_recording(path)
    assert np.array_equal(recording.values, np.loadtxt(path, delimiter=",", skiprows=1, ndmin=2))
    assert recording.notes == ()
