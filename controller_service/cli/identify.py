"""Fit a plant and an operating point to a logged run, and write them as a config.

A row of the log holds a state and the command that answered it, from which A, B and the
input delay are fitted. With --outputs it holds measured outputs, and a state-space model
of an order that suits the log is fitted. The first 70% of the log is fitted, and the rest
is held out to judge the fit. An angle or a counter that wraps is unwrapped first.
"""

import argparse
import math
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from controller_service.cli.options import add_json, add_missing, comma_separated, positive_number, whole_number
from controller_service.cli.output import note, print_json, print_table, warn
from controller_service.errors import InputError

if TYPE_CHECKING:
    from controller_service.tools.identify.unwrapping import Unwrapped

EXAMPLES = """
controller-service identify run.csv --states position,velocity --inputs force --dt 0.01
controller-service identify run.mat --states xout --inputs u --delay 1 --output plant.toml
controller-service identify run.csv --outputs level,temperature --inputs valve,heater
"""

_ALIGNMENTS = {
    "after": "A row's input came after its reading, and answered it.",
    "before": "A row's input came before its reading, so the model's u_t is the input in row t + 1.",
}


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("log", type=Path, metavar="LOG", help="the run: a text table, .mat, .npz or .npy")
    for option, letter in (("states", "x"), ("inputs", "u")):
        about = f"the {option}: columns by name or by number from 1, or one array (default: {letter}, {letter}1...)"
        parser.add_argument(f"--{option}", type=comma_separated, metavar="A,B", help=about)
    outputs = "the measured outputs, chosen likewise, for a log that lacks the state"
    parser.add_argument("--outputs", type=comma_separated, metavar="A,B", help=outputs)
    alignment = "with --outputs, whether a row's input came after its reading or before it (default: the best fit)"
    parser.add_argument("--alignment", choices=tuple(_ALIGNMENTS), help=alignment)
    parser.add_argument("--variable", metavar="NAME", help="the array or struct that holds those columns")
    add_missing(parser, "rows with a missing value: stop, or with skip or fill alike, break the log there")
    parser.add_argument("--delay", type=whole_number, metavar="STEPS", help="the input delay (default: the best fit)")
    wrap = "a signal's period, such as 2pi, 360 or 4096, or 0 if it does not wrap (default: found from the log)"
    parser.add_argument("--wrap", type=_period, action="append", default=[], metavar="NAME=PERIOD", help=wrap)
    parser.add_argument("--dt", type=positive_number, metavar="SECONDS", help="the sample time, for the config")
    output = "the config to write: .toml, .json or .yaml (default: the log's name with .toml, in this folder)"
    parser.add_argument("--output", "-o", type=Path, metavar="FILE", help=output)
    parser.add_argument("--force", action="store_true", help="replace that file if it exists")
    add_json(parser)


def run(args: argparse.Namespace) -> None:
    from controller_service.files.documents import FORMATS
    from controller_service.files.writing import check_writable
    from controller_service.tools.identify.logs import read_log, sample_time_warnings
    from controller_service.tools.identify.unwrapping import unwrap_log

    if args.outputs and args.states:
        raise InputError("give --states if the log holds the whole state, or else --outputs, but not both")
    if args.alignment and not args.outputs:
        raise InputError("--alignment is for --outputs; with states, a row must hold the command that answered it")
    output = args.output or Path(f"{args.log.stem}.toml")
    check_writable(output, tuple(FORMATS))
    if output.exists() and not args.force:
        raise InputError(f"{output} exists; name another file with --output, or replace it with --force")
    kind = "output" if args.outputs else "state"
    log = read_log(args.log, args.outputs or args.states, args.inputs, args.variable, kind, args.missing or "refuse")
    data = unwrap_log(log, dict(args.wrap))
    data = replace(data, warnings=data.warnings + sample_time_warnings(log, args.dt))
    for remark in log.notes + data.notes:
        note(f"{args.log}: {remark}")
    (_from_outputs if args.outputs else _from_states)(args, data, output)


def _period(text: str) -> tuple[str, float]:
    name, _, number = text.rpartition("=")
    try:
        period = 2 * math.pi if number.lower().replace("*", "").replace(" ", "") in ("2pi", "2π") else float(number)
    except ValueError:
        period = math.nan
    if not name.strip() or not 0 <= period < math.inf:
        raise argparse.ArgumentTypeError("write NAME=PERIOD, such as angle=2pi or angle=360, or angle=0 for no wrap")
    return name.strip(), period


def _write(output: Path, config: dict[str, Any], origin: str, doubts: tuple[str, ...]) -> list[str]:
    """Write the config with its warnings, which are also told and returned."""
    from controller_service.control.config import parse_config
    from controller_service.control.design import design
    from controller_service.files.writing import write_config

    warnings = list(doubts)
    try:
        design(parse_config(config))
    except InputError as error:
        warnings.append(f"the service would refuse this config: {error}")
    write_config(output, config, "\n".join([origin, *(f"Warning: {warning}" for warning in warnings)]))
    for warning in warnings:
        warn(warning)
    return warnings


