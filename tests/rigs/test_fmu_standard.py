"""What the FMI standards let an FMU declare or do: fixed steps, early returns, ranges and structural parameters."""

import json
import os
import re
import signal
import subprocess
import sys
import zipfile
from pathlib import Path

import fmpy
import numpy as np
import pytest

from controller_service.cli.main import main

RETURNS_EARLY, NO_TIME, ENDS_MIDWAY, STUCK, SLIPS, HALTS = range(1, 7)
PARAMETERS = {"solver_step": 5, "quirk": 6, "most": 7}
FMI3 = """<fmiModelDescription fmiVersion="3.0" modelName="m" instantiationToken="m">
<CoSimulation modelIdentifier="m" {abilities}/><DefaultExperiment stepSize="0.01"/>
<TypeDefinitions><Float64Type name="Force" {of_type}/></TypeDefinitions><ModelVariables>
<Float64 name="time" valueReference="0" causality="independent"/>
<UInt64 name="n" valueReference="1" causality="structuralParameter" variability="fixed" start="3" min="1" max="8"/>
<Float64 name="u" valueReference="2" causality="input" declaredType="Force" {of_u} start="0 0 0">{n}</Float64>
<Float64 name="y" valueReference="3" causality="output" initial="exact" start="0">{n}</Float64>
<Float64 name="gain" valueReference="4" causality="parameter" start="{gains}">{n}</Float64>
<String name="label" valueReference="9" causality="parameter"><Start value="a"/></String>
""" + "".join(
    f'<Float64 name="{k}" valueReference="{v}" causality="parameter" start="0"/>' for k, v in PARAMETERS.items()
)
FMI2 = """<fmiModelDescription fmiVersion="2.0" modelName="m" guid="m">
<CoSimulation modelIdentifier="m" {abilities}/><DefaultExperiment stepSize="0.01"/>
<TypeDefinitions><SimpleType name="Force"><Real {of_type}/></SimpleType></TypeDefinitions><ModelVariables>
<ScalarVariable name="time" valueReference="0" causality="independent"><Real/></ScalarVariable>
<ScalarVariable name="u" valueReference="2" causality="input"><Real declaredType="Force" {of_u} start="0"/>
</ScalarVariable>
<ScalarVariable name="y" valueReference="3" causality="output" initial="exact"><Real start="0"/></ScalarVariable>
""" + "".join(
    f'<ScalarVariable name="{k}" valueReference="{v}" causality="parameter" variability="fixed"><Real start="0"/>'
    "</ScalarVariable>"
    for k, v in PARAMETERS.items()
)
VARIES = 'canHandleVariableCommunicationStepSize="true"'


@pytest.fixture(scope="module")
def library(tmp_path_factory, compiler):
    folder, source = tmp_path_factory.mktemp("fmu"), Path(__file__).parent / "fmu" / "integrators.c"
    headers = "".join((Path(fmpy.__file__).parent / "c-code" / f"fmi{v}Functions.h").read_text() for v in (2, 3))
    names = re.findall(r"FMI\d_Export \w+ +(\w+);", headers)
    (folder / "unused.c").write_text("".join(f"__attribute__((weak)) int {n}(void) {{ return 3; }}\n" for n in names))
    subprocess.run(["cc", "-shared", "-fPIC", source, "unused.c", "-lm", "-o", "m"], cwd=folder, check=True)
    return folder / "m"


