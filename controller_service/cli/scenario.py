"""The options of a simulation, which `simulate` and `report` share."""

import argparse
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from controller_service.cli import options
from controller_service.cli.output import note, warn
from controller_service.errors import InputError
from controller_service.service.system.processes import join_words

if TYPE_CHECKING:
    from controller_service.control.config import LoopConfig
    from controller_service.control.design import Design
    from controller_service.tools.runner import Array
    from controller_service.tools.simulation import Scenario, Simulation

_GENERATED: dict[str, Any] = {"noise": "student-t", "correlation": 0.9, "seed": 0, "steps": 10_000}
_REPEATED = (  # in a command that is suggested
    *("time", "dt", "measures", "states", "inputs", "outputs", "through_inputs", "noise", "correlation", "seed"),
    *("center", "scale", "steps", "sensor_noise", "hide_model", "excitation", "server", "server_key", "client_key"),
)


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

    group = parser.add_argument_group("how it reaches the plant (default: onto each state, or with outputs through B)")
    route = group.add_mutually_exclusive_group()
    names = options.comma_separated
    route.add_argument("--states", type=names, metavar="A,B", help="onto these states, by name or number from 1")
    route.add_argument("--inputs", type=names, metavar="A,B", help="through these inputs' columns of B")
    route.add_argument("--outputs", type=names, metavar="A,B", help="onto these outputs, where the cost feels it")
    route.add_argument("--through-inputs", action="store_true", help="through B, from the first input on")
    group.add_argument("--center", action="store_true", help="subtract each signal's mean")
    group.add_argument("--scale", type=options.finite_number, metavar="FACTOR", help="multiply the signals by this")
    steps = "how many to run (default: all of a recording, or 10000)"
    group.add_argument("--steps", type=options.positive_count, metavar="N", help=steps)

    group = parser.add_argument_group("the sensors")
    sensors = "the standard deviation of white noise on every reading, or on each (default: from noise.V, or 0)"
    group.add_argument("--sensor-noise", type=_deviations, metavar="SIGMA,...", help=sensors)

    group = parser.add_argument_group("a rehearsal of learning with no model")
    hide = "simulate the model, but give the controller only its sizes, its limits and the base"
    group.add_argument("--hide-model", action="store_true", help=hide)
    excitation = "the largest test signal, for every input or for each (default: learner.excitation)"
    group.add_argument("--excitation", type=_sizes, metavar="SIZE,...", help=excitation)

    group = parser.add_argument_group("through a running server (default: in this process)")
    group.add_argument("--server", metavar="ENDPOINT", help="such as tcp://127.0.0.1:5555; a new loop is opened there")
    options.add_client_keys(group)


def run_scenario(args: argparse.Namespace, *, policies: int = 0) -> tuple["Simulation", str]:
    """Simulate as the options say. Also returns the disturbance in words."""
    from controller_service.control.design import design
    from controller_service.tools.simulation import Server, simulate

    if args.disturbance:
        refuse_options(args, ("noise", "correlation"), "is for a generated disturbance, not --disturbance")
    else:
        refuse_options(args, ("columns", "variable"), "chooses from a recording, and --disturbance names none")
        refuse_options(args, ("missing",), "is for a recording, and --disturbance names none")
    if not args.server:
        refuse_options(args, ("server_key", "client_key"), "is for a server, and --server names none")
    loop_design = design(_config(args))
    if getattr(args, "regret", False):
        _check_regret(args, loop_design)
    scenario, description = _with_sensor_noise(args, loop_design, *_disturbance(args, loop_design))
    server = Server(args.server, args.server_key, args.client_key) if args.server else None
    simulation = simulate(loop_design, scenario, server, policies=policies, hide_model=args.hide_model)
    for warning in simulation.warnings:
        warn(warning)
    return simulation, description


