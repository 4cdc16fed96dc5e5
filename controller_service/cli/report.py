"""Write one self-contained HTML page: what learning did beside the base alone, and what it left of the margins.

SOURCE is a server's --state-dir, whose journal is read, or a config, which is simulated as by `simulate`.
"""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from controller_service.cli import options, scenario
from controller_service.cli.output import warn

if TYPE_CHECKING:
    from controller_service.tools.report.run import Run

EXAMPLES = """
controller-service report plant.toml --disturbance wind.csv --through-inputs
controller-service report state --loop rig-1 --output rig-1.html
controller-service report state --first 100000 --last 160000
"""

_JOURNAL_OPTIONS = ("loop", "first", "last")


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "config", type=Path, metavar="SOURCE", help="a --state-dir, one run's folder in it, or a config"
    )
    output = "(default: report.html)"
    parser.add_argument("-o", "--output", type=Path, default=Path("report.html"), metavar="FILE", help=output)
    options.add_timing(parser)
    group = parser.add_argument_group("from a journal")
    group.add_argument("--loop", metavar="NAME", help="needed if the folder holds several")
    group.add_argument("--first", type=options.whole_number, metavar="STEP", help="the first step to show")
    group.add_argument("--last", type=options.whole_number, metavar="STEP", help="the last step to show")
    scenario.add_scenario(parser)


def run(args: argparse.Namespace) -> None:
    from controller_service.files.writing import check_writable
    from controller_service.tools.progress import progress

    check_writable(args.output, (".html", ".htm"))
    subject = _journal(args) if args.config.is_dir() else _simulation(args)
    with progress("drawing"):
        from controller_service.tools.report.page import render

        page = render(subject)
    args.output.write_text(page, encoding="utf-8")
    print(f"Wrote {args.output}")


def _journal(args: argparse.Namespace) -> "Run":
    from controller_service.tools.flight.recording import read_recording
    from controller_service.tools.report.run import POLICY_SAMPLES, from_journal

    others = tuple(name for name in vars(args) if name not in ("config", "output", *_JOURNAL_OPTIONS))
    scenario.refuse_options(args, others, "is for a simulation, but SOURCE is a folder")
    recording = read_recording(args.config, args.loop, first=args.first, last=args.last, policies=POLICY_SAMPLES)
    subject = from_journal(recording)
    for warning in subject.warnings:
        warn(warning)
    return subject


def _simulation(args: argparse.Namespace) -> "Run":
    from controller_service.tools.report.run import POLICY_SAMPLES, from_simulation

    if args.config.exists():  # if not, that is the better message
        scenario.refuse_options(args, _JOURNAL_OPTIONS, "is for a journal, but SOURCE is not a folder")
    simulation, disturbance = scenario.run_scenario(args, policies=POLICY_SAMPLES)
    why = scenario.why_no_saving(args, simulation)
    return from_simulation(simulation, args.config.name, disturbance, remote=bool(args.server), no_saving=why)
