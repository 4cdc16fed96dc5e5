"""Control an FMI 2 or FMI 3 co-simulation FMU, and compare the cost with that of the base alone.

CONFIG is optional. Where it has no model, A and B are found by nudging the FMU about the operating point. With a C or
a transfer function, only outputs are read. With plant.n_y and plant.n_u, the loop finds its own model as it runs.
An FMU is a program: run only those that you trust.
"""

import argparse
import re
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Any

from controller_service.cli import options
from controller_service.cli.output import note, print_json, print_table, warn
from controller_service.cli.scenario import refuse_options
from controller_service.errors import InputError
from controller_service.extras import require_extra

if TYPE_CHECKING:
    from controller_service.control.design import Design
    from controller_service.tools.fmu.cosimulation import Run
    from controller_service.tools.fmu.model import Model
    from controller_service.tools.fmu.simulator import Simulator
    from controller_service.tools.runner import Array

EXAMPLES = """
controller-service fmu carts.fmu
controller-service fmu carts.fmu cost.toml --states x --inputs u --set stiffness=6 --output run.csv
controller-service fmu carts.fmu --inputs "u[1]" --disturbance-inputs "u[2]" --disturbance wind.csv
controller-service fmu carts.fmu pid.toml --outputs "y[1]" --inputs "u[1]"
controller-service fmu carts.fmu --server tcp://127.0.0.1:5555 --loop carts --paced
"""

_DEFAULT_STEPS = 1000


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", type=Path, metavar="MODEL.fmu")
    options.add_config(parser, required=False)
    options.add_json(parser)

    group = parser.add_argument_group("the FMU's variables: NAME is a scalar, a whole array or an element such as x[1]")
    measured = "what the loop measures (default: plant.state_names or plant.output_names, or the FMU's outputs)"
    group.add_argument("--states", "--outputs", type=_names, metavar="A,B", help=measured)
    driven = "the loop's inputs (default: plant.input_names, or all)"
    group.add_argument("--inputs", type=_names, metavar="A,B", help=driven)
    setting = "a parameter, which may be structural, or a start value"
    group.add_argument("--set", action="append", default=[], metavar="NAME=VALUE", help=setting)
    group.add_argument("--disturbance-inputs", type=_names, metavar="A,B", help="inputs to drive from --disturbance")
    group.add_argument("--disturbance", type=Path, metavar="FILE", help="a row a step, and a column for each of those")
    options.add_recording(group)

    group = parser.add_argument_group("the run")
    steps = "how many (default: all of --disturbance, or to the FMU's stop time)"
    group.add_argument("--steps", type=options.positive_count, metavar="N", help=steps)
    group.add_argument("--paced", action="store_true", help="keep to the wall clock (default: lock-step, flat out)")
    group.add_argument("--no-baseline", action="store_true", help="do not run the FMU again under the base alone")
    group.add_argument("--output", type=Path, metavar="FILE.csv", help="write the time, x and u of each step")
    group.add_argument("--save-config", type=Path, metavar="FILE", help="write the loop's config, with A and B")

    group = parser.add_argument_group("through a running server (default: in this process)")
    group.add_argument("--server", metavar="ENDPOINT", help="such as tcp://127.0.0.1:5555")
    group.add_argument("--loop", metavar="NAME", help="open or resume this loop, and leave it there")
    options.add_client_keys(group)


