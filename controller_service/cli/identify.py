"""Fit A and B, the input delay and an operating point to a logged run, and write them as a config.

A row of the log holds a state and the command that answered it. The first 70% of the
log is fitted, and the rest is held out to judge the fit.
"""

import argparse
from pathlib import Path

from controller_service.cli.options import add_json, comma_separated, positive_number, whole_number
from controller_service.cli.output import note, print_json, print_table, warn
from controller_service.errors import InputError

EXAMPLES = """
controller-service identify run.csv --states position,velocity --inputs force --dt 0.01
controller-service identify run.mat --states xout --inputs u --delay 1 --output plant.toml
"""


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("log", type=Path, metavar="LOG", help="the run: a text table, .mat, .npz or .npy")
    for option, letter in (("states", "x"), ("inputs", "u")):
        about = f"the {option}: columns by name or by number from 1, or one array (default: {letter}, {letter}1...)"
        parser.add_argument(f"--{option}", type=comma_separated, metavar="A,B", help=about)
    parser.add_argument("--variable", metavar="NAME", help="the array or struct that holds those columns")
    parser.add_argument("--delay", type=whole_number, metavar="STEPS", help="the input delay (default: the best fit)")
    parser.add_argument("--dt", type=positive_number, metavar="SECONDS", help="the sample time, for the config")
    output = "the config to write: .toml, .json or .yaml (default: the log's name with .toml, in this folder)"
    parser.add_argument("--output", "-o", type=Path, metavar="FILE", help=output)
    parser.add_argument("--force", action="store_true", help="replace that file if it exists")
    add_json(parser)


def run(args: argparse.Namespace) -> None:
    from controller_service.control.config import parse_config
    from controller_service.control.design import design
    from controller_service.files.documents import FORMATS
    from controller_service.files.writing import check_writable, write_config
    from controller_service.tools.identify.fitting import fit_plant
    from controller_service.tools.identify.logs import read_log
    from controller_service.tools.identify.verdict import FAR_AHEAD, fitted_config, judge

    output = args.output or Path(f"{args.log.stem}.toml")
    check_writable(output, tuple(FORMATS))
    if output.exists() and not args.force:
        raise InputError(f"{output} exists; name another file with --output, or replace it with --force")
    log = read_log(args.log, args.states, args.inputs, args.variable)
    for remark in log.notes:
        note(f"{args.log}: {remark}")
    fit = fit_plant(log, args.delay)
    verdict = judge(log, fit)
    config = fitted_config(log, fit, args.dt)
    warnings = list(verdict.warnings)
    try:
        design(parse_config(config))
    except InputError as error:
        warnings.append(f"the service would refuse this config: {error}")
    origin = f"Fitted to {args.log.name}. Add the actuators' limits and a cost, and check the operating point."
    write_config(output, config, "\n".join([origin, *(f"Warning: {warning}" for warning in warnings)]))

    for warning in warnings:
        warn(warning)
    steps = {"fitted_steps": len(fit.fitted), "held_out_steps": len(fit.held_out)}
    if args.json:
        fits = {"one_step": verdict.one_step, "ten_steps": verdict.far_ahead, "unchanged": verdict.unchanged}
        quality = {"fit_percent": fits, "B_uncertainty": fit.B_uncertainty, "warnings": warnings}
        print_json(config["plant"] | steps | quality | {"output": str(output)})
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