@pytest.fixture
def pack(library, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def fmu(version=3, **parts):
        usual = {
            "abilities": VARIES,
            "of_type": "",
            "of_u": "",
            "gains": "1 1 1",
            "n": '<Dimension valueReference="1"/>',
        }
        text = (FMI3 if version == 3 else FMI2).format(**usual | parts)
        with zipfile.ZipFile("m.fmu", "w") as archive:
            archive.writestr("modelDescription.xml", f"{text}</ModelVariables><ModelStructure/></fmiModelDescription>")
            platform = fmpy.platform_tuple if version == 3 else fmpy.platform
            archive.write(library, f"binaries/{platform}/m{fmpy.sharedLibraryExtension}")
        return "m.fmu"

    return fmu


@pytest.fixture
def run(capfd):
    def command(*words, **settings):
        sets = [f"--set={name}={value}" for name, value in settings.items()]
        status = main(["fmu", *map(str, words), *sets, "--steps", "5", "--no-baseline", "--json"])
        out, err = capfd.readouterr()
        assert "Traceback" not in err
        return None if status else json.loads(out), err

    return command


@pytest.mark.parametrize(("dt", "mend"), [(0.0019, "such as 0.001 or 0.002\n"), (0.0004, "such as 0.001\n")])
def test_a_step_that_is_no_multiple_of_the_declared_one_is_refused(run, pack, dt, mend):
    result, said = run(pack(abilities='fixedInternalStepSize="1e-3"'), "--dt", dt)
    assert result is None
    assert "fixed steps of 0.001 s" in said
    assert said.endswith(mend)


def test_a_default_step_that_is_no_multiple_is_raised_to_one(run, pack):
    result, said = run(pack(abilities='fixedInternalStepSize="0.003"'), solver_step=0.003)
    assert result["B"] == pytest.approx(0.012 * np.eye(3))
    assert "0.012 s is used" in said


@pytest.mark.parametrize(("version", "dt"), [(2, 0.0019), (3, 0.0004)])
def test_a_solver_step_that_is_not_declared_shows_in_the_fmus_time(run, pack, version, dt):
    result, said = run(pack(version, abilities=""), "--dt", dt, solver_step=0.001)
    assert result is None
    assert f"asked to step by {dt} s, it advanced by 0.001 s" in said
    assert "no multiple of its default of 0.01 s" in said
    assert "--states" not in said


@pytest.mark.parametrize(("version", "quirk"), [(3, RETURNS_EARLY), (3, NO_TIME), (2, NO_TIME)])
def test_early_returns_and_a_hidden_time_do_no_harm(run, pack, version, quirk):
    result, said = run(pack(version), quirk=quirk)
    assert (result["B"][0][0], said) == (pytest.approx(0.01), "")


def test_a_slip_of_the_solver_is_only_noted_but_a_halt_is_an_error(run, pack):
    Path("loop.json").write_text('{"plant": {"A": 1, "B": 0.01}}')
    result, said = run(pack(2), "loop.json", quirk=SLIPS)
    assert result["steps"] == 5
    assert "slipped at 2 step(s), first at time 0.02: asked to step by 0.01 s, it advanced by 0 s" in said
    result, said = run(pack(2), "loop.json", quirk=HALTS)
    assert result is None
    assert "(step 3): asked to step by 0.01 s, it advanced by 0 s" in said


def test_a_second_ctrl_c_leaves_no_worker_behind(pack, monkeypatch):
    def interrupt(process, timeout):
        workers.append(process)
        raise KeyboardInterrupt

    workers = []
    monkeypatch.setattr(subprocess.Popen, "communicate", interrupt)
    assert main(["fmu", pack(2), "--steps", "1", "--no-baseline"]) == 130
    assert [worker.wait(60) for worker in workers] == [-signal.SIGKILL]


def test_an_fmu_that_only_returns_early_is_given_up(run, pack):
    assert "returned early 1000 times in one step" in run(pack(), quirk=STUCK)[1]


@pytest.mark.parametrize("version", [2, 3])
def test_the_time_at_which_an_fmu_ends_is_its_own(run, pack, version):
    assert "ended the simulation at time 0.025\n" in run(pack(version), quirk=ENDS_MIDWAY)[1]


def test_limits_come_from_the_variable_and_its_type(run, pack):
    fmu = pack(2, of_type='min="-0.5" max="9"', of_u='max="0.25"')
    result, said = run(fmu, "--output", "run.csv", y=100, most=0.5)
    assert (result["u_min"], result["u_max"]) == ([-0.5], [0.25])
    assert "the FMU declares: u from -0.5 to 0.25" in said
    assert np.loadtxt("run.csv", delimiter=",", skiprows=1)[:, 2].tolist() == [-0.5] * 5


def test_the_narrower_of_two_limits_holds_and_a_disturbance_is_clipped(run, pack):
    fmu = pack(of_type='min="-0.5"', of_u='max="1.7976931348623157E+308"')
    Path("loop.json").write_text('{"plant": {"u_min": [-2, -0.1]}}')
    np.savetxt("push.csv", [0, -3, -3, 0, 0])
    result, said = run(fmu, "loop.json", "--disturbance-inputs", "u[3]", "--disturbance", "push.csv", "--states",
                       "y[1],y[2]", most=0.5)  # fmt: skip
    assert (result["u_min"], result["u_max"]) == ([-0.5, -0.1], [None, None])
    assert "narrowed to keep u[1] at least -0.5\n" in said
    assert "2 row(s) of --disturbance are clipped" in said


@pytest.mark.parametrize(
    ("settings", "gains"), [({"gain": "2,3", "n": 2}, [2, 3]), ({"n": 4, "gain[4]": 5}, [1, 1, 1, 5])]
)
def test_a_structural_parameter_resizes_the_arrays(run, pack, settings, gains):
    result, said = run(pack(), **settings)
    assert (result["B"], said) == (pytest.approx(0.01 * np.diag(gains)), "")


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"n": 9}, "it is from 1 to 8, and 9 is not"),
        ({"n": -1}, "not a value of the type UInt64"),
        ({"n": 2, "gain": "1,2,3"}, "give 2 value(s)"),
        ({"n": 2, "gain[1]": 1}, "give all its elements with --set gain"),
        ({"label": "b"}, "it is a String"),
        ({"time": 1}, "calculated by the FMU"),
    ],
)
def test_settings_that_the_fmu_cannot_take(run, pack, settings, cause):
    result, said = run(pack(gains="1 2 3"), **settings)
    assert result is None
    assert cause in said


def test_what_is_printed_on_import_spoils_neither_the_pipe_nor_the_output(run, pack, tmp_path, monkeypatch):
    (tmp_path / "sitecustomize.py").write_text(
        "import os, sys\n"
        "if '-m' in sys.orig_argv: os.write(1, b'started \\xff')\n"
        "sys.addaudithook(lambda event, about: event == 'import' and about[0] == 'fmpy.fmi2'"
        " and print('no logger', flush=True))\n"
    )
    monkeypatch.setenv("PYTHONPATH", os.pathsep.join([str(tmp_path), *sys.path]))
    result, said = run(pack())
    assert result["B"] == pytest.approx(0.01 * np.eye(3))
    assert "started" in said
    assert "no logger" in said
    done = subprocess.run([sys.executable, "-c", "import controller_service.tools.fmu.model"], capture_output=True)
    assert (done.stdout, done.stderr.strip()) == (b"", b"no logger")
