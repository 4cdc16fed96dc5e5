"""The generated C is compiled, and run in closed loop beside the frozen `Controller` on a plant simulated here."""

import ctypes
import functools
import json
import shutil
import subprocess

import numpy as np
import pytest
import scipy.io

from controller_service import Controller
from controller_service.cli.main import main

STRICT = ["-std=c99", "-Wall", "-Wextra", "-pedantic", "-Werror", "-Wshadow", "-Wconversion", "-Wdouble-promotion"]
CART = {"A": [[0.95, 0.1], [-0.1, 0.9]], "B": [[0.0], [0.2]], "dt": 0.1}
SENSED = CART | {"C": [[1.0, 0.0]]}
TWINS = {"A": [[1.02, 0.1, 0], [0, 0.8, 0.1], [0.1, 0, 0.7]], "B": [[0.3, 0], [0, 0.2], [0.1, 0.4]], "dt": 0.1}
LIMITS = {"u_min": -1.1, "u_max": 0.9, "du_max": 0.7}
PID = {"kind": "pid", "kp": 0.8, "ki": 0.6, "kd": 0.2, "tf": 0.1}
COST = {"R": 0.02}
BOUNDED = {"kind": "auto", "authority": 0.8, "max_sensitivity": 2.0}
PI = {"A": [[1]], "B": [[0.05, 0]], "C": [[1]], "D": [[0.5, 0.5]]}
AWAY = {"input_delay": 2, "x_op": [3, -2, 1], "u_op": [5, 0.2], "u_min": [2.9, -1], "u_max": [7.1, 1]}
LOOPS = {
    "lqr": {"plant": CART, "cost": COST},
    "limits": {
        "plant": TWINS | AWAY,
        "cost": {"Q": [1, 0, 0.5], "R": 0.1, "x_ref": [0.2, 0, 0]},
        "learner": {"kind": "auto", "authority": [0.6, 0.3]},
    },
    "paper": {"plant": CART | LIMITS, "K": [[0.5, 1.0]], "learner": {"kind": "paper", "horizon": 2000, "memory": 6}},
    "lqg": {
        "plant": SENSED | LIMITS | {"D": [[0.05]], "input_delay": 1, "y_op": [20]},
        "cost": COST | {"y_ref": [0.2]},
    },
    "lqg_twins": {"plant": TWINS | {"C": [[1, 0, 0], [0, 0, 1]]}, "cost": COST},
    "pid": {
        "plant": SENSED | LIMITS | {"u_op": [0.1]},
        "base": PID | {"offset": 0.05},
        "cost": COST,
        "learner": BOUNDED,
    },
    "pid_alone": {"plant": SENSED | LIMITS, "base": PID, "learner": {"kind": "none"}},
    "state_base": {"plant": CART | LIMITS, "base": PI, "cost": COST},
    "external": {"plant": SENSED, "base": {"kind": "external"}, "cost": COST},
}


def simulate(config, step, steps, seed, *, tails=None, colour=0.8, noise=0.005, references=None, spoil=None):
    """The inputs and the mean cost under a tone and coloured noise. `step(y, reference)` gives u."""
    plant, rng = config["plant"], np.random.default_rng(seed)
    A, B = np.array(plant["A"]), np.array(plant["B"])
    C = np.array(plant.get("C", np.eye(len(A))))
    D = np.array(plant.get("D", np.zeros((len(C), B.shape[1]))))
    y_op, u_op = np.array(plant.get("y_op", plant.get("x_op", 0.0))), np.array(plant.get("u_op", 0.0))
    cost = config.get("cost", {})
    draws = rng.standard_t(tails, (steps, len(A))) if tails else rng.normal(size=(steps, len(A)))
    hiss = 0.002 * rng.normal(size=(steps, len(C))) * ("C" in plant)
    x, gust, held = np.zeros(len(A)), np.zeros(len(A)), np.zeros(B.shape[1])
    queue, inputs, errors = [held] * plant.get("input_delay", 0), [], []
    aim = y_op + cost.get("x_ref", cost.get("y_ref", 0))
    for t in range(steps):
        y, reference = y_op + C @ x + D @ held, references and references(t)
        aim = aim if reference is None else y_op + reference
        reading = y + hiss[t]
        inputs.append(step(spoil(t, reading) if spoil else reading, None if reference is None else aim + 0 * y))
        errors.append(y - aim)
        queue.append(inputs[-1] - u_op)
        held, gust = queue.pop(0), colour * gust + noise * draws[t]
        x = A @ x + B @ (held + 0.4 * np.sin(0.3 * t)) + gust
    effort = cost.get("R", 1) * ((np.array(inputs) - u_op) ** 2).sum()
    return np.array(inputs), ((cost.get("Q", 1) * np.array(errors) ** 2).sum() + effort) / steps


