import struct
import sys

import h5py
import numpy as np
import pytest
from scipy import sparse
from scipy.io import loadmat, savemat

from controller_service.errors import InputError
from controller_service.files.configs import read_config
from controller_service.files.recordings import read_recording

A, B = [[1, 0.25], [-0.5, 0.75]], [[0], [1]]
W = [[1.5, 2], [3, 4], [-5, 6]]


def config_of(path, **options):
    return read_config(path, **options)[0]


@pytest.fixture
def npz(tmp_path):
    def write(**variables):
        np.savez(tmp_path / "p.npz", **variables)
        return tmp_path / "p.npz"

    return write


@pytest.fixture
def v73(tmp_path):
    """A struct as MATLAB lays it out in HDF5: transposed, and sparse by columns."""
    path = tmp_path / "p.mat"
    with h5py.File(path, "w", userblock_size=512) as file:
        group = file.create_group("sys")
        group.attrs["MATLAB_class"] = np.bytes_("struct")
        group["A"] = [[1, -0.5], [0.25, 0.75]]
        group["Ts"] = [[0.1]]
        group["E"] = np.zeros(2, np.uint64)
        group["E"].attrs["MATLAB_empty"] = 1
        group["B/data"], group["B/ir"], group["B/jc"] = [1.0], np.uint64([1]), np.uint64([0, 1])
        group["B"].attrs["MATLAB_sparse"] = np.uint64(2)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    return path


@pytest.mark.parametrize(
    ("variables", "options"),
    [
        ({"A": sparse.csc_array(A), "B": np.float64(B)}, {"format": "4"}),
        ({"a": sparse.csc_array(A), "b": np.int8([0, 1])}, {"do_compression": True}),
        ({"rig": {"sys": {"A": A, "B": B, "E": np.zeros((0, 0)), "Name": "rig"}}}, {}),
    ],
)
def test_mat_plants(tmp_path, variables, options):
    savemat(tmp_path / "P.MAT", variables, appendmat=False, **options)
    assert config_of(tmp_path / "P.MAT") == {"plant": {"A": A, "B": B}}


def test_v73(v73):
    assert config_of(v73) == {"plant": {"A": A, "B": B, "time": "discrete", "dt": 0.1}}


def test_v73_without_the_extra(v73, monkeypatch):
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(InputError, match=r'pip install "\.\[hdf5\]"'):
        config_of(v73)


def test_ss_object_gets_its_export_line(tmp_path):
    def element(kind, data):
        return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)

    def opaque(name, matlab_class):
        handle = element(6, struct.pack("<II", 13, 0)) + element(5, struct.pack("<ii", 1, 1)) + element(1, b"")
        names = b"".join(element(1, text) for text in (name, b"MCOS", matlab_class))
        return element(14, element(6, struct.pack("<II", 17, 0)) + names + element(14, handle + element(6, bytes(4))))

    header = b"MATLAB 5.0 MAT-file".ljust(124) + b"\0\1IM"
    (tmp_path / "p.mat").write_bytes(header + opaque(b"rig", b"ss") + opaque(b"label", b"string"))
    with pytest.raises(InputError, match=r"ssdata\(rig\); save"):
        config_of(tmp_path / "p.mat")


@pytest.mark.parametrize(
    ("saved", "flags", "timing"),
    [
        ({}, {}, {}),
        ({"Ts": 0.1}, {}, {"time": "discrete", "dt": 0.1}),
        ({"dt": 0.1}, {}, {"time": "discrete", "dt": 0.1}),
        ({"Ts": -1}, {}, {"time": "discrete"}),
        ({"Ts": 0}, {"dt": 0.2}, {"time": "continuous", "dt": 0.2}),
        ({"Ts": 0, "dt": 0.2}, {}, {"time": "continuous", "dt": 0.2}),
        ({"Ts": 0.1}, {"time": "continuous"}, {"time": "continuous", "dt": 0.1}),
        ({"time": "continuous", "dt": 0.1}, {}, {"time": "continuous", "dt": 0.1}),
        ({"ts": [0, 1, 2], "time": [0, 1, 2]}, {}, {}),
    ],
)
def test_time(npz, saved, flags, timing):
    assert config_of(npz(A=A, B=B, **saved), **flags)["plant"] == {"A": A, "B": B, **timing}


