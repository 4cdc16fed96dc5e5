"""MATLAB's ss, tf, zpk and pid objects, against frequency responses in closed form or from python-control."""

import json
import sys

import control
import numpy as np
import pytest
from matio import load_from_mat, save_to_mat
from scipy.io import savemat

from controller_service.control.config import parse_config
from controller_service.errors import InputError
from controller_service.files.configs import read_config
from tests.files.matlab_objects import matrix, pid, ss, stacked, tf, timeseries, zpk

A, B, C, D = [[0.5, 0.25], [0.0, 0.75]], [[0.0, 1.0], [1.0, 0.5]], [[1.0, 2.0], [0.0, -1.0]], np.zeros((2, 2))
DT, Z = 0.1, np.exp(1j * np.array([0.01, 0.3, 2.0]))
# Wood and Berry's distillation column, with the minute as the unit of time.
GAINS, LAGS, DEAD = np.array([[12.8, -18.9], [6.6, -19.4]]), np.array([[16.7, 21], [10.9, 14.4]]), [[1, 3], [7, 3]]
FAST = np.exp(1e-4 * np.array([-1, -2, -3 + 9j, -3 - 9j, -5 + 20j, -5 - 20j, -8, -30, -50]))
SHARED = ([[[1], [2]], [[3], [1, 1]]], [[[1, 0], [1, 1, 0]], [[1, 2], [1, 3]]])
pytestmark = pytest.mark.usefixtures("no_worker")


@pytest.fixture
def config(tmp_path):
    def read(model, section="plant", version="v7", **keys):
        """The config in which the object is the plant, or else the base of a plant that fits it."""
        save_to_mat(str(tmp_path / "rig.mat"), {"G": model}, version=version)
        document = {section: {"system": "rig.mat:G"} | keys}
        if section == "base":
            m, p = model.properties["IOSize_"].astype(int).ravel().tolist()
            document["plant"] = {"A": [[0.5]], "B": [[1.0] * m], "C": [[1.0]] * p, "dt": DT}
        (tmp_path / "loop.json").write_text(json.dumps(document))
        found, read.notes = read_config(tmp_path / "loop.json")
        return parse_config(found)

    return read


def response(system, z=Z):
    A, B, C, D = (np.array(each) for each in system)
    return np.array([C @ np.linalg.solve(s * np.eye(len(A)) - A, B) + D for s in z])


def plant_response(config, z=Z):
    plant = config.plant
    return response((*plant.discrete(), *plant.sensors()), z) * z[:, None, None] ** -plant.input_delay


def base_response(config):
    return response(config.base.system(config.plant.n_outputs, config.plant.sizes[1], DT))


def of(system, z=Z):
    return np.moveaxis(system(z, squeeze=False), -1, 0)


def sampled_lag(gain, lag, dead, dt):
    """The modified z-transform of gain exp(-dead s) / (lag s + 1) behind a hold."""
    steps, fraction = divmod(round(dead / dt, 9), 1)
    pole, partial = np.exp(-dt / lag), np.exp(-(1 - fraction) * dt / lag)
    return gain * ((1 - partial) + (partial - pole) / Z) / (Z - pole) * Z**-steps


@pytest.mark.parametrize("version", ["v7", "v7.3"])
def test_an_object_in_a_workspace(tmp_path, monkeypatch, version):
    if version == "v7":  # once through the real worker
        monkeypatch.undo()
    model = ss(A, B, C, D, DT, others={"UserData": np.ones((2000, 1))})
    saved = {"out": timeseries(np.ones((3000, 2))), "rig": {"G": model, "u_max": 2.0}, "Q": np.eye(2), "R": 3.0}
    save_to_mat(str(tmp_path / "rig.mat"), saved, version=version)
    plant = {"time": "discrete", "dt": DT, "A": A, "B": B, "u_max": 2}
    cost = {"kind": "quadratic", "Q": np.eye(2).tolist(), "R": 3}
    assert read_config(tmp_path / "rig.mat")[0] == {"plant": plant, "cost": cost}