def run(args: argparse.Namespace) -> None:
    require_extra("fmu", "fmpy", "driving an FMU")
    from controller_service.files.writing import write_config
    from controller_service.tools.description import config_as_given
    from controller_service.tools.fmu.cosimulation import design_for
    from controller_service.tools.fmu.limits import ranges
    from controller_service.tools.fmu.model import open_model

    _check_options(args)
    config = options.load_config(args) if args.config else {}
    if not isinstance(plant := config.get("plant", {}), dict):
        raise InputError(f"{args.config}: plant must be a table of keys")
    with open_model(args.model) as model, closing(_simulator(args, model, plant)) as simulator:
        disturbances = _disturbances(args, simulator)
        loop = design_for(simulator, len(simulator.inputs) - disturbances.shape[1], config, warn)
        if declared := ranges(simulator.inputs[: loop.n_u]):
            note(f"the loop keeps to the min and max that the FMU declares: {declared}")
        for warning in loop.warnings:
            warn(warning)
        if args.save_config:
            write_config(args.save_config, config_as_given(loop), f"The loop around {args.model.name}.")
        controlled = _control(args, simulator, loop, disturbances)
        base_cost = None if args.no_baseline else _base_cost(simulator, loop, disturbances[: len(controlled.x)])
    _print(args, simulator, loop, controlled, base_cost)


def _names(text: str) -> list[str]:
    """Commas inside brackets belong to a name, as in m[1,2]."""
    return [name.strip() for name in re.split(r",(?![^\[]*\])", text)]


def _check_options(args: argparse.Namespace) -> None:
    from controller_service.files.documents import FORMATS
    from controller_service.files.writing import check_writable

    if not args.server:
        refuse_options(args, ("loop", "server_key", "client_key"), "is for a server, and --server names none")
    if not args.config:
        refuse_options(args, ("time",), "describes the A and B of a CONFIG, and there is none")
    if not args.disturbance:
        refuse_options(
            args, ("disturbance_inputs", "columns", "variable", "missing"), "needs a recording from --disturbance"
        )
    elif not args.disturbance_inputs:
        raise InputError("--disturbance needs --disturbance-inputs, to say which of the FMU's inputs it drives")
    for path, suffixes in ((args.output, (".csv",)), (args.save_config, tuple(FORMATS))):
        if path:
            check_writable(path, suffixes)
            if any(given and path.resolve() == given.resolve() for given in (args.config, args.disturbance)):
                raise InputError(f"{path} is read by this run; write to another file")


def _simulator(args: argparse.Namespace, model: "Model", plant: dict[str, Any]) -> "Simulator":
    from controller_service.tools.fmu.cosimulation import names_key
    from controller_service.tools.fmu.simulator import Simulator
    from controller_service.tools.fmu.timing import choose_step

    def named(key: str) -> list[str] | None:
        return list(map(str, plant[key])) if isinstance(plant.get(key), list) else None

    dt = choose_step(model, args.dt or plant.get("dt"), warn)
    settings = model.configure(args.set, warn)
    disturbed = model.inputs(args.disturbance_inputs) if args.disturbance_inputs else []
    inputs = model.inputs(args.inputs or named("input_names"), without=disturbed)
    states = model.states(args.states or named(names_key(plant)))
    return Simulator(model, states, inputs + disturbed, settings, dt)


def _disturbances(args: argparse.Namespace, simulator: "Simulator") -> "Array":
    import numpy as np

    from controller_service.tools.fmu.limits import check_disturbances

    if not args.disturbance:
        stop = simulator.model.experiment("stopTime")
        planned = round((stop - simulator.time) / simulator.dt) if stop and np.isfinite(stop) else 0
        return np.empty((args.steps or (planned if planned > 0 else _DEFAULT_STEPS), 0))
    values = options.load_recording(args.disturbance, args).values
    if values.shape[1] != (wanted := len(simulator.model.inputs(args.disturbance_inputs))):
        cause = f"has {values.shape[1]} column(s) for {wanted} input(s)"
        raise InputError(f"{args.disturbance}: {cause}; choose as many with --columns")
    if args.steps and args.steps > len(values):
        raise InputError(f"{args.disturbance}: has {len(values)} rows, fewer than --steps; lower that, or leave it out")
    check_disturbances(simulator.inputs[-wanted:], values[: args.steps], warn)
    return values[: args.steps]


