"""Hold a power grid's frequency under gusting wind power, through a real server, and compare the cost with a PID's.

Only the frequency is measured. The PID is first tuned for the same cost and this very wind, and learning adds to it.
The server runs as a process of its own on a free loopback port. This process is the plant.
"""

import argparse
from pathlib import Path

from controller_service.cli import options
from controller_service.cli.output import print_table
from controller_service.cli.simulate import summary_rows

EXAMPLES = """
controller-service demo
controller-service demo --seed 7 --steps 36000 --plot hour.svg
"""


def configure(parser: argparse.ArgumentParser) -> None:
    plot = "a .png, .svg or .pdf (default: demo.png)"
    parser.add_argument("--plot", type=Path, default=Path("demo.png"), metavar="FILE", help=plot)
    steps = "of 0.1 s each (default: 12000)"
    parser.add_argument("--steps", type=options.positive_count, default=12_000, metavar="N", help=steps)
    parser.add_argument("--seed", type=options.whole_number, default=0, metavar="N", help="of the wind (default: 0)")


def run(args: argparse.Namespace) -> None:
    from controller_service.files.writing import check_writable

    check_writable(args.plot, (".png", ".svg", ".pdf"))
    print("An island grid of 200 MW holds 50 Hz with a steam turbine, against wind power that gusts and ripples.")
    print("Starting a server. The first start compiles the controller, and later ones are quick.", flush=True)

    from contextlib import ExitStack

    from controller_service.service.launch import launch
    from controller_service.tools.progress import progress

    with ExitStack() as stack:
        with progress("starting"):
            server = stack.enter_context(launch())
        _control_the_grid(server.endpoint, args)


def _control_the_grid(endpoint: str, args: argparse.Namespace) -> None:
    from controller_service.control.config import parse_config
    from controller_service.control.design import design
    from controller_service.tools.demo import grid, picture, tuning
    from controller_service.tools.simulation import Server, simulate

    pid = tuning.tune()
    gains = ", ".join(f"{name} {gain:.3g}" for name, gain in pid.gains.items())
    print(f"The best PID for this wind and cost, with a peak sensitivity of {pid.peak_sensitivity:.1f}, has {gains}.")
    print(
        f"Running {args.steps * grid.STEP_S / 60:.3g} minutes of the grid, flat out, against {endpoint}\n", flush=True
    )
    wind = grid.wind_power(args.steps, args.seed)
    loop = design(parse_config(grid.grid_config(pid.gains)))
    simulation = simulate(loop, grid.scenario(wind, args.seed), Server(endpoint))
    errors = [run.trajectory.x[:, 0] - grid.NOMINAL_HZ for run in (simulation.outcome, simulation.baselines["PID"])]
    learned, alone = (1000 * (error**2).mean() ** 0.5 for error in errors)
    rows = summary_rows(simulation, "round trip")
    rows.insert(-1, ("frequency error", f"{learned:.1f} mHz rms  ({alone:.1f} under the PID)"))
    print_table(rows)
    picture.draw(simulation, wind, args.plot)
    print(f"\nSaved the plot as {args.plot}. For a plant of your own, start with: controller-service init")