@pytest.mark.parametrize(
    ("Ts", "keys", "timing"),
    [
        (DT, {}, ("discrete", DT)),
        (-1, {}, ("discrete", None)),
        (-1, {"dt": 2}, ("discrete", 2)),
        (0, {"dt": 2}, ("continuous", 2)),
    ],
)
def test_time(config, Ts, keys, timing):
    plant = config(ss(A, B, C, D, Ts), **keys).plant
    assert (plant.time, plant.dt, plant.A, plant.B) == (*timing, A, B)


def test_c_counts_only_when_outputs_are_measured(config):
    assert config(ss(A, B, C, D, DT)).plant.C is None
    assert 'plant.measures = "outputs"' in config.notes[-1]
    assert config(ss(A, B, C, D, DT), measures="outputs").plant.C == C
    assert config(ss(A, B, C, D, DT), C=[1, 0]).plant.C == [[1, 0]]
    assert config(ss(A, B, C, C, DT), measures="outputs").plant.D == C
    assert "D u_{t-1}" in config.notes[-1]


def test_a_descriptor_model_keeps_its_states(config):
    E = np.array([[1e-9, 2e-9], [0, 1e5]])
    plant = config(ss(E @ A, E @ B, C, D, DT, E=E)).plant
    np.testing.assert_allclose(np.hstack([plant.A, plant.B]), np.hstack([A, B]), atol=1e-12)


@pytest.mark.parametrize(
    ("model", "truth", "order"),
    [
        (tf([[[2]]], [[[1, 3, 2]]]), control.tf([2], [1, 3, 2]), 2),
        (tf([[[0, 1, 0.5]]], [[[1, -0.5, 0]]], DT, {"Variable_": "z^-1"}), control.tf([1, 0.5], [1, -0.5, 0], DT), 2),
        (
            zpk([[[-1, -2 + 1j, -2 - 1j]]], [[[0, -3, -1 + 4j, -1 - 4j]]], 5),
            control.zpk([-1, -2 + 1j, -2 - 1j], [0, -3, -1 + 4j, -1 - 4j], 5),
            4,
        ),
        (tf(*SHARED), control.tf(*SHARED), 4),
        (
            zpk([[[0.2], []]], [[[1, 0.5], [1]]], [[2, 3]], DT),
            control.tf([[[2, -0.4], [3]]], [[[1, -1.5, 0.5], [1, -1]]], DT),
            2,
        ),
    ],
)
def test_transfer_functions(config, model, truth, order):
    plant = config(model, version="v7.3", dt=DT).plant
    assert len(plant.A) == order  # an integrator that two entries share is one state
    z = Z if truth.isdtime() else 10 * np.log(Z)
    np.testing.assert_allclose(response((plant.A, plant.B, *plant.sensors()), z), of(truth, z), rtol=1e-9)
    bilinear = Z if truth.isdtime() else 2 / DT * (Z - 1) / (Z + 1)
    np.testing.assert_allclose(base_response(config(model, "base")), of(truth, bilinear), rtol=1e-9)


def test_zeros_and_poles_keep_their_precision_at_a_fast_rate(config):
    z = np.exp(1e-4j * np.array([0.5, 9, 100]))
    due = [1e-20 * np.prod(s - FAST[:4] ** 2) / np.prod(s - FAST) for s in z]
    found = plant_response(config(zpk([[FAST[:4] ** 2]], [[FAST]], 1e-20, 1e-4)), z)
    np.testing.assert_allclose(found.ravel(), due, rtol=1e-8)


@pytest.mark.parametrize(("dead", "input_delay", "order"), [(0.3, 3, 1), (0.34, 3, 2), (0.04, 0, 2)])
def test_a_dead_time_is_sampled_exactly(config, dead, input_delay, order):
    for where in ("Input", "Output", "IO"):
        found = config(tf([[[2]]], [[[5, 1]]], **{where: dead}), dt=DT)
        assert (found.plant.input_delay, len(found.plant.A)) == (input_delay, order)
        np.testing.assert_allclose(plant_response(found).ravel(), sampled_lag(2, 5, dead, DT), rtol=1e-9)


