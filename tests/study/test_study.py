import csv
import json
import signal
import subprocess
import sys
from contextlib import ExitStack, contextmanager

import numpy as np
import pytest
from scipy import stats

from controller_service import Controller
from controller_service.cli.main import main
from controller_service.tools.disturbances import generate
from controller_service.tools.study.summary import fit_exponent
from tests.control.worlds import costs, drive
from tests.servers import PATIENCE_S, eventually

PLANT = {"plant": {"A": [[0.6, 0.3], [0, 0.4]], "B": [[0], [1]]}, "K": [0, 0]}
STUDY = {
    "config": PLANT,
    "seeds": 12,
    "horizons": [50, 400, 2000],
    "noises": {
        "white": {"kind": "gaussian"},
        "wild": {"kind": "alpha-stable", "correlation": 0.5},
        "tones": {"kind": "sinusoids", "frequencies": [0.3], "through_inputs": True},
        "logged": {"kind": "recording", "file": "log.csv", "center": True},
    },
    "learners": {"paper": {"kind": "paper"}, "auto": {"kind": "auto"}},
}
FEW = 4  # seeds, where a study is run again
TRIALS = FEW * 3 * 4
# Each process is killed from within, so that it dies part of the way however quickly it runs.
MORTAL_STUDY = """
import signal, sys
from controller_service.cli.main import main
from controller_service.tools.study.records import Records
def add_and_die(records, result, add=Records.add):
    add(records, result)
    if len(records.results) == 11:
        signal.raise_signal(signal.SIGKILL)
Records.add = add_and_die
main(sys.argv[1:])
"""
MORTAL_WORKER = """
import signal
from controller_service.tools.study import trials
def solve_and_die(problem, solve=trials.best_linear_gain, solved=[]):
    solved.append(problem)
    return solve(problem) if len(solved) < 7 else signal.raise_signal(signal.SIGKILL)
trials.best_linear_gain = solve_and_die
"""


def write(folder, **changes):
    np.savetxt(folder / "log.csv", np.random.default_rng(0).normal(size=(2500, 2)), delimiter=",")
    (folder / "study.json").write_text(json.dumps(STUDY | changes))
    return ["study", str(folder / "study.json"), "--output", str(folder / "out")]


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    assert main([*write(folder), "--jobs", "2"]) == 0
    return folder / "out"


@contextmanager
def process(*words):
    with subprocess.Popen([sys.executable, "-m", *words], stderr=subprocess.DEVNULL) as started:
        try:
            yield started
        finally:
            started.kill()


def trials_done(folder):
    path = folder / "out" / "trials.jsonl"
    return path.read_bytes().count(b"\n") if path.exists() else 0


def assert_same_results(folder, finished):
    ours, theirs = ((each / "results.csv").read_text().splitlines() for each in (folder / "out", finished))
    assert list(csv.DictReader(ours)) == [row for row in csv.DictReader(theirs) if int(row["seed"]) < FEW]


def test_the_results_are_those_of_the_controller_and_the_summary_is_theirs(finished):
    rows = list(csv.DictReader((finished / "results.csv").read_text().splitlines()))
    assert len(rows) == 2 * 12 * 3 * 4
    chosen = [row for row in rows if (row["noise"], row["learner"], row["horizon"]) == ("white", "paper", "400")]
    config = PLANT | {"learner": {"kind": "paper", "horizon": 400}}
    run = drive(config, np.random.default_rng(7).standard_normal((400, 2)), Controller(config).step)
    assert float(chosen[7]["cost"]) == pytest.approx(costs(run).sum())

    summary, regrets = json.loads((finished / "summary.json").read_text()), sorted(float(r["regret"]) for r in chosen)
    assert [curve["regret"][1] for curve in summary["curves"][:3]] == [regrets[5], regrets[10], regrets[11]]
    verdicts = {name: (met["theorem_1"], met["theorem_2"]) for name, met in summary["assumptions"].items()}
    assert verdicts == {"white": (True, True), "wild": (False, False), "tones": (True, False), "logged": (True, False)}
    assert (finished / "regret.png").stat().st_size > 10_000


