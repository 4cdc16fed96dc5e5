"""`fmu`, on FMUs built from examples/rigs/fmu. They abort on any call that the standard's state machine forbids."""

import json
import re
import runpy
import time
import zipfile

import fmpy.validation
import numpy as np
import pytest
from scipy.linalg import expm
from scipy.signal import ss2tf

from controller_client import Connection
from controller_service import Controller
from controller_service.cli.main import main
from controller_service.files.writing import write_config
from controller_service.tools.fmu.simulator import Simulator
from controller_service.tools.runner import Plant, run_closed_loop
from tests.rigs.stage import EXAMPLES
from tests.servers import server  # noqa: F401

DT = 0.02
ERROR, FATAL, CRASH, NOT_A_NUMBER, DISCARD, END = range(1, 7)


def carts(k=4.0):
    """The exact discrete A and B."""
    rates = np.zeros((6, 6))
    rates[:4] = [[0, 1, 0, 0, 0, 0], [-2 * k, -0.4, k, 0, 1, 0], [0, 0, 0, 1, 0, 0], [k, 0, -k, -0.4, 0, 1]]
    return np.hsplit(expm(DT * rates)[:4], [4])


@pytest.fixture(scope="module")
def fmus(tmp_path_factory, compiler):
    build, folder = runpy.run_path(str(EXAMPLES / "fmu" / "build.py"))["build"], tmp_path_factory.mktemp("fmu")
    return {version: build(version, folder / f"carts{version}.fmu", ["-DTRACE"]) for version in (2, 3)}


@pytest.fixture(params=[2, 3])
def fmu(fmus, request):
    return fmus[request.param]


@pytest.fixture
def known(tmp_path):
    A, B = carts()
    write_config(tmp_path / "known.json", {"plant": {"A": A.tolist(), "B": B.tolist()}})
    return tmp_path / "known.json"


@pytest.fixture
def run(capfd):
    """The JSON result or None, what was said, and the FMI calls that were made."""

    def command(*words):
        status = main(["fmu", *map(str, words), "--json"])
        out, err = capfd.readouterr()
        assert "breaks the calling sequence" not in err
        assert "Traceback" not in err
        assert bool(status) == ("error: " in err)
        calls = " ".join(re.findall(r"^call (\w+)$", err, re.MULTILINE))
        return None if status else json.loads(out), re.sub(r"(?m)^call \w+\n", "", err), calls

    return command


def altered(fmu, path, change):
    with zipfile.ZipFile(fmu) as source, zipfile.ZipFile(path, "w") as target:
        for name in source.namelist():
            target.writestr(*change(name, source.read(name)))
    return path


@pytest.mark.parametrize(("version", "steps"), [(2, 400), (3, None)])
def test_the_loop_through_a_server_costs_what_the_exact_plant_does(run, fmus, version, steps, server, tmp_path):  # noqa: F811
    assert fmpy.validation.validate_fmu(str(fmus[version])) == []
    saved = tmp_path / "saved.json"
    options = ("--server", server.endpoint, "--save-config", saved, *(("--steps", steps) if steps else ()))
    result, _, _ = run(fmus[version], EXAMPLES / "fmu" / "carts.toml", *options)
    config, (A, B) = json.loads(saved.read_text()), carts()
    shake = 2 * np.sin(9.42 * DT * np.arange(steps or 1500))[:, None] * B[:, 1]
    for key, learner in (("cost", "auto"), ("lqr_cost", "none")):
        exact = run_closed_loop(Plant(A, B), Controller(config | {"learner": {"kind": learner}}).step, shake)
        assert result[key] == pytest.approx(np.sum(exact.x**2 @ [100, 1, 100, 1]) + 0.01 * np.sum(exact.u**2), rel=0.02)
    assert result["ratio"] < 0.7
    with Connection(server.endpoint) as connection:
        assert not [name for name in connection.request({"type": "list"})["loops"] if name.startswith("fmu-")]


@pytest.mark.parametrize(
    ("options", "order", "delay"),
    [
        (["--states", "x[3],x[4],x[1],x[2]"], [2, 3, 0, 1], 0),  # which take start values
        (["--set", "lag=true"], [0, 1, 2, 3], 1),  # the outputs, which do not
    ],
)
def test_a_and_b_and_the_delay_come_from_the_fmu(run, fmu, options, order, delay):
    result, said, _ = run(fmu, *options, "--inputs", "u[2]", "--set", "stiffness=6", "--steps", 2)
    A, B = carts(6)
    np.testing.assert_allclose(result["A"], A[np.ix_(order, order)], atol=1e-6)
    np.testing.assert_allclose(result["B"], B[order, 1:], atol=1e-9)
    assert (result["input_delay"], said) == (delay, "")