@pytest.mark.parametrize("dt", [1, 0.4])
def test_each_path_may_have_its_own_dead_time(config, dt):
    column = tf(GAINS[..., None], np.stack([LAGS, np.ones((2, 2))], axis=2), IO=DEAD)
    due = [[sampled_lag(GAINS[i, j], LAGS[i, j], DEAD[i][j], dt) for j in range(2)] for i in range(2)]
    np.testing.assert_allclose(plant_response(config(column, dt=dt)), np.moveaxis(due, 2, 0), rtol=1e-8)


@pytest.mark.parametrize("direct", [D, np.ones((2, 2))])
def test_a_discrete_models_delays(config, direct):
    model = ss(A, B, C, direct, DT, Input=[2, 4], Output=[1, 0])
    due = of(control.ss(A, B, C, direct, DT)) * Z[:, None, None] ** -np.array([[3, 5], [2, 4]])
    found = config(model, measures="outputs")
    assert found.plant.D is None  # which would act a step late
    np.testing.assert_allclose(plant_response(found), due, rtol=1e-9)
    np.testing.assert_allclose(base_response(config(model, "base")), due, rtol=1e-9)


def test_long_delays_that_are_written_as_poles(config):
    due = np.moveaxis([[Z**-30 / (Z - 0.9), 2 * (Z + 0.2) * Z**-12]], 2, 0)
    ratios = tf([[[1], [2, 0.4]]], [[[1, -0.9] + [0] * 30, [1] + [0] * 12]], DT)
    for model in (ratios, zpk([[[], [-0.2]]], [[[0] * 30 + [0.9], [0] * 12]], [[1, 2]], DT)):
        np.testing.assert_allclose(plant_response(config(model)), due, rtol=1e-9)


def test_a_shared_input_delay_leaves_the_state_as_it_is(config):
    plant = config(ss(A, B, C, D, Input=[0.3, 0.3], Output=[1, 2]), dt=DT, input_delay=1).plant
    assert (plant.A, plant.time, plant.input_delay) == (A, "continuous", 4)
    assert "OutputDelay, which is left out" in "".join(config.notes)


def test_a_continuous_base_with_a_delay(config):
    due = of(control.c2d(control.tf([2, 1], [1, 3]), DT, "tustin")) * Z[:, None, None] ** -2
    np.testing.assert_allclose(base_response(config(tf([[[2, 1]]], [[[1, 3]]], Input=0.2), "base")), due)


def test_pids(config):
    base = config(pid(Kp=2, Ki=3, Kd=0.5, Tf=0), "base").base
    assert (base.kind, base.kp, base.ki, base.kd, base.tf) == ("pid", [2], [3], [0.5], None)
    base = config(pid(Kp=2, Ti=np.inf, Td=0.5, N=10), "base").base
    assert (base.kp, base.ki, base.kd, base.tf) == ([2], None, [1], [0.05])
    integrators = {"F": DT / (Z - 1), "B": DT * Z / (Z - 1), "T": DT / 2 * (Z + 1) / (Z - 1)}
    for i, d in ("FB", "BT", "TF"):
        found = base_response(config(pid(DT, i, d, Kp=2, Ki=3, Kd=0.5, Tf=0.2), "base"))
        np.testing.assert_allclose(found.ravel(), 2 + 3 * integrators[i] + 0.5 / (0.2 + integrators[d]))


@pytest.mark.parametrize(
    "gain",
    [ss(*[np.zeros(size) for size in ((0, 0), (0, 1), (1, 0))], 3), tf([[[6]]], [[[2]]]), zpk([[[]]], [[[]]], 3)],
)
def test_a_plain_gain_as_a_base(config, gain):
    np.testing.assert_allclose(base_response(config(gain, "base")), 3)