def _control(args: argparse.Namespace, simulator: "Simulator", loop: "Design", disturbances: "Array") -> "Run":
    from controller_service.tools.fmu.cosimulation import Run, connect, cosimulate, write_run
    from controller_service.tools.progress import progress
    from controller_service.tools.simulation import Server

    server, controlled = Server(args.server, args.server_key, args.client_key) if args.server else None, Run()
    try:
        with connect(loop, server, args.loop) as controller:
            with progress("co-simulating", len(disturbances)) as show:
                cosimulate(simulator, controller, loop.u_op, disturbances, controlled, show, paced=args.paced)
            if loop.config.identifies:
                controlled.identification, controlled.model = controller.stats()["identification"], controller.model()
            for warning in controller.stats()["warnings"]:
                if warning not in loop.warnings:
                    warn(warning)
    finally:
        if args.output and controlled.u:
            write_run(args.output, simulator, controlled)
    if len(controlled.x) < len(disturbances):
        note(f"the FMU ended the simulation at time {simulator.time:g}")
    if simulator.clock.warning:
        warn(simulator.clock.warning)
    if controlled.late_steps:
        warn(f"{controlled.late_steps} step(s) ended late; the FMU and the controller took longer than dt")
    return controlled


def _base_cost(simulator: "Simulator", loop: "Design", disturbances: "Array") -> float | None:
    from controller_service.controller import Controller
    from controller_service.tools.description import base_name
    from controller_service.tools.fmu.cosimulation import Run, cosimulate
    from controller_service.tools.progress import progress
    from controller_service.tools.simulation import without_learning

    baseline, name = Run(), base_name(loop)
    try:
        alone = Controller(without_learning(loop) | {"K": None})
        with progress(f"co-simulating {name}", len(disturbances)) as show:
            cosimulate(simulator, alone, loop.u_op, disturbances, baseline, show)
        if len(baseline.x) < len(disturbances):
            raise InputError(f"the FMU ended the simulation at time {simulator.time:g}")
    except InputError as error:
        warn(f"there is no {name} to compare with: {error}")
        return None
    return baseline.cost(loop)


def _print(
    args: argparse.Namespace, simulator: "Simulator", loop: "Design", run: "Run", base_cost: float | None
) -> None:
    from controller_service.files.source import listed
    from controller_service.tools.description import base_name, reading_noun
    from controller_service.tools.rehearsal import why_no_model
    from controller_service.tools.simulation import cost_ratio

    states, inputs = [s.name for s in simulator.states], [s.name for s in simulator.inputs[: loop.n_u]]
    cost, delay = run.cost(loop), loop.config.plant.input_delay
    ratio = cost_ratio(cost, base_cost or 0)
    name = base_name(loop)
    if args.json:
        plant = {"states": states, "inputs": inputs, "dt": simulator.dt, "A": loop.A, "B": loop.B, "input_delay": delay}
        costs = {"steps": len(run.x), "cost": cost, "baseline": name, "lqr_cost": base_cost, "ratio": ratio}
        plant |= {"u_min": loop.u_min, "u_max": loop.u_max}
        if loop.config.plant.n_outputs:
            plant |= dict(zip("CD", loop.config.plant.sensors(), strict=True))
        if loop.config.plant.is_unknown:
            plant |= dict.fromkeys("ABCD")
        if run.identification:
            plant |= {"identification": run.identification, "model": run.model}
        print_json(costs | plant | {"statuses": run.statuses, "late_steps": run.late_steps})
        return
    rows = [
        (f"{reading_noun(loop)}s", listed(states)),
        ("inputs", listed(inputs) + (f", delayed by {delay} step(s)" if delay else "")),
        ("steps", f"{len(run.x):,} of {simulator.dt:g} s"),
        ("cost", f"{cost:.6g}" + ("" if ratio is None else f"  ({ratio:.3f} of {name}'s)")),
    ]
    if (state := run.identification) and state["tests"]:
        order = state["order"]
        rows.append(("model", f"found, of order {order}" if order else f"none was found: {why_no_model(state)}"))
    print_table(rows if base_cost is None else [*rows, (f"{name} cost", f"{base_cost:.6g}")])