def why_no_saving(args: argparse.Namespace, simulation: "Simulation") -> dict[str, str | None] | None:
    """The `reason`, and a command to `try` if there is one. None if the loop did save."""
    from controller_service.tools.no_saving import explain, saved_nothing

    if not saved_nothing(simulation):
        return None
    correlation = _GENERATED["correlation"] if args.correlation is None else args.correlation
    finding = explain(simulation, None if args.disturbance else correlation, _size_in_words(args, simulation.design))
    changed = argparse.Namespace(**vars(args) | dict(finding.options))
    is_new = _command(changed) != _command(args)
    return {"reason": finding.reason, "try": _command(changed) if is_new else None}


def _size_in_words(args: argparse.Namespace, design: "Design") -> str:
    noun = "input" if _is_through_inputs(args, design) else "output" if args.outputs else "state"
    which = f"each {noun}" + " listed" * bool(args.inputs or args.outputs or args.states)
    where = f"added to {which} at every step, in that {noun}'s own units"
    if args.disturbance:
        return f"the recording, added to the {noun}s at every step, in their own units; --scale changes its size"
    size = "scale" if args.noise == "alpha-stable" else "rms"
    return f"noise of {size} {1 if args.scale is None else abs(args.scale):g}, {where}"


def _command(args: argparse.Namespace) -> str:
    """The same simulation, as a line for a shell."""
    words = ["controller-service", "simulate", str(args.config)]
    for name in _REPEATED:
        value, flag = getattr(args, name), f"--{name.replace('_', '-')}"
        if value is True:
            words.append(flag)
        elif value is not None and value is not False:
            text = ",".join(str(each).removesuffix(".0") for each in (value if isinstance(value, list) else [value]))
            words += [f"{flag}={text}"] if text.startswith("-") else [flag, text]
    return join_words(words)


def _is_through_inputs(args: argparse.Namespace, design: "Design") -> bool:
    """That is the default for a model with outputs, whose states often mean nothing by themselves."""
    by_default = design.config.plant.n_outputs and not (args.states or args.outputs)
    return bool(args.inputs or args.through_inputs or by_default)


def _config(args: argparse.Namespace) -> "LoopConfig":
    from controller_service.control.config import parse_config
    from controller_service.tools.runner import require_model

    raw = options.load_config(args)
    learner = raw.get("learner") or {}
    if (args.hide_model or args.excitation) and isinstance(learner, dict):
        if learner.get("kind", "auto") != "auto":
            raise InputError('learner.kind: only "auto" can identify a plant; use it, or leave the model in view')
        if args.excitation:
            raw = raw | {"learner": learner | {"excitation": args.excitation}}
    config = parse_config(raw)
    require_model(config, "simulate")
    if args.hide_model and not config.identifies:
        raise InputError("--hide-model needs the largest test signal allowed; give --excitation, or learner.excitation")
    return config


def refuse_options(args: argparse.Namespace, names: tuple[str, ...], reason: str) -> None:
    """An option that would have no effect is a mistake."""
    for name in names:
        if getattr(args, name) is not None and getattr(args, name) is not False:
            raise InputError(f"--{name.replace('_', '-')} {reason}; leave it out")


def _check_regret(args: argparse.Namespace, design: "Design") -> None:
    refuse_options(args, ("hide_model",), "puts the loop under a base, and --regret needs a static gain K")
    if not design.config.is_plain:
        has = "outputs" if design.config.plant.n_outputs else "a base"
        raise InputError(
            f"--regret needs the whole state under a static gain K, and this config has {has}; "
            "leave it out to compare with the base alone"
        )
    refuse_options(args, ("sensor_noise",), "hides the state, which --regret needs")