@pytest.mark.parametrize(
    ("model", "keys", "cause"),
    [
        (ss(A, B, C, D), {}, "--dt"),
        (ss(A, B, C, D, DT), {"dt": 0.2}, "cannot resample"),
        (ss(A, B, C, D, DT), {"time": "continuous"}, "is discrete"),
        (ss(A, B, C, D, DT), {"A": A}, "one or the other"),
        (ss(A, B, C, D, DT, E=np.diag([1.0, 0])), {}, "singular E"),
        (ss(A, B, C, D, DT, Internal=[2]), {}, r"absorbDelay\(G\)"),
        (ss(A, B, C, D, DT, Input=[1, 2]), {}, "--measures outputs"),
        (ss(A, B, C, D, Input=[0.15, 0.15]), {"dt": DT}, "dt that divides it"),
        (ss(A, B, C, D, Input=[1e9, 1e9]), {"dt": DT}, "1000 states"),
        (ss(A, B, C, D, DT, others={"TimeUnit_": "minutes"}), {}, "chgTimeUnit"),
        (ss(A, B, C, D, DT, others={"Offsets_": {"u": matrix(1)}}), {}, "Offsets"),
        (ss(1j * np.eye(2), B, C, D, DT), {}, "complex"),
        (ss(np.nan * np.eye(2), B, C, D, DT), {}, "NaN"),
        (ss(A, B, C, D, DT, others={"Data_": matrix(1)}), {}, r"ssdata\(G\)"),
        (stacked(*[ss(A, B, C, D, DT) for _ in range(3)]), {}, "array of 3 models"),
        (tf([[[1, 0, 0]]], [[[0, 1, 1]]], DT), {}, "more zeros than poles"),
        (tf([[[1]]], [[[1, 1]]], DT), {"measures": "state"}, "no state"),
        (zpk([[[]]], [[[0.5j]]], 1, DT), {}, "conjugate"),
        (pid(Kp=1, Ki=1, Kd=0, Tf=0), {}, 'base = "rig.mat:G"'),
        (tf([[[1]]], [[[1, 1]]], 0.2), {"section": "base"}, "cannot resample"),
        (tf([[[1]]], [[[1, 1]]], Input=0.15), {"section": "base"}, "no whole number"),
        (timeseries(np.ones((3, 1))), {}, "choose from G"),
    ],
)
def test_refusals(config, model, keys, cause):
    with pytest.raises(InputError, match=cause):
        config(model, **keys)


def test_a_reduction_that_changes_the_response_is_not_taken(config, monkeypatch):
    due = plant_response(config(tf(*SHARED), dt=DT))
    monkeypatch.setattr("controller_client.systems._FINEST", 0.9)  # so that real states pass for rounding
    np.testing.assert_allclose(plant_response(config(tf(*SHARED), dt=DT)), due, rtol=1e-7)


def test_a_property_that_is_not_known_is_mentioned(config):
    config(ss(A, B, np.eye(2), D, DT, others={"Novelty_": matrix(1)}))
    assert "left out: Novelty_" in config.notes[-1]


def test_the_extra_is_named_only_when_an_object_is_needed(tmp_path, monkeypatch):
    save_to_mat(str(tmp_path / "rig.mat"), {"A": matrix(A), "B": matrix(B), "G": ss(C, B, C, D, DT)}, version="v7")
    monkeypatch.setitem(sys.modules, "matio", None)
    found, notes = read_config(tmp_path / "rig.mat")
    assert found == {"plant": {"A": A, "B": B}}
    assert 'plant.system = "rig.mat:G"' in notes[1]
    with pytest.raises(InputError, match=r'needs mat-io; run pip install "\.\[matlab\]"'):
        read_config(tmp_path / "rig.mat:G")


