"""Measure latency as a rig sees it, and find the rate and budget that this machine can hold.

A simulated plant steps a real server on a fixed schedule. Latency counts from each step's
scheduled time, so stalls are not hidden. A bare echo on the same lane is the floor.
"""

import argparse
import re
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from controller_service.cli import options
from controller_service.cli.output import note, print_json, print_table, warn
from controller_service.errors import InputError
from controller_service.service.system.processes import split_words

EXAMPLES = """
controller-service profile plant.toml --rate 1000 --budget-us 500 --plot latency.png
controller-service profile plant.toml --sweep
controller-service profile --size 4x2,12x4,50x10 --rate 1000,5000 --json
controller-service profile plant.toml --transport udp --journal
controller-service profile plant.toml --server tcp://127.0.0.1:5555
"""

DEFAULT_SIZE = (12, 4)
DEFAULT_RATE_HZ = 1000.0
SLOWEST_HZ, FASTEST_HZ = 0.01, 100_000
LONGEST_S = 1e7
_FEW_STEPS = 1000


def configure(parser: argparse.ArgumentParser) -> None:
    options.add_config(parser, required=False)
    load = parser.add_argument_group("the load")
    sizes = "generated plants of these sizes, in place of CONFIG (default: 12x4)"
    load.add_argument("--size", type=_sizes, metavar="STATESxINPUTS,...", help=sizes)
    pace = load.add_mutually_exclusive_group()
    pace.add_argument("--rate", type=_rates, metavar="HZ,...", help="steps a second (default: 1/plant.dt, or 1000)")
    pace.add_argument("--sweep", action="store_true", help="raise the rate from 100 Hz until it is not held")
    duration = "length of each run; the echo takes as long again (default: 5, or 2 if there are several)"
    load.add_argument("--duration", type=options.positive_number, metavar="SECONDS", help=duration)
    budget = "the loop's budget, and the deadline for a miss (default: the config's, or else the period)"
    load.add_argument("--budget-us", type=options.positive_number, metavar="US", help=budget)
    server = parser.add_argument_group("the server")
    server.add_argument("--server", metavar="ENDPOINT", help="a running server (default: start one)")
    transport = "how steps travel; ipc needs Linux or macOS, and shm Linux (default: tcp)"
    server.add_argument("--transport", choices=("tcp", "ipc", "udp", "shm"), help=transport)
    server.add_argument("--journal", action="store_true", help="start the server with a temporary state folder")
    server.add_argument("--serve-options", metavar="TEXT", help='more for `serve`, as in --serve-options="--busy-poll"')
    options.add_client_keys(parser)
    options.add_json(parser)
    parser.add_argument("--plot", type=Path, metavar="FILE", help="save a plot: .png, .svg or .pdf")


def run(args: argparse.Namespace) -> None:
    from controller_service.files.writing import check_writable
    from controller_service.tools.profile.study import Study
    from controller_service.tools.profile.target import Target, own_echo, own_server
    from controller_service.tools.profile.workload import Workload

    serve_options = _check_server_options(args)
    if args.plot:
        check_writable(args.plot, (".png", ".svg", ".pdf"))
    workloads = [Workload.of(config) for config in _configs(args)]
    rates = None if args.sweep else args.rate or [_own_rate(workloads[0].design.config.plant.dt)]
    seconds = args.duration or (5.0 if rates and len(rates) * len(workloads) == 1 else 2.0)
    if seconds > LONGEST_S:
        raise InputError(f"--duration is in seconds, and at most {LONGEST_S:.0f}")
    if args.transport == "udp" and workloads[0].design.config.cost_mode != "fixed":
        raise InputError('a datagram carries no costs; profile with cost_mode = "fixed", or over tcp or ipc')
    with ExitStack() as stack:
        if args.server:
            server = Target(args.server, args.transport == "udp", args.server_key, args.client_key)
            server.ask(type="ping")
        else:
            server, _ = stack.enter_context(own_server(args.transport or "tcp", args.journal, serve_options))
        study = Study(server, stack.enter_context(own_echo(server.transport)), seconds).run(workloads, rates)
    for warning in dict.fromkeys(warning for run in study["runs"] for warning in run["warnings"]):
        warn(warning)
    if args.json:
        print_json(study)
    else:
        _print(study)
    if args.plot:
        from controller_service.tools.profile.plot import plot_study

        plot_study(study, args.plot)
        note(f"saved {args.plot}")