def _from_states(args: argparse.Namespace, data: "Unwrapped", output: Path) -> None:
    from controller_service.tools.identify.fitting import fit_plant
    from controller_service.tools.identify.verdict import FAR_AHEAD, fitted_config, judge

    log = data.log
    fit = fit_plant(log, args.delay)
    verdict = judge(log, fit)
    config = fitted_config(log, fit, args.dt)
    origin = f"Fitted to {args.log.name}. Add the actuators' limits and a cost, and check the operating point."
    warnings = _write(output, config, origin, data.warnings + verdict.warnings)
    steps = {"fitted_steps": len(fit.fitted), "held_out_steps": len(fit.held_out)}
    if args.json:
        fits = {"one_step": verdict.one_step, "ten_steps": verdict.far_ahead, "unchanged": verdict.unchanged}
        quality = {"fit_percent": fits, "B_uncertainty": fit.B_uncertainty, "warnings": warnings}
        print_json(config["plant"] | steps | quality | {"unwrapped": data.periods, "output": str(output)})
        return
    print(f"Fitted {len(fit.fitted)} steps and held out {len(fit.held_out)}. The input delay is {fit.delay} step(s).\n")
    heading = ("state", "operating point", "held-out fit, 1 step", f"{FAR_AHEAD} steps", "x' = x, 1 step")
    states = zip(log.state_names, fit.x_op, verdict.one_step, verdict.far_ahead, verdict.unchanged, strict=True)
    print_table([heading, *((name, f"{at:.6g}", *(f"{p:.1f}%" for p in fits)) for name, at, *fits in states)])
    print()
    inputs = zip(log.input_names, fit.u_op, fit.B_uncertainty, strict=True)
    heading_of_inputs = ("input", "operating point", "uncertainty of B")
    print_table([heading_of_inputs, *((name, f"{at:.6g}", f"{doubt:.1%}") for name, at, doubt in inputs)])
    print()
    print_table([("Wrote", output)])


def _from_outputs(args: argparse.Namespace, data: "Unwrapped", output: Path) -> None:
    from controller_service.tools.identify.outputs.fitting import fit_outputs
    from controller_service.tools.identify.outputs.verdict import can_be_simulated, judge_outputs, output_config
    from controller_service.tools.identify.verdict import FAR_AHEAD

    log = data.log
    fit = fit_outputs(log, args.delay, args.alignment)
    verdict = judge_outputs(log, fit)
    config = output_config(log, fit, args.dt)
    aligned = _ALIGNMENTS[fit.alignment.name]
    origin = f"Fitted to {args.log.name}. Add the actuators' limits, and check the cost and the operating point."
    warnings = _write(output, config, f"{origin}\n{aligned}", data.warnings + verdict.warnings)
    if not can_be_simulated(fit):
        note("the model is unstable or integrates, so it is judged by its predictions and not by a simulation")
    fits = {
        "simulation": verdict.simulation,
        "one_step": verdict.one_step,
        "ten_steps": verdict.far_ahead,
        "unchanged": verdict.unchanged,
    }
    held_out = len(log.x) - fit.cut
    if args.json:
        found = {"order": len(fit.A), "dead_time": fit.dead_time, "alignment": fit.alignment.name}
        steps = {"fitted_steps": fit.fitted_steps, "held_out_steps": held_out}
        quality = {"fit_percent": fits, "response_uncertainty": fit.uncertainty, "warnings": warnings}
        print_json(config["plant"] | found | steps | quality | {"unwrapped": data.periods, "output": str(output)})
        return
    dead_time = f", which includes a dead time of {fit.dead_time} step(s)" if fit.dead_time else ""
    print(f"Fitted {fit.fitted_steps} steps and held out {held_out}. The order is {len(fit.A)}{dead_time}.")
    print(f"{aligned}\n")
    heading = ("output", "operating point", "held-out fit, simulated", "1 step", f"{FAR_AHEAD} steps", "y' = y, 1 step")
    outputs = zip(log.state_names, fit.y_op, *fits.values(), strict=True)
    print_table([heading, *((name, f"{at:.6g}", *map(_percent, row)) for name, at, *row in outputs)])
    print()
    inputs = zip(log.input_names, fit.u_op, fit.uncertainty, strict=True)
    heading_of_inputs = ("input", "operating point", "uncertainty of its effect")
    print_table([heading_of_inputs, *((name, f"{at:.6g}", f"{min(doubt, 1):.1%}") for name, at, doubt in inputs)])
    print()
    print_table([("Wrote", output)])


def _percent(fit: float) -> str:
    return f"{fit:.1f}%" if math.isfinite(fit) else "-"