def test_a_killed_study_resumes_with_nothing_lost(tmp_path, finished, capsys):
    words = write(tmp_path, seeds=FEW)
    assert subprocess.run([sys.executable, "-c", MORTAL_STUDY, *words, "--jobs", "1"]).returncode == -signal.SIGKILL
    assert trials_done(tmp_path) == 11
    with (tmp_path / "out" / "trials.jsonl").open("a") as file:
        file.write('{"version": 1, "key": "torn')
    assert main([*words, "--jobs", "1"]) == 0
    assert f"11 of {TRIALS} trials were done already" in capsys.readouterr().err
    assert trials_done(tmp_path) == TRIALS + 1
    assert_same_results(tmp_path, finished)


def test_a_cluster_that_loses_a_worker_gives_the_same_results(tmp_path, finished):
    contact, quiet = tmp_path / "scheduler.json", ("--host", "127.0.0.1", "--no-dashboard")
    with ExitStack() as stack:
        places = ("--port", "0", "--dashboard-address", "127.0.0.1:0", "--scheduler-file", contact)
        stack.enter_context(process("distributed.cli.dask_scheduler", *quiet, *places))
        eventually(lambda: contact.exists() and contact.read_text().rstrip().endswith("}"))
        address = json.loads(contact.read_text())["address"]
        alone = ("--no-nanny", "--nthreads", "1", "--dashboard-address", "127.0.0.1:0", "--local-directory", tmp_path)
        (mortal := tmp_path / "mortal.py").write_text(MORTAL_WORKER)
        worker = ("distributed.cli.dask_worker", address, *quiet, *alone)
        doomed = stack.enter_context(process(*worker, "--preload", mortal))
        study = stack.enter_context(process("controller_service", *write(tmp_path, seeds=FEW), "--scheduler", address))
        assert doomed.wait(5 * PATIENCE_S) == -signal.SIGKILL
        assert trials_done(tmp_path) < TRIALS
        stack.enter_context(process(*worker))
        assert study.wait(300) == 0
    assert_same_results(tmp_path, finished)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"seed": 3}, "did you mean 'seeds'"),
        ({"horizons": [2]}, "horizons[0]"),
        ({"horizons": [10**12]}, "too much memory"),
        ({"horizons": [3000]}, "fewer than the horizon"),
        ({"noises": {"a": {"kind": "gauss"}}}, "did you mean 'gaussian'"),
        ({"noises": {"a": {"kind": "alpha-stable", "tail": 3}}}, "noises.a.tail"),
        ({"noises": {"=1+1": {"kind": "gaussian"}}}, "letters, digits"),
        ({"noises": {"a": {"kind": "recording", "file": "none.csv"}}}, "none.csv"),
        ({"noises": {"a": {"kind": "recording", "file": "log.csv", "through_inputs": True}}}, "2 column(s)"),
        ({"learners": {"a": {"kind": "paper", "gamma": 0.9}}}, "learners.a"),
        ({"config": {"plant": {"A": 2, "B": 0}}}, "cannot be stabilised"),
    ],
)
def test_a_bad_study_is_refused_before_any_work(tmp_path, capsys, changes, words):
    assert main(write(tmp_path, **changes)) == 1
    assert words in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("kind", "tail", "law"),
    [
        ("laplace", None, stats.laplace(scale=0.5**0.5)),
        ("student-t", 5, stats.t(5, scale=1 / stats.t(5).std())),
        ("pareto", 3, None),
        ("alpha-stable", 1, stats.cauchy()),
    ],
)
def test_a_noise_has_its_law(kind, tail, law):
    draws = generate(kind, 5000, 1, correlation=0, seed=0, tail=tail)[:, 0]
    assert abs((draws > 0).mean() - 0.5) < 0.03
    if law is None:
        draws, law = abs(draws), stats.lomax(3, scale=stats.lomax(3).moment(2) ** -0.5)
    assert stats.kstest(draws, law.cdf).pvalue > 0.01


def test_an_exponent_is_the_slope_and_its_interval_that_of_the_resamples():
    horizons, slopes = np.array([10.0, 100, 1000]), np.linspace(0.4, 0.6, 201)
    found = fit_exponent(horizons, 3 * horizons**0.5, horizons[:, None] ** slopes)
    assert (found.value, found.low, found.high) == pytest.approx((0.5, 0.405, 0.595))
    assert fit_exponent(horizons, np.array([1.0, -1, 1]), None) is None