def test_too_few_states_are_warned_of(run, fmus):
    assert "may lack a state" in run(fmus[3], "--states", "x[1],x[2]", "--steps", 2)[1]


def test_the_calling_sequence(run, fmu, known):
    _, _, calls = run(fmu, known, "--steps", 3, "--no-baseline", "--set", "shake=1")
    start = "Instantiate Set (SetupExperiment )?EnterInitializationMode (Set )+ExitInitializationMode Get"
    assert re.fullmatch(start + "( (Set )+DoStep Get){3} Terminate FreeInstance", calls)


def test_a_recorded_disturbance_drives_part_of_an_array(run, fmu, tmp_path):
    push = np.random.default_rng(0).normal(size=30)
    np.savetxt(tmp_path / "push.csv", push)
    options = ("--disturbance-inputs", "u[2]", "--disturbance", tmp_path / "push.csv", "--output", tmp_path / "run.csv")
    result, _, _ = run(fmu, *options, "--set", "shake=0", "--set", "x=1,0,0.5,0")
    table, (A, B) = np.loadtxt(tmp_path / "run.csv", delimiter=",", skiprows=1), carts()
    x, u = table[:, 1:5], np.column_stack([table[:, 5], push])
    assert (result["inputs"], x[0].tolist()) == (["u[1]"], [1, 0, 0.5, 0])
    np.testing.assert_allclose(x[1:], (x @ A.T + u @ B.T)[:-1], atol=1e-9)


def test_a_paced_run_takes_its_time_and_gives_the_same_cost(run, fmus, known, monkeypatch):
    def timed(method):
        return lambda *arguments: (method(*arguments), times.append(time.perf_counter()))[0]

    words, times = (fmus[3], known, "--steps", 20, "--no-baseline"), []
    for name in ("start", "step"):
        monkeypatch.setattr(Simulator, name, timed(getattr(Simulator, name)))
    paced = run(*words, "--paced")[0]
    assert (np.subtract(times[1:], times[0]) > DT * np.arange(20)).all()
    assert paced["cost"] == run(*words)[0]["cost"]


@pytest.mark.parametrize(
    ("failure", "cause", "last_calls"),
    [
        (ERROR, "a spring broke", "DoStep FreeInstance"),
        (FATAL, "a spring broke", "DoStep"),
        (CRASH, "its process died (Segmentation fault", "DoStep"),
        (NOT_A_NUMBER, "no finite value for y[1]", "Get Terminate FreeInstance"),
        (DISCARD, "discard", "FreeInstance"),
    ],
)
def test_a_simulator_that_fails_leaves_the_loop_and_the_run(run, fmu, known, server, failure, cause, last_calls):  # noqa: F811
    name, output = f"{fmu.stem}-{failure}", known.with_name("run.csv")
    options = ("--set", f"failure={failure}", "--set", "failure_time=0.19", "--output", output)
    _, said, calls = run(fmu, known, "--server", server.endpoint, "--loop", name, *options)
    assert "the FMU failed at time 0.2" in said
    assert cause in said
    assert calls.endswith(last_calls)
    assert len(output.read_text().splitlines()) == 1 + 11
    with Connection(server.endpoint) as connection:
        assert connection.request({"type": "stats", "loop": name})["t"] == 11
    if failure == CRASH:
        resumed, _, _ = run(fmu, known, "--server", server.endpoint, "--loop", name, "--steps", 3)
        assert resumed["statuses"] == {"gap": 1, "ok": 2}