def in_python(controller):
    return lambda y, reference: controller.step(y, reference=reference)


@functools.cache
def learned(name):
    controller = Controller(LOOPS[name])
    simulate(LOOPS[name], in_python(controller), 2000, seed=0)
    policy = controller.save_policy()
    if name == "paper":  # its steps are too small to learn much in this time
        policy["M"] = np.random.default_rng(0).normal(0, 0.1, np.shape(policy["M"])).tolist()
    return policy


def frozen(config, policy):
    controller = Controller(config)
    controller.load_policy(policy)
    controller.freeze()
    return controller


def generate(folder, config, policy, *flags, name="plant.json"):
    (folder / name).write_text(json.dumps(config))
    (folder / "policy.json").write_text(json.dumps(policy))
    return main(["generate", str(folder / name), "--policy", str(folder / "policy.json"), "-o", str(folder), *flags])


def run(folder, *command):
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


class Compiled:
    def __init__(self, folder, real, n_u):
        self.library = ctypes.CDLL(str(folder / "law.so"))
        self.dtype, self.n_u = {"double": np.float64, "float": np.float32}[real], n_u
        self.state = ctypes.create_string_buffer(b"\xff" * 100_000)  # whatever `init` leaves unset is NaN
        self.library.controller_init(self.state)

    def set_reference(self, reference):
        return self.library.controller_set_reference(self.state, np.array(reference, self.dtype).tobytes())

    def __call__(self, y, reference):
        if reference is not None:
            assert self.set_reference(reference)
        u = ctypes.create_string_buffer(8 * self.n_u)
        self.library.controller_step(self.state, np.array(y, self.dtype).tobytes(), u)
        return np.frombuffer(u, self.dtype, self.n_u).astype(float)


@pytest.fixture(scope="module")
def built(tmp_path_factory, compiler):
    @functools.cache
    def build(name, real):
        folder = tmp_path_factory.mktemp(name)
        assert generate(folder, LOOPS[name], learned(name), "--precision", real) == 0
        sources = ["controller.c", "controller_test.c", "-DCONTROLLER_TEST_NO_MAIN"]
        run(folder, "cc", *STRICT, "-shared", "-fPIC", "-nostdlib", "-fno-stack-protector", *sources, "-o", "law.so")
        return folder

    return build


def in_c(built, name, real="double"):
    return Compiled(built(name, real), real, len(LOOPS[name]["plant"]["B"][0]))


def moving(t):
    """None at first, then a sine, then a set-point that no limited loop can reach, and one that it can."""
    return None if t < 200 else 0.3 * np.sin(0.02 * t) if t < 400 else 4.0 if t < 450 else 0.1


def unsupervised(controller):
    """The supervisor finds no reading wild, pauses nothing, and rolls nothing back after a long saturation."""
    supervisor = controller._loop.step.supervisor
    supervisor.readings.weights[:] = 0
    envelope, pressure = supervisor.envelope, 0.0

    def step(y, reference):
        nonlocal pressure
        supervisor.saturated, envelope.pressure = min(supervisor.saturated, 1), 1.0
        u = controller.step(y, reference=reference)
        pressure = max(pressure + envelope.pressure - 1, 0) if envelope.pressure else 0
        if pressure > 5.99:  # what a trial does once it has accepted the action
            envelope.allowance, pressure = max(envelope.allowance, 1.5 * envelope.peak), 0
        return u

    return step


@pytest.mark.parametrize("name", LOOPS)
def test_inputs_are_the_loops_through_limits_references_spikes_and_lost_readings(built, name):
    def spoil(t, y):
        if t == 150 or 520 <= t < 523:
            y[0] = np.nan
        return y + 1.5 * (t == 120) + (np.nan if 560 <= t < 590 else 0)

    config, trial = LOOPS[name], {"steps": 700, "seed": 1, "tails": 3, "references": moving, "spoil": spoil}
    twin = frozen(config | {"plant": config["plant"] | {"missing": "predict"}}, learned(name))
    assert name == "pid_alone" or abs(np.array(twin.save_policy()["M"])).max() > 0.01
    expected, _ = simulate(config, unsupervised(twin), **trial)
    assert "u_max" not in config["plant"] or (expected == config["plant"]["u_max"]).any()
    for real, tolerance in (("double", 1e-9), ("float", 2e-3)):
        inputs, _ = simulate(config, in_c(built, name, real), **trial)
        assert abs(inputs - expected).max() < tolerance
        assert (inputs <= config["plant"].get("u_max", np.inf)).all()
        assert (inputs >= config["plant"].get("u_min", -np.inf)).all()
        assert in_c(built, name, real).library.controller_self_test() == 0


