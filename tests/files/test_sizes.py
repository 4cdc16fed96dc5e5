"""An oversized plant is refused, and a large neighbour left out, without being expanded."""

import json
import tracemalloc
import zipfile
from contextlib import contextmanager

import h5py
import numpy as np
import pytest
from matio import save_to_mat
from scipy import sparse
from scipy.io import savemat

from controller_service.control.costs.penalties import MAX_FACES
from controller_service.errors import InputError
from controller_service.files import documents, references, sizes
from controller_service.files.configs import read_config
from controller_service.files.matlab import elements, objects
from controller_service.files.recordings import read_recording
from tests.files.matlab_objects import ss, timeseries

A, B = np.array([[0.5, 0.25], [0.0, 0.75]]), np.array([[0.0], [1.0]])
N = 1250
LARGE, COLUMN = np.zeros((N, N)), np.ones((N, 1))
pytestmark = pytest.mark.usefixtures("no_worker")


@contextmanager
def nothing_expanded():
    tracemalloc.start()
    try:
        yield
        assert tracemalloc.get_traced_memory()[1] < LARGE.nbytes / 4
    finally:
        tracemalloc.stop()


def save_v73(path, variables):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, array in variables.items():
            if array is LARGE:
                file.create_dataset(name, array.shape, float, chunks=True)  # unwritten chunks are zeros
            else:
                file[name] = array.T
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def sparsely(variables):
    return {name: sparse.eye_array(N, format="csc") if array is LARGE else array for name, array in variables.items()}


WRITERS = {
    "v4.mat": lambda path, variables: savemat(path, variables, format="4"),
    "sparse_v4.mat": lambda path, variables: savemat(path, sparsely(variables), format="4"),
    "v6.mat": savemat,
    "v7.mat": lambda path, variables: savemat(path, variables, do_compression=True),
    "struct.mat": lambda path, variables: savemat(path, {"rig": variables}, do_compression=True),
    "sparse.mat": lambda path, variables: savemat(path, sparsely(variables)),
    "v73.mat": save_v73,
    "sparse_v73.mat": lambda path, variables: save_to_mat(str(path), sparsely(variables)),
    "arrays.npz": lambda path, variables: np.savez_compressed(path, **variables),
}


@pytest.mark.parametrize("name", WRITERS)
def test_an_oversized_plant(tmp_path, name):
    WRITERS[name](tmp_path / name, {"A": LARGE, "B": COLUMN})
    (tmp_path / "loop.toml").write_text(f'plant = {{A = "{name}", B = "{name}"}}')
    for path in (name, "loop.toml"):
        with (
            nothing_expanded(),
            pytest.raises(InputError, match=f"A is {N}×{N}, which passes the limit of 1000 states"),
        ):
            read_config(tmp_path / path)


@pytest.mark.parametrize("name", WRITERS)
def test_a_large_neighbour(tmp_path, name):
    """It has a name that is looked at, and comes first."""
    WRITERS[name](tmp_path / name, {"C": LARGE, "A": A, "B": B})
    with nothing_expanded():
        assert read_config(tmp_path / name)[0] == {"plant": {"A": A.tolist(), "B": B.tolist()}}
        assert read_recording(tmp_path / name, variable="rig.B" if "struct" in name else "B").values.shape == (2, 1)


def test_only_a_header_is_read_of_a_npy_file(tmp_path):
    with (tmp_path / "Q.npy").open("wb") as file:
        np.lib.format.write_array_header_1_0(file, {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)})
    with zipfile.ZipFile(tmp_path / "Q.npz", "w") as archive:
        archive.write(tmp_path / "Q.npy", "Q.npy")
    for name in ("Q.npy", "Q.npz"):
        (tmp_path / "loop.toml").write_text(f'plant = {{A = 1, B = 1}}\ncost = {{Q = "{name}"}}')
        with pytest.raises(InputError, match="1000000×1000000, which passes"):
            read_config(tmp_path / "loop.toml")


