"""Measure regret over seeds, horizons, noises and learners, as a study file lists them.

The output folder gets results.csv, summary.json and regret.png. Finished trials are kept there, so running the same
command again resumes an interrupted study, or extends one that was given more seeds, horizons or noises.
"""

import argparse
from contextlib import redirect_stdout
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING

from controller_service import __version__
from controller_service.cli import options
from controller_service.cli.output import note, print_json, print_table

if TYPE_CHECKING:
    from controller_service.tools.study.plan import Study
    from controller_service.tools.study.records import Records
    from controller_service.tools.study.summary import Curve, Exponent

EXAMPLES = """
controller-service study examples/studies/quick.toml
controller-service study examples/studies/convex.toml --output convex --jobs 4
controller-service study examples/studies/convex.toml --scheduler tcp://127.0.0.1:8786
"""


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("study", type=Path, metavar="STUDY", help="the study file: .toml, .json or .yaml")
    parser.add_argument("--output", type=Path, metavar="DIR", help="(default: STUDY's name with -results, here)")
    where = parser.add_mutually_exclusive_group()
    where.add_argument("--jobs", type=options.positive_count, metavar="N", help="local processes (default: all cores)")
    where.add_argument("--scheduler", metavar="ADDRESS", help="run on the Dask cluster of this scheduler")
    options.add_json(parser)


def run(args: argparse.Namespace) -> None:
    from controller_service.tools.study import picture, summary
    from controller_service.tools.study.plan import read_study
    from controller_service.tools.study.records import open_records

    study, folder = read_study(args.study), args.output or Path(f"{args.study.stem}-results")
    for remark in study.notes:
        note(remark)
    with open_records(folder) as records:
        _complete(study, records, args)
        rows = summary.tidy_rows(study, records.results)
        curves = summary.curves(study, rows)
        result = {"version": 1, "seeds": study.file.seeds, "horizons": study.horizons}
        result |= {"assumptions": study.assumptions(), "curves": [asdict(curve) for curve in curves]}
        summary.write_rows(folder / "results.csv", rows)
        with (folder / "summary.json").open("w", encoding="utf-8") as file, redirect_stdout(file):
            print_json(result)
        picture.draw(folder / "regret.png", study.horizons, curves)
    if study.file.seeds < 100:
        note("with fewer than 100 seeds, the 99% quantile is just the largest regret")
    print_json(result) if args.json else _print_tables(study, curves)
    note(f"wrote results.csv, summary.json and regret.png in {folder}")


def _complete(study: "Study", records: "Records", args: argparse.Namespace) -> None:
    from controller_service.tools.progress import progress
    from controller_service.tools.study.trials import run_trial
    from controller_service.tools.study.workers import dask_cluster, local_cores, run_trials

    trials = {trial.key(): trial for trial in study.trials()}
    left = [trial for key, trial in trials.items() if key not in records.results]
    if len(left) < len(trials):
        note(f"{len(trials) - len(left):,} of {len(trials):,} trials were done already")
    older = {records.results[key].release for key in trials if key in records.results} - {__version__}
    if older and any(learner.get("kind", "auto") == "auto" for learner in study.file.learners.values()):
        note(f"some are from release {min(older)}, whose `auto` may differ; for new figures, choose another --output")
    if left and not args.scheduler:
        with progress("compiling, which is slow only the first time"):  # once, rather than in every worker
            records.add(run_trial(left.pop(0)))
    if left:
        with dask_cluster(args.scheduler) if args.scheduler else local_cores(args.jobs) as executor:  # noqa: SIM117
            with progress("running trials", len(left)) as show:
                for done, result in enumerate(run_trials(executor, left), 1):
                    records.add(result)
                    show(done)


def _print_tables(study: "Study", curves: list["Curve"]) -> None:
    assumptions = study.assumptions()
    names = list(next(iter(assumptions.values())))
    verdicts = (
        [name.replace("_", " "), *("yes" if met[name] else "no" for met in assumptions.values())] for name in names
    )
    print_table([["the paper's assumptions", *assumptions], *verdicts])
    print()
    heading = ["noise", "learner", "quantile", *(f"T={T}" for T in study.horizons), "exponent", "over the last 3"]
    rows = (
        [
            c.noise,
            c.learner,
            c.quantile,
            *(f"{value:.3g}" for value in c.regret),
            *map(_shown, (c.exponent, c.late_exponent)),
        ]
        for c in curves
    )
    print_table([heading, *rows])


def _shown(exponent: "Exponent | None") -> str:
    if exponent is None:
        return "-"
    return f"{exponent.value:.2f}" + ("" if exponent.low is None else f" ({exponent.low:.2f}, {exponent.high:.2f})")