@pytest.mark.parametrize("name", ["lqr", "limits", "lqg", "pid"])
@pytest.mark.parametrize("tails", [None, 3])
def test_cost_is_at_most_two_percent_above_the_frozen_loops(built, name, tails):
    _, expected = simulate(LOOPS[name], in_python(frozen(LOOPS[name], learned(name))), 2000, 2, tails=tails)
    _, cost = simulate(LOOPS[name], in_c(built, name, "float"), 2000, 2, tails=tails)
    assert cost < 1.02 * expected
    # With outputs the supervisor pauses the policy now and then, which only the Python loop pays for.
    assert cost > 0.98 * expected or "C" in LOOPS[name]["plant"]


@pytest.mark.parametrize("name", ["paper", "lqg", "pid"])
@pytest.mark.parametrize("real", ["double", "float"])
def test_a_reading_that_is_not_finite_leaves_no_trace(built, name, real):
    bad = {50: np.nan, 60: np.inf, 61: -np.inf, 70: 1e38 if real == "float" else 1e308, 0: np.nan}
    clean, _ = simulate(LOOPS[name], in_c(built, name, real), 600, 3)
    inputs, _ = simulate(LOOPS[name], in_c(built, name, real), 600, 3, spoil=lambda t, y: y + bad.get(t, 0))
    assert ((inputs >= -1.1) & (inputs <= 0.9)).all()
    assert abs(np.diff(inputs, axis=0)).max() < 0.7 + 1e-6
    assert abs(inputs - clean)[-100:].max() < 0.01


def test_an_overflow_clears_the_state_and_a_bad_reference_is_refused(built):
    law, config = in_c(built, "lqr", "float"), LOOPS["lqr"]
    assert law.set_reference([np.nan, 0]) == law.set_reference([0, np.inf]) == 0
    for sign in [1, -1] * 20:
        assert np.isfinite(law([sign * 9e17, sign * 9e17], None)).all()
    assert simulate(config, law, 300, 4)[1] == pytest.approx(simulate(config, in_c(built, "lqr"), 300, 4)[1], rel=0.01)


def test_the_self_test_passes_and_finds_a_changed_law(built, tmp_path):
    shutil.copytree(built("pid", "double"), tmp_path, dirs_exist_ok=True)
    compile_ = ["cc", *STRICT, "controller.c", "controller_test.c", "-o", "check"]
    run(tmp_path, *compile_)
    assert run(tmp_path, "./check").startswith("passed")
    source = tmp_path / "controller.c"
    source.write_text(source.read_text().replace("M_VALUES[] = {", "M_VALUES[] = {0.01 +", 1))
    run(tmp_path, *compile_)
    assert subprocess.run(["./check"], cwd=tmp_path, capture_output=True).returncode == 1


def test_optimised_code_calls_no_library_and_fast_math_is_refused(built):
    folder = built("limits", "double")
    run(folder, "cc", *STRICT, "-O2", "-fno-stack-protector", "-c", "controller.c")
    assert run(folder, "nm", "--undefined-only", "controller.o") == ""
    refused = subprocess.run(["cc", "-ffast-math", "-E", "controller.c"], cwd=folder, capture_output=True, text=True)
    assert "add -fno-finite-math-only" in refused.stderr


@pytest.mark.parametrize(("real", "most"), [("float", 4000), ("double", 6000)])
def test_it_fits_a_cortex_m4(built, needs, real, most):
    tools = next((each for each in ("arm-none-eabi", "arm-linux-gnueabihf") if shutil.which(f"{each}-gcc")), None)
    needs(tools, "gcc-arm-none-eabi or gcc-arm-linux-gnueabihf")
    folder, target = built("pid", real), ["-mcpu=cortex-m4", "-mthumb", "-mfpu=fpv4-sp-d16", "-mfloat-abi=hard"]
    run(
        folder,
        f"{tools}-gcc",
        *STRICT,
        *target,
        "-Os",
        "-fno-pie",
        "-fno-stack-protector",
        "-c",
        "controller.c",
        "-o",
        "m4.o",
    )
    flash, data, zeroed = map(int, run(folder, f"{tools}-size", "m4.o").splitlines()[1].split()[:3])
    print(f"{real}: {flash} bytes of flash")
    assert flash < most
    assert data == zeroed == 0
    called = run(folder, f"{tools}-nm", "--undefined-only", "m4.o").split()[1::2]
    # The M4 has no hardware for doubles, so the compiler brings its own arithmetic.
    assert [name for name in called if not (real == "double" and name.startswith(("__aeabi_d", "__aeabi_i2d")))] == []