def _own_rate(dt: float | None) -> float:
    return min(max(1 / dt, SLOWEST_HZ), FASTEST_HZ) if dt else DEFAULT_RATE_HZ


def _check_server_options(args: argparse.Namespace) -> list[str]:
    if args.server and (args.journal or args.serve_options):
        raise InputError("--journal and --serve-options set up profile's own server; leave them or --server out")
    if args.server and args.transport in ("tcp", "ipc", "shm") and not args.server.startswith(args.transport):
        raise InputError(f"--transport {args.transport} contradicts --server {args.server}; leave --transport out")
    if args.server and args.server.startswith("udp:"):
        raise InputError("--server takes the ZeroMQ endpoint, through which the lane is found; add --transport udp")
    if not args.server and (args.server_key or args.client_key):
        raise InputError("keys are for a running server; name it with --server")
    try:
        return split_words(args.serve_options or "")
    except ValueError as error:
        raise InputError(f"--serve-options: {str(error).lower()}; write them as for a shell") from None


def _configs(args: argparse.Namespace) -> list[dict[str, Any]]:
    from controller_service.control.config import MAX_INPUTS, MAX_STATES
    from controller_service.tools.profile.workload import generated_plant

    if args.config and args.size:
        raise InputError("--size generates plants in place of CONFIG; give one or the other")
    sizes = args.size or [DEFAULT_SIZE]
    if any(n_x > MAX_STATES or n_u > MAX_INPUTS for n_x, n_u in sizes):
        raise InputError(f"--size: a plant has at most {MAX_STATES} states and {MAX_INPUTS} inputs")
    config = options.load_optional_config(args)
    configs = [{"plant": generated_plant(*size)} for size in sizes] if config is None else [config]
    return [config | {"budget_us": args.budget_us} if args.budget_us else config for config in configs]


def _print(study: dict[str, Any]) -> None:
    from controller_service.tools.profile import tables

    first, *others = study["runs"]
    if others:
        print(f"Over {study['transport']}, in microseconds from each step's scheduled time.\n")
        print_table(tables.sweep_rows(study))
    else:
        print(tables.heading(study, first), end="\n\n")
        print_table(tables.latency_rows(study, first))
        print()
        print_table(tables.stage_rows(first))
    print("", *tables.conclusions(study), f"Measured on {study['machine']}.", sep="\n", flush=True)
    if (fewest := min(run["steps"] for run in study["runs"])) < _FEW_STEPS:
        note(f"a run of {fewest} steps says little about its slowest 1%; confirm the rate with a longer --duration")


def _rates(text: str) -> list[float]:
    rates = [options.positive_number(word) for word in options.comma_separated(text)]
    if not SLOWEST_HZ <= min(rates) <= max(rates) <= FASTEST_HZ:
        raise argparse.ArgumentTypeError(f"a rate is from {SLOWEST_HZ} to {FASTEST_HZ} steps a second")
    return rates


def _sizes(text: str) -> list[tuple[int, int]]:
    sizes = [re.fullmatch(r"([1-9][0-9]{0,8})[xX×]([1-9][0-9]{0,8})", word) for word in options.comma_separated(text)]
    if not all(sizes):
        raise argparse.ArgumentTypeError(f"{text!r} is not a list of states x inputs, such as 4x2,12x4")
    return list(dict.fromkeys((int(size[1]), int(size[2])) for size in sizes if size))