def test_choosing(tmp_path):
    saved = {"G": ss(A, B, C, D, DT), "H": ss(C, B, C, D, DT), "K": pid(Kp=2, Ki=0, Kd=0, Tf=0)}
    save_to_mat(str(tmp_path / "rig.mat"), saved | {"misfit": {"A": 1.0, "B": np.ones((4, 1))}}, version="v7")
    with pytest.raises(InputError, match=r"several plants \(G, H\)"):
        read_config(tmp_path / "rig.mat")
    for plant in ('"rig.mat:H"', '{system = "rig.mat:h"}', '{system = {file = "rig.mat", variable = "H"}}'):
        (tmp_path / "loop.toml").write_text(f'plant = {plant}\nbase = "rig.mat:K"')
        found = read_config(tmp_path / "loop.toml")[0]
        assert (found["plant"]["A"], found["base"]) == (C, {"kind": "pid", "kp": 2})
    (tmp_path / "loop.toml").write_text('plant = {A = "rig.mat:G.A", B = "rig.mat:G.B"}')
    with pytest.raises(InputError, match=r'system = "rig\.mat:G"'):
        read_config(tmp_path / "loop.toml")


def test_a_struct_may_be_the_system(tmp_path):
    law = {"A": 1, "B": [[1, 2]], "C": [[3], [4]], "D": D, "Ts": DT}
    savemat(tmp_path / "rig.mat", {"rig": {"A": A, "B": B, "C": C, "Ts": DT, "InputDelay": [2, 2]}, "law": law})
    (tmp_path / "loop.yaml").write_text("plant: {system: 'rig.mat:rig', measures: outputs}\nbase: rig.mat:law")
    found = parse_config(read_config(tmp_path / "loop.yaml")[0])
    assert (found.plant.C, found.plant.dt, found.plant.input_delay) == (C, DT, 2)
    np.testing.assert_allclose(base_response(found), of(control.ss(*[law[key] for key in "ABCD"], DT)))
    with pytest.raises(InputError, match="cannot resample"):
        read_config(tmp_path / "loop.yaml", dt=1)


def test_public_objects_beside_a_struct(shared_data):
    path = shared_data / "files" / "ss_objects_beside_struct.mat"
    with pytest.raises(InputError, match=r"several plants \(CTsys, sys\)"):
        read_config(path)
    discrete, continuous = (
        parse_config(read_config(path.with_name(f"{path.name}:{name}"), dt=1, measures="outputs")[0])
        for name in ("sys", "CTsys")
    )
    assert (discrete.plant.sizes, discrete.plant.n_outputs, continuous.plant.time) == ((4, 2), 3, "continuous")
    np.testing.assert_allclose(plant_response(continuous), plant_response(discrete), rtol=1e-7)  # MATLAB's own c2d


def test_public_object_beside_its_matrices(shared_data):
    path = shared_data / "files" / "floating_turbine_ss.mat"
    plain = read_config(path, measures="outputs")[0]["plant"]
    assert "time" not in plain
    found = read_config(path.with_name(f"{path.name}:FWT"), dt=DT, measures="outputs")[0]["plant"]
    assert (found["A"], found["B"], found["time"]) == (plain["A"], plain["B"], "continuous")


def test_public_zpk_controller(shared_data, tmp_path):
    path = shared_data / "files" / "zpk_controller.mat"
    (tmp_path / "loop.json").write_text(json.dumps({"plant": {"num": 1, "den": [1, 0], "dt": DT}, "base": str(path)}))
    found = parse_config(read_config(tmp_path / "loop.json")[0])
    assert (len(found.base.A), found.base.time) == (7, "continuous")
    assert (np.array(found.base.C) @ found.base.B).item() == pytest.approx(26.602, abs=1e-3)  # with one zero fewer
    data = load_from_mat(str(path), raw_data=True)["C_e_min"].properties["Data_"].properties
    truth = control.zpk(data["z"][0, 0].ravel(), data["p"][0, 0].ravel(), data["k"].item())
    np.testing.assert_allclose(base_response(found), of(truth, 2 / DT * (Z - 1) / (Z + 1)), rtol=1e-8)


def test_a_delay_that_became_a_state_is_not_taken_again_from_a_variable(tmp_path):
    variables = {"G": tf([[[1, 0]]], [[[1, -0.5]]], Ts=DT, Input=1), "input_delay": matrix(1)}
    save_to_mat(str(tmp_path / "rig.mat"), variables, version="v7")
    found = parse_config(read_config(tmp_path / "rig.mat")[0])
    assert plant_response(found).ravel() == pytest.approx(1 / (Z - 0.5))
