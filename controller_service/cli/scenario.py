"""The options of a simulation, which `simulate` and `report` share."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING, Any

from controller_service.cli import options
from controller_service.cli.output import note, warn
from controller_service.errors import InputError

if TYPE_CHECKING:
    from controller_service.control.design import Design
    from controller_service.tools.runner import Array
    from controller_service.tools.simulation import Simulation

_GENERATED: dict[str, Any] = {"noise": "student-t", "correlation": 0.9, "seed": 0, "steps": 10_000}


def add_scenario(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("a recorded disturbance")
    group.add_argument("--disturbance", type=Path, metavar="FILE", help="a table, .npy, .npz or .mat: a row a step")
    options.add_recording(group)

    group = parser.add_argument_group("a generated disturbance, of unit variance (used if there is no recording)")
    kinds = "gaussian, laplace, student-t, pareto, or alpha-stable, which has no variance (default: student-t)"
    group.add_argument("--noise", metavar="KIND", help=kinds)
    correlation = "between one step and the next; 0 is white (default: 0.9)"
    group.add_argument("--correlation", type=_correlation, metavar="R", help=correlation)
    group.add_argument("--seed", type=options.whole_number, metavar="N", help="(default: 0)")

    group = parser.add_argument_group("how it reaches the plant (default: a signal for each state, which is w itself)")
    route = group.add_mutually_exclusive_group()
    names = options.comma_separated
    route.add_argument("--states", type=names, metavar="A,B", help="onto these states, by name or number from 1")
    route.add_argument("--inputs", type=names, metavar="A,B", help="through these inputs' columns of B")
    route.add_argument("--through-inputs", action="store_true", help="through B, from the first input on")
    group.add_argument("--center", action="store_true", help="subtract each signal's mean")
    group.add_argument("--scale", type=options.finite_number, metavar="FACTOR", help="multiply the signals by this")
    steps = "how many to run (default: all of a recording, or 10000)"
    group.add_argument("--steps", type=options.positive_count, metavar="N", help=steps)

    group = parser.add_argument_group("through a running server (default: in this process)")
    group.add_argument("--server", metavar="ENDPOINT", help="such as tcp://127.0.0.1:5555; a new loop is opened there")
    options.add_client_keys(group)


def run_scenario(args: argparse.Namespace, *, policies: int = 0) -> tuple["Simulation", str]:
    """Simulate as the options say. Also returns the disturbance in words."""
    from controller_service.control.config import parse_config
    from controller_service.control.design import design
    from controller_service.tools.simulation import Server, simulate

    if args.disturbance:
        refuse_options(args, ("noise", "correlation", "seed"), "is for a generated disturbance, not --disturbance")
    else:
        refuse_options(args, ("columns", "variable"), "chooses from a recording, and --disturbance names none")
    if not args.server:
        refuse_options(args, ("server_key", "client_key"), "is for a server, and --server names none")
    loop_design = design(parse_config(options.load_config(args)))
    w, description = _disturbance(args, loop_design)
    server = Server(args.server, args.server_key, args.client_key) if args.server else None
    simulation = simulate(loop_design, w, server, policies=policies)
    for warning in simulation.warnings:
        warn(warning)
    return simulation, description


def refuse_options(args: argparse.Namespace, names: tuple[str, ...], reason: str) -> None:
    """An option that would have no effect is a mistake."""
    for name in names:
        if getattr(args, name) is not None and getattr(args, name) is not False:
            raise InputError(f"--{name.replace('_', '-')} {reason}; leave it out")


def _disturbance(args: argparse.Namespace, design: "Design") -> tuple["Array", str]:
    import numpy as np

    from controller_service.files.source import listed
    from controller_service.tools.description import signal_names
    from controller_service.tools.disturbances import generate, positions

    through_inputs = bool(args.inputs or args.through_inputs)
    names = signal_names(design)[through_inputs]
    words, option = (args.inputs, "--inputs") if through_inputs else (args.states, "--states")
    places = positions(words, names, option) if words else None
    if args.disturbance:
        signals, places, source = _recorded(args, names, places)
    else:
        given = _GENERATED | {key: getattr(args, key) for key in _GENERATED if getattr(args, key) is not None}
        places = places or list(range(len(names)))
        signals = generate(signals=len(places), **given)
        source = "generated {noise} noise with correlation {correlation:g} and seed {seed}".format(**given)
    if args.center:
        signals, source = signals - signals.mean(axis=0), f"{source}, less its mean"
    with np.errstate(over="ignore", invalid="ignore"):
        if args.scale is not None:
            signals, source = signals * args.scale, f"{source}, times {args.scale:g}"
        w = signals @ (design.B if through_inputs else np.eye(design.n_x))[:, places].T
    if not np.isfinite(w).all():
        raise InputError("the disturbance overflows; make --scale smaller")
    return w, f"{source}, {'through' if through_inputs else 'onto'} {listed((names[i] for i in places), 6)}"


def _recorded(args: argparse.Namespace, names: list[str], places: list[int] | None) -> tuple["Array", list[int], str]:
    from controller_service.files.source import listed, mistake
    from controller_service.tools.disturbances import named_alike

    recording = options.load_recording(args.disturbance, args)
    rows, count = recording.values.shape
    has = f"has {count} column(s) ({listed(recording.names)})"
    if places is None and not args.columns and (places := named_alike(recording.names, names)):
        if places != list(range(len(names))):
            note(f"{args.disturbance}: the columns were matched by name to those of the plant")
    elif places is not None:
        if len(places) != count:
            raise mistake(args.disturbance, f"{has} for {len(places)} place(s); choose as many with --columns")
    elif count == len(names) or (args.through_inputs and count < len(names)):
        places = list(range(count))
    elif args.through_inputs:
        raise mistake(args.disturbance, f"{has}, but the plant has {len(names)} input(s); choose with --columns")
    else:
        mend = "say where they act with --states, --inputs or --through-inputs, or choose among them with --columns"
        raise mistake(args.disturbance, f"{has}, but the plant has {len(names)} state(s); {mend}")
    if args.steps and args.steps > rows:
        raise mistake(args.disturbance, f"has {rows} rows, fewer than --steps {args.steps}; lower it, or leave it out")
    return recording.values[: args.steps], places, f"{args.disturbance.name} ({listed(recording.names, 6)})"


def _correlation(text: str) -> float:
    if not -1 < (value := options.finite_number(text)) < 1:
        raise argparse.ArgumentTypeError("it must lie between -1 and 1")
    return value