def _with_sensor_noise(
    args: argparse.Namespace, design: "Design", scenario: "Scenario", description: str
) -> tuple["Scenario", str]:
    import numpy as np

    from controller_service.tools.description import reading_noun
    from controller_service.tools.disturbances import sensor_noise

    V = design.config.noise.matrices(design.n_x, design.n_y)[1] if design.config.noise else None
    source = "from noise.V"
    if sigmas := args.sensor_noise:
        if len(sigmas) not in (1, design.n_y):
            cause = f"has {len(sigmas)} numbers for {design.n_y} {reading_noun(design)}(s)"
            raise InputError(f"--sensor-noise: {cause}; give one for all, or one for each")
        V, source = np.eye(design.n_y) * np.square(sigmas), f"of {', '.join(f'{sigma:g}' for sigma in sigmas)} rms"
    if V is None or not V.any():
        if args.disturbance:
            refuse_options(args, ("seed",), "is for a generated disturbance, not --disturbance")
        return scenario, description + ", with no sensor noise" * bool(design.config.plant.n_outputs)
    noise = sensor_noise(V, len(scenario.w), args.seed or 0)
    return replace(scenario, sensor_noise=noise), f"{description}, with sensor noise {source}"


def _disturbance(args: argparse.Namespace, design: "Design") -> tuple["Scenario", str]:
    import numpy as np

    from controller_service.files.source import listed
    from controller_service.tools.description import signal_names, state_names
    from controller_service.tools.disturbances import generate, positions
    from controller_service.tools.simulation import Scenario

    has_outputs, (outputs, inputs) = design.config.plant.n_outputs > 0, signal_names(design)
    if args.outputs and not has_outputs:
        raise InputError("--outputs: this loop measures its state; use --states, or add plant.C")
    through_inputs = _is_through_inputs(args, design)
    option = "--inputs" if through_inputs else "--outputs" if args.outputs else "--states"
    names = {"--inputs": inputs, "--outputs": outputs, "--states": state_names(design)}[option]
    words = args.inputs or args.outputs or args.states
    places = positions(words, names, option) if words else None
    if args.disturbance:
        signals, places, source = _recorded(args, names, places, "input" if through_inputs else "state")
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
        w, on_outputs = np.zeros((len(signals), design.n_x)), np.zeros((len(signals), design.n_y))
        if args.outputs:
            on_outputs[:, places] = signals
        else:
            w = signals @ (design.B if through_inputs else np.eye(design.n_x))[:, places].T
        if through_inputs and design.config.plant.D:
            on_outputs[1:] = signals[:-1] @ design.config.plant.sensors()[1][:, places].T
    if not (np.isfinite(w).all() and np.isfinite(on_outputs).all()):
        raise InputError("the disturbance overflows; make --scale smaller")
    route = f"{'through' if through_inputs else 'onto'} {listed((names[i] for i in places), 6)}"
    return Scenario(w, on_outputs if has_outputs else None), f"{source}, {route}"


def _recorded(
    args: argparse.Namespace, names: list[str], places: list[int] | None, noun: str
) -> tuple["Array", list[int], str]:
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
        raise mistake(args.disturbance, f"{has}, but the plant has {len(names)} {noun}(s); {mend}")
    if args.steps and args.steps > rows:
        raise mistake(args.disturbance, f"has {rows} rows, fewer than --steps {args.steps}; lower it, or leave it out")
    source = f"{args.disturbance.name} ({listed(recording.names, 6)}) {recording.mended}"
    return recording.values[: args.steps], places, source.rstrip()


def _deviations(text: str) -> list[float]:
    sigmas = [options.finite_number(word) for word in options.comma_separated(text)]
    if not 0 <= min(sigmas) <= max(sigmas) < 1e100:
        raise argparse.ArgumentTypeError("a standard deviation lies between 0 and 1e100")
    return sigmas


def _sizes(text: str) -> list[float]:
    return [options.positive_number(word) for word in options.comma_separated(text)]


def _correlation(text: str) -> float:
    if not -1 < (value := options.finite_number(text)) < 1:
        raise argparse.ArgumentTypeError("it must lie between -1 and 1")
    return value
