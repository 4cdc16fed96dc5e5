import shutil
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
from scipy import sparse
from scipy.io import loadmat, matlab, savemat

from controller_service.errors import InputError
from controller_service.files.archives import read_variables
from controller_service.files.configs import read_config
from controller_service.files.recordings import read_recording
from controller_service.files.source import open_source
from controller_service.files.variables import Numbers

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
    with pytest.raises(InputError, match="the first is row 2"):
        read_recording(npz(w=[1, np.nan]))


def test_a_matlab_row_is_one_signal(tmp_path):
    savemat(tmp_path / "w.mat", {"log": {"w": [1, 5, 2]}, "other": W})
    assert read_recording(tmp_path / "w.mat", variable="log").values.tolist() == [[1], [5], [2]]


@pytest.mark.filterwarnings("ignore:The default value for `spmatrix`")
def test_files_from_many_matlabs_are_read_as_scipy_reads_them():
    """SciPy ships files from MATLAB 4 to 8, of both byte orders."""
    compared = 0
    for path in Path(matlab.__file__).with_name("tests").glob("data/test*_[4-8][._]*.mat"):
        if "hdf5" in path.name:
            continue
        saved = loadmat(path)
        for name, variable in read_variables(open_source(path)).items():
            top, *fields = name.split(".")
            due = saved[top]
            for field in fields:
                due = due[field].item()
            due = due.toarray() if sparse.issparse(due) else due
            if isinstance(variable, Numbers):
                np.testing.assert_array_equal(variable.load(), due)
                compared += 1
            elif isinstance(variable, str):
                assert variable == due.item()
            else:
                assert due.dtype.kind not in "biuf"
    assert compared > 30


@pytest.mark.parametrize("options", [{"format": "4"}, {}, {"do_compression": True}])
def test_large_variables_are_read_when_asked_for(tmp_path, options):
    rng = np.random.default_rng(0)
    saved = {"w": rng.normal(size=(9000, 3)), "S": sparse.random_array((60, 70), rng=rng), "n": np.int16([range(2000)])}
    prefix = "" if "format" in options else "rig."
    savemat(tmp_path / "p.mat", {"rig": saved} if prefix else saved, **options)
    variables = read_variables(open_source(tmp_path / "p.mat"))
    for name in reversed(saved):
        np.testing.assert_array_equal(variables[prefix + name].load(), sparse.csc_array(saved[name]).toarray())


@pytest.mark.parametrize("rows", [3, 3000])
def test_a_wrong_checksum_is_noticed(tmp_path, rows):
    savemat(tmp_path / "w.mat", {"w": np.ones((rows, 2))}, do_compression=True)
    data = (tmp_path / "w.mat").read_bytes()
    (tmp_path / "w.mat").write_bytes(data[:-1] + bytes([data[-1] ^ 1]))
    np.savez(tmp_path / "w.npz", w=np.ones((rows, 2)))
    one, two = np.float64(1).tobytes(), np.float64(2).tobytes()
    (tmp_path / "w.npz").write_bytes((tmp_path / "w.npz").read_bytes().replace(one, two, 1))
    for name in ("w.mat", "w.npz"):
        with pytest.raises(InputError, match="damaged"):
            read_recording(tmp_path / name)


def test_any_damage_is_read_or_refused(tmp_path):
    savemat(tmp_path / "p.mat", {"rig": {"name": "rig", "A": sparse.csc_array(A), "B": B}})
    data, refused = (tmp_path / "p.mat").read_bytes(), 0
    for place in range(128, len(data), 2):
        (tmp_path / "p.mat").write_bytes(data[:place] + b"\xf3" + data[place + 1 :])
        try:
            read_config(tmp_path / "p.mat")
        except InputError:
            refused += 1
    assert refused > 50


def test_damaged_files(tmp_path, npz):
    savemat(tmp_path / "p.mat", {"A": A, "B": B})
    mat, zipped = (tmp_path / "p.mat").read_bytes(), npz(A=A, B=B).read_bytes()
    unknown_number_type = mat[:176] + b"\0" + mat[177:]
    damaged = [("mat", mat[:200]), ("mat", unknown_number_type), ("npz", zipped[:-30]), ("npy", b"1,2\n")]
    for suffix, data in damaged:
        (tmp_path / f"bad.{suffix}").write_bytes(data)
        with pytest.raises(InputError, match="damaged"):
            config_of(tmp_path / f"bad.{suffix}")


@pytest.mark.filterwarnings("error")
def test_a_sparse_matrix_of_version_4_is_read_without_a_warning(tmp_path):
    savemat(tmp_path / "p.mat", {"A": sparse.csc_array([[0.5, 0], [1, 0.25]]), "B": [[1], [0]]}, format="4")
    assert config_of(tmp_path / "p.mat")["plant"]["A"] == [[0.5, 0], [1, 0.25]]


@pytest.mark.filterwarnings("ignore:The default value for `spmatrix`")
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


def test_a_spectrum_beside_a_recording_is_left_out(tmp_path):
    w = np.sin(np.arange(2000.0))[:, None]
    savemat(tmp_path / "w.mat", {"spectrum": np.fft.fft(w, axis=0), "w": w})
    assert read_recording(tmp_path / "w.mat").values.tolist() == w.tolist()


@pytest.mark.parametrize(("keys", "is_noted"), [("", True), ("input_delay = 2", False)])
def test_a_delay_beside_a_referenced_matrix_gets_a_note(tmp_path, keys, is_noted):
    savemat(tmp_path / "p.mat", {"sys": {"A": A, "B": B, "InputDelay": 2, "InternalDelay": 0}})
    (tmp_path / "p.toml").write_text(f'[plant]\nA = "p.mat:sys.A"\nB = "p.mat:sys.B"\n{keys}')
    notes = [note.partition(",")[0] for note in read_config(tmp_path / "p.toml")[1]]
    assert notes == ["p.mat: sys.InputDelay is not zero"] * is_noted


@pytest.mark.parametrize("version", ["-v6", "-v7"])
def test_octaves_logical_sparse_matrices_and_short_text_are_read(needs, tmp_path, version):
    needs(shutil.which("octave-cli"), "octave")
    script = (
        "sys = struct('unit', ['ab'; 'cd'], 'A', eye(2), 'B', sparse([false; true])); w = sparse(true(600, 2));"
        f"save('{version}', 'p.mat', 'w', 'sys')"
    )
    subprocess.run(["octave-cli", "-q", "--eval", script], cwd=tmp_path, check=True, capture_output=True)
    assert config_of(tmp_path / "p.mat")["plant"] == {"A": [[1, 0], [0, 1]], "B": B}
    assert read_recording(tmp_path / "p.mat", variable="w").values.tolist() == [[1, 1]] * 600


def test_a_filters_a_and_b_do_not_hide_a_transfer_function(npz):
    path = npz(num=[1], den=[1, -0.5], b=[1, 2, 1], a=[1, 0.2, 0.1])
    assert config_of(path)["plant"] == {"num": [1], "den": [1, -0.5]}