@pytest.mark.parametrize("version", ["v7", "v7.3"])
def test_objects(tmp_path, version):
    saved = {"full": ss(LARGE, COLUMN, COLUMN.T, 0, 1), "out": timeseries(np.zeros((N * N // 2, 1)))}
    save_to_mat(str(tmp_path / "rig.mat"), saved | {"reduced": ss(A, B, B.T, 0, 1)}, version=version)
    with nothing_expanded(), pytest.raises(InputError, match=f"full has {N}×{N} entries in A, which passes"):
        read_config(tmp_path / "rig.mat:full")
    assert read_config(tmp_path / "rig.mat:reduced")[0]["plant"]["A"] == A.tolist()


def test_a_compressed_plant_is_not_even_inflated(tmp_path, monkeypatch):
    savemat(tmp_path / "struct.mat", {"rig": {"A": LARGE, "B": COLUMN}, "small": {"A": A, "B": B}}, do_compression=True)
    assert read_config(tmp_path / "struct.mat:small")[0]["plant"]["A"] == A.tolist()
    save_to_mat(str(tmp_path / "object.mat"), {"G": ss(LARGE, COLUMN, COLUMN.T, 0, 1)}, version="v7")
    skip_to, reached = elements.Stream.skip_to, [0]
    monkeypatch.setattr(elements.Stream, "skip_to", lambda stream, end: (reached.append(end), skip_to(stream, end)))
    monkeypatch.setattr(objects, "_HUGE", LARGE.size // 2)
    for name in ("struct.mat:rig", "object.mat"):
        with pytest.raises(InputError, match=f"{N}×{N}"):
            read_config(tmp_path / name)
    assert max(reached) < 10_000


def documents_with(n, rows):
    row, blanks = json.dumps([0.5] * n), " ".join(["-1e-3"] * n)
    return [
        ("json", json.dumps({"plant": {"A": [[0.5] * n] * rows}})),
        ("json", json.dumps({"plant": {"A": [[0.5] * n] * rows}}, indent=1)),
        ("toml", "[plant]\nA = [  # 1 2 3\n" + ",\n".join([row] * rows) + "]"),
        ("toml", 'plant.A = "[' + "; ".join([blanks] * rows) + ']"'),
        ("toml", 'plant.A = """[' + "\n".join([blanks] * rows) + ']"""'),
        ("yaml", "plant:\n  A:\n" + ("  - - 0.5\n" + "    - 0.5\n" * (n - 1)) * rows),
        ("yaml", "plant:\n  A:\n" + f"    - {row}\n" * rows),
        ("yaml", f"plant:\n  A: [&row {row}" + ", *row" * (rows - 1) + "]"),
        ("yaml", "plant:\n  A: |\n    [" + "\n    ".join([blanks] * rows) + "]"),
    ]


@pytest.mark.parametrize("index", range(len(documents_with(1, 1))))
def test_a_text_config_is_judged_by_its_first_row(tmp_path, monkeypatch, index):
    suffix, text = documents_with(1000, 2)[index]
    (path := tmp_path / f"loop.{suffix}").write_text(text)
    assert np.shape(read_config(path)[0]["plant"]["A"]) == (2, 1000)
    path.write_text(documents_with(1001, 2)[index][1])
    monkeypatch.delattr(documents, "_parse")
    with pytest.raises(InputError, match=r"line \d: A has over 1000 rows or columns"):
        read_config(path)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("row: &r [" + "0, " * 100 + "]\nplant:\n  A:\n" + "  - *r\n" * N, "A has over 1000 rows"),
        ("rows: &all [&r [0, 0]" + ", *r" * (N - 1) + "]\nplant: {A: *all}", f"A has {N} rows"),
        ("a0: &a0 [0, 0]\n" + "".join(f"a{i + 1}: &a{i + 1} [*a{i}, *a{i}]\n" for i in range(40)), "5,000,000 values"),
    ],
    ids=["aliases", "one alias", "nested aliases"],
)
def test_aliases_are_counted_unexpanded(tmp_path, monkeypatch, text, cause):
    (tmp_path / "loop.yaml").write_text(text)
    monkeypatch.delattr(documents, "_plain")  # which writes aliases out
    with pytest.raises(InputError, match=cause):
        read_config(tmp_path / "loop.yaml")


def test_a_long_diagonal(tmp_path):
    (tmp_path / "loop.toml").write_text("plant.A = 'diag([" + "1 " * N + "])'")
    with nothing_expanded(), pytest.raises(InputError, match=f"the diagonal is 1×{N}"):
        read_config(tmp_path / "loop.toml")


def test_what_only_looks_oversized(tmp_path):
    rows = "; ".join([", ".join(["1"] * 40)] * 40)
    (tmp_path / "loop.yaml").write_text(f"# A: {[0] * 1001}\nplant:\n  A: [{rows}]")
    assert np.shape(read_config(tmp_path / "loop.yaml")[0]["plant"]["A"]) == (40, 40)
    assert sizes.MOST_FACES == MAX_FACES
    np.savetxt(tmp_path / "F.csv", np.ones((MAX_FACES, 2)), "%d")
    (tmp_path / "loop.toml").write_text('cost = {kind = "polytope", F = "F.csv"}')
    assert np.shape(read_config(tmp_path / "loop.toml")[0]["cost"]["F"]) == (MAX_FACES, 2)


@pytest.mark.parametrize(("shape", "cause"), [((N, 2), "rows"), ((3, N), "columns"), ((N, N), "columns")])
def test_a_table_is_judged_by_its_first_lines(tmp_path, monkeypatch, shape, cause):
    (tmp_path / "A.csv").write_text((",".join(["1.000000e+00"] * shape[1]) + "\n") * shape[0])
    (tmp_path / "loop.toml").write_text('plant.A = "A.csv"')
    monkeypatch.setattr(references, "parse_table", None)
    with nothing_expanded(), pytest.raises(InputError, match=f"has over 1000 {cause}"):
        read_config(tmp_path / "loop.toml")