@pytest.mark.parametrize(
    ("saved", "flags", "message"),
    [
        ({"Ts": 0}, {}, "--dt"),
        ({"Ts": -2}, {}, "Ts is -2"),
        ({"Ts": 0.1, "dt": 0.2}, {}, "--dt"),
        ({"Ts": 0.1}, {"dt": 0.2}, "cannot resample"),
        ({"E": 2 * np.eye(2)}, {}, "descriptor"),
        ({"Ts": 0, "InputDelay": 2}, {"dt": 0.1}, "steps"),
        ({"Q": np.eye(3), "R": 1}, {}, "Q is 3×3"),
        ({"A": 1j * np.eye(2)}, {}, "complex"),
        ({"A": np.ones((2, 2, 2))}, {}, "2×2×2"),
        ({"A": np.array([None])}, {}, "pickled"),
        ({"other.A": A, "other.B": B}, {}, "several plants"),
    ],
)
def test_refusals(npz, saved, flags, message):
    with pytest.raises(InputError, match=message):
        config_of(npz(**{"A": A, "B": B} | saved), **flags)


def test_design_and_limits(npz):
    path = npz(A=A, B=[0, 1], Q=[1, 2], R=3, K=[4, 5], umax=6, input_delay=2, k=9, mass=1)
    config, notes = read_config(path)
    plant = {"A": A, "B": B, "u_max": 6, "input_delay": 2}
    assert config == {"plant": plant, "cost": {"kind": "quadratic", "Q": [1, 2], "R": 3}, "K": [[4, 5]]}
    assert "left out k, mass" in notes[0]


def test_recordings(tmp_path, npz):
    np.save(tmp_path / "w.npy", np.asfortranarray(W))
    values = read_recording(tmp_path / "w.npy").values
    assert values.tolist() == W
    assert values.flags.c_contiguous
    np.save(tmp_path / "w.npy", np.array([(0, 5), (1, 3)], dtype=[("time", "f8"), ("w", "i2")]))
    assert read_recording(tmp_path / "w.npy").values.tolist() == [[5], [3]]
    assert read_recording(npz(t=[0, 1, 2], w=W, fs=20), columns=["2"]).values.tolist() == [[2], [4], [6]]
    assert read_recording(npz(u=[1, 2], v=[3, 4]), columns=["v", "u"]).values.tolist() == [[3, 1], [4, 2]]
    assert read_recording(npz(u=[1, 2], v=[3, 4]), variable="v").values.tolist() == [[3], [4]]
    with pytest.raises(InputError, match="--variable"):
        read_recording(npz(u=[1, 2], v=[3, 4]))
    with pytest.raises(InputError, match="row 2"):
        read_recording(npz(w=[1, np.nan]))


def test_a_matlab_row_is_one_signal(tmp_path):
    savemat(tmp_path / "w.mat", {"log": {"w": [1, 5, 2]}, "other": W})
    assert read_recording(tmp_path / "w.mat", variable="log").values.tolist() == [[1], [5], [2]]


def test_damaged_files(tmp_path, npz):
    savemat(tmp_path / "p.mat", {"A": A, "B": B})
    mat, zipped = (tmp_path / "p.mat").read_bytes(), npz(A=A, B=B).read_bytes()
    unknown_number_type = mat[:176] + b"\0" + mat[177:]
    damaged = [("mat", mat[:200]), ("mat", unknown_number_type), ("npz", zipped[:-30]), ("npy", b"1,2\n")]
    for suffix, data in damaged:
        (tmp_path / f"bad.{suffix}").write_bytes(data)
        with pytest.raises(InputError, match="damaged"):
            config_of(tmp_path / f"bad.{suffix}")


@pytest.mark.parametrize("name", ["building_v5_sparse.mat", "pendulum_v5_ABCD.mat"])
def test_public_plants(shared_data, name):
    """The building's R is 48×48 for one input, and must not become a cost."""
    saved = loadmat(shared_data / "files" / name)
    plant = {key: sparse.csc_array(saved[key]).toarray().tolist() for key in "AB"}
    assert config_of(shared_data / "files" / name) == {"plant": plant}


def test_public_v73_file(shared_data):
    path = shared_data / "files" / "hdf5_no_AB.mat"
    with pytest.raises(InputError, match=r"A and B, only testdouble \(1×9\)"):
        config_of(path)
    np.testing.assert_allclose(read_recording(path).values[:, 0], np.arange(9) * np.pi / 4)