@pytest.mark.parametrize("name", ["lqr", "external"])
def test_the_mat_file_holds_the_law_that_the_c_runs(built, name):
    saved, law = (
        scipy.io.loadmat(built(name, "double") / "controller.mat"),
        frozen(LOOPS[name], learned(name)).linear_law(),
    )
    assert {key for key in saved if not key.startswith("__")} == {"A", "B", "C", "D", "offset", "dt"}
    assert saved["dt"] == 0.1
    for key in "ABCD":
        assert saved[key].tolist() == law[key]
    state = np.zeros(len(saved["A"]))

    def linear(y, reference):
        u = saved["C"] @ state - saved["D"] @ y + saved["offset"][:, 0]
        state[:] = saved["A"] @ state - saved["B"] @ y
        return u

    inputs, expected = (simulate(LOOPS[name], each, 1500, 5)[0] for each in (linear, in_c(built, name)))
    assert abs(inputs - expected)[-100:].max() < 0.01


def test_a_bound_on_sensitivity_holds_for_a_policy_that_was_learned_without_it(tmp_path, compiler):
    free = LOOPS["lqr"]
    config = free | {"learner": {"kind": "auto", "max_sensitivity": 1.8}}
    assert frozen(free, learned("lqr")).margins()["peak_sensitivity"] > 2
    assert generate(tmp_path, config, learned("lqr")) == 0
    run(tmp_path, "cc", "-shared", "-fPIC", "controller.c", "-o", "law.so")
    expected, _ = simulate(config, in_python(frozen(config, learned("lqr"))), 200, 6)
    assert abs(simulate(config, Compiled(tmp_path, "double", 1), 200, 6)[0] - expected).max() < 1e-9


def test_names_stay_in_comments(tmp_path, compiler):
    names = ["*/ #error a /*", "θ\n#error b ??/"]
    config = {"plant": CART | {"state_names": names, "input_names": ["$real\u202e\\"]}}
    assert generate(tmp_path, config, Controller(config).save_policy(), name="a*\n#error c ??.json") == 0
    header = (tmp_path / "controller.h").read_text(encoding="utf-8")
    assert '"θ #error b ? ?/"' in header
    assert "The supervisor is not exported" in header
    assert "void controller_step(controller_state *state, const double *y, double *u);" in header
    assert "error" not in run(tmp_path, "cc", *STRICT, "-E", "controller.h")


@pytest.mark.parametrize("name", ["controller.c", "controller.mat"])
def test_only_its_own_files_are_replaced(tmp_path, capsys, name):
    config, policy = LOOPS["pid_alone"], learned("pid_alone")
    (tmp_path / name).write_text("mine")
    assert generate(tmp_path, config, policy) == 1
    assert "add --force" in capsys.readouterr().err
    assert (tmp_path / name).read_text() == "mine"
    assert not (tmp_path / "controller.h").exists()
    assert generate(tmp_path, config, policy, "--force") == generate(tmp_path, config, policy) == 0


UNKNOWN = {"plant": {"n_y": 1, "n_u": 1, "dt": 0.1}, "base": PID}


@pytest.mark.parametrize(
    ("config", "saved_from", "message"),
    [
        (LOOPS["lqr"], None, "policy.json: is not a saved policy"),
        (LOOPS["lqr"] | {"cost": {"R": 3}}, "lqr", "policy.json: policy.K: differs"),
        (UNKNOWN | {"learner": {"kind": "auto", "excitation": 0.5}}, "pid", "save_state()"),
    ],
)
def test_a_policy_that_does_not_fit_is_refused(tmp_path, capsys, config, saved_from, message):
    assert generate(tmp_path, config, learned(saved_from) if saved_from else [1]) == 1
    assert message in capsys.readouterr().err
    assert not (tmp_path / "controller.c").exists()


def test_a_number_too_large_for_a_float_is_refused(tmp_path, capsys):
    config = {"plant": CART | {"x_op": [1e40, 0]}}
    assert generate(tmp_path, config, Controller(config).save_policy(), "--precision", "float") == 1
    assert "use --precision double" in capsys.readouterr().err
