"""Rerun the journals in a state folder, and verify that every input comes out as it was sent.

The exit status is 1 if an input or a status differs, or a journal is damaged. With --config, run that config under
the recorded disturbances instead, and compare the costs. A server may be using the folder meanwhile.
"""

import argparse
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING

from controller_service.cli import options
from controller_service.cli.output import note, print_json, print_table, warn
from controller_service.errors import InputError

if TYPE_CHECKING:
    from controller_service.tools.flight.replay import Verdict

EXAMPLES = """
controller-service replay state
controller-service replay state --loop rig-1 --tolerance 1e-9
controller-service replay state --loop rig-1 --config other.toml
"""


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", type=Path, metavar="DIR", help="a --state-dir, or one run's folder in it")
    parser.add_argument("--loop", metavar="NAME", help="only this loop")
    choice = parser.add_mutually_exclusive_group()
    tolerance = "accept inputs that differ by this fraction, as from another CPU or release (default: bit for bit)"
    choice.add_argument("--tolerance", type=options.positive_number, default=0.0, metavar="X", help=tolerance)
    config = "a config to try; one with no plant replaces only the keys that it has"
    choice.add_argument("--config", type=Path, metavar="CONFIG", help=config)
    options.add_timing(parser)
    options.add_json(parser)


def run(args: argparse.Namespace) -> int:
    from controller_service.tools.flight.recording import read_recording
    from controller_service.tools.flight.trial import try_config
    from controller_service.tools.simulation import cost_ratio

    config = options.load_optional_config(args)
    if config is None:
        return _verify(args)
    trial = try_config(read_recording(args.folder, args.loop, policies=0), config)
    for remark in trial.notes:
        note(remark)
    if args.json:
        print_json(asdict(trial))
        return 0
    costs = {"as recorded": trial.recorded_cost, str(args.config): trial.cost, trial.baseline: trial.lqr_cost}
    rows = [
        (label, f"{cost:.6g}", f"{ratio:.3f}" if (ratio := cost_ratio(cost, trial.recorded_cost)) else "")
        for label, cost in costs.items()
        if cost is not None
    ]
    print_table([(f"{trial.steps} steps", "cost", "over recorded"), *rows])
    return 0


def _verify(args: argparse.Namespace) -> int:
    from controller_service.tools.flight.replay import verify
    from controller_service.tools.flight.runs import find_runs

    verdicts = [verify(found) for found in find_runs(args.folder, args.loop)]
    for verdict in verdicts:
        for description in verdict.damage:
            warn(f"{verdict.run}: {description}")
    passed = all(verdict.passes(args.tolerance) for verdict in verdicts)
    if passed and not any(verdict.steps for verdict in verdicts):
        raise InputError(f"{args.folder} holds no steps, so there is nothing to verify")
    if args.json:
        print_json({"verified": passed, "runs": [asdict(verdict) for verdict in verdicts]})
    else:
        print_table([("run", "loop", "steps", "result"), *map(_row, verdicts)])
    if not args.tolerance and any(verdict.different_inputs for verdict in verdicts):
        note("another CPU or release may round differently; --tolerance accepts small differences")
    return 0 if passed else 1


def _row(verdict: "Verdict") -> tuple[str, ...]:
    findings = []
    if verdict.different_inputs:
        findings.append(f"{verdict.different_inputs} inputs differ, by up to {verdict.largest_difference:.1e}")
    if verdict.different_statuses:
        findings.append(f"{verdict.different_statuses} statuses differ")
    if findings:
        findings.append(f"the first at step {verdict.first_difference}")
    elif verdict.steps:
        findings.append("identical")
    if verdict.other_release is not None:
        findings.append(f"another release, {verdict.other_release}, wrote {verdict.other_release_steps} of the steps")
    if verdict.damage:
        findings.append("the journal is damaged")
    steps = f"{verdict.steps} ({verdict.first_step} to {verdict.last_step})" if verdict.steps else "0"
    return verdict.run, verdict.loop or "?", steps, "; ".join(findings)