def test_an_fmu_may_end_the_simulation(run, fmu, known):
    result, said, calls = run(fmu, known, "--set", f"failure={END}", "--set", "failure_time=0.19")
    assert result["steps"] == 11
    assert "ended the simulation" in said
    assert calls.endswith("Terminate FreeInstance")


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--states", "x[5]"], "choose from y (y[1] to y[4]), x (x[1] to x[4])"),
        (["--inputs", "y"], "no real input named 'y'; choose from u (u[1] to u[2])"),
        (["--states", "x,x[1]"], "twice"),
        (["--set", "stifness=1"], "did you mean stiffness?"),
        (["--set", "stiffness"], "NAME=VALUE"),
        (["--set", "stiffness=1,5"], "decimal points"),
        (["--set", "failure=0.5"], "not a value of the type Int"),
        (["--states", "x[1]"], "has 4 state(s) and 2 input(s), but 1 and 2"),
        (["--loop", "a"], "--server"),
    ],
)
def test_mistakes_in_the_options(run, fmu, known, options, cause):
    assert cause in run(fmu, known, *options)[1]


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda name, data: (re.sub("/.*/", "/win64/", name), data), "only for win64"),
        (lambda name, data: (name, data.replace(b"<CoSimulation", b"<ModelExchange")), "export it for Co-Simulation"),
        (lambda name, data: (name, data if name.endswith("xml") else b"text"), "Failed to load"),
        (lambda name, data: (name, data[:200]), "cannot be read as an FMU"),
        (lambda name, data: ("folder/" + name, data), "no modelDescription.xml"),
        (lambda name, data: (name, data.replace(b'stepSize="0.02"', b"")), "--dt"),
    ],
)
def test_fmus_that_cannot_run(run, fmu, tmp_path, change, cause):
    assert cause in run(altered(fmu, tmp_path / "odd.fmu", change))[1]


def test_files_that_are_no_fmus(run, known):
    assert "is not an FMU" in run(known)[1]
    assert "No such file" in run(known.with_name("absent.fmu"))[1]


def test_an_fmu_with_no_model_runs_under_its_pid(run, fmus, tmp_path):
    base, config = {"kind": "pid", "kp": 10, "ki": 5, "kd": 4}, tmp_path / "blind.json"
    config.write_text(json.dumps({"plant": {"n_y": 1, "n_u": 1}, "base": base, "learner": {"excitation": 1}}))
    result, said, _ = run(fmus[3], config, "--inputs", "u[1]", "--outputs", "y[1]", "--steps", 500)
    assert result, said
    assert (result["statuses"], result["A"], result["model"]) == ({"identifying": 500}, None, None)
    assert result["identification"]["tested_steps"] == 116
    assert result["ratio"] > 0


def test_an_fmu_of_which_one_output_is_measured_under_a_pid(run, fmus, tmp_path):
    A, B = carts()
    num, den = ss2tf(A, B[:, :1], np.eye(1, 4), 0)
    base, cost = {"kind": "pid", "kp": 10, "ki": 5, "kd": 4}, {"kind": "quadratic", "Q_y": 100, "R": 0.01}
    config, push = tmp_path / "pid.json", np.sin(0.1 * np.arange(800))
    np.savetxt(tmp_path / "push.csv", push)
    pushed = ("--set", "shake=0", "--disturbance-inputs", "u[2]", "--disturbance", tmp_path / "push.csv")
    words = (fmus[3], config, "--inputs", "u[1]", *pushed)
    x, integral, last, pid_cost = np.zeros(4), 0.0, 0.0, 0.0
    for force in push:
        error = -x[0]
        integral += DT * (error + last) / 2
        command = 10 * error + 5 * integral + 4 * (error - last) / DT
        x, last, pid_cost = A @ x + B @ [command, force], error, pid_cost + 100 * error**2 + 0.01 * command**2
    for plant in ({"A": A.tolist(), "B": B[:, :1].tolist(), "C": [1, 0, 0, 0]}, {"num": [*num[0]], "den": [*den]}):
        config.write_text(json.dumps({"plant": plant, "base": base, "cost": cost}))
        result, said, _ = run(*words, "--outputs", "y[1]", "--output", tmp_path / "run.csv")
        assert result, said
        assert (result["baseline"], result["states"]) == ("PID", ["y[1]"])
        _, y, u = np.loadtxt(tmp_path / "run.csv", delimiter=",", skiprows=1).T
        assert result["cost"] == pytest.approx(100 * y @ y + 0.01 * u @ u)
        assert result["lqr_cost"] == pytest.approx(pid_cost, rel=1e-3)
        assert result["ratio"] < 1
    assert "1 output(s) and 1 input(s), but 4 and 1" in run(*words)[1]
    write_config(config, {"plant": {"C": [1, 0, 0, 0]}})
    assert "give A, B and C, or num and den" in run(*words)[1]
