"""Run a config in closed loop under a recorded or generated disturbance, and compare its cost with LQR's.

The plant starts at its operating point. Each cost is the plain sum of c_t over the same disturbances.
"""

import argparse
from collections import Counter
from typing import TYPE_CHECKING, Any

from controller_service.cli import options, scenario
from controller_service.cli.output import print_json, print_table

if TYPE_CHECKING:
    from controller_service.tools.simulation import Simulation

EXAMPLES = """
controller-service simulate plant.toml
controller-service simulate plant.toml --noise gaussian --correlation 0 --steps 1e5
controller-service simulate plant.toml --disturbance wind.csv --columns Ux,Uy --through-inputs --center
controller-service simulate plant.mat --time continuous --dt 0.01 --disturbance quake.csv --states 2
controller-service simulate plant.toml --server tcp://127.0.0.1:5555 --json
"""


def configure(parser: argparse.ArgumentParser) -> None:
    options.add_config(parser)
    options.add_json(parser)
    scenario.add_scenario(parser)


def run(args: argparse.Namespace) -> int:
    simulation, disturbance = scenario.run_scenario(args)
    if args.json:
        print_json(summarize(simulation) | {"disturbance": disturbance})
    else:
        print_table([("disturbance", disturbance), *summary_rows(simulation, "round trip" if args.server else "step")])
    return int(simulation.outcome.trajectory.diverged)


def summarize(simulation: "Simulation") -> dict[str, Any]:
    from controller_service.tools.simulation import K_ALONE, LQR, cost_ratio, latency_percentiles

    outcome, totals = simulation.outcome, {name: run.total for name, run in simulation.baselines.items()}
    return {
        "steps": len(outcome.costs),
        "cost": outcome.total,
        "lqr_cost": totals.get(LQR),
        "ratio": cost_ratio(outcome.total, totals.get(LQR, 0)),
        "k_alone_cost": totals.get(K_ALONE, totals.get(LQR)),
        "diverged": outcome.trajectory.diverged,
        "statuses": Counter(simulation.statuses),
        "latency_us": latency_percentiles(outcome.trajectory.seconds * 1e6),
        "warnings": simulation.warnings,
    }


def summary_rows(simulation: "Simulation", timed: str) -> list[tuple[str, str]]:
    from controller_service.tools.simulation import LQR

    summary = summarize(simulation)
    ratio = "" if summary["ratio"] is None else f"  ({summary['ratio']:.3f} of {LQR}'s)"
    degraded = [f"{count:,} {status}" for status, count in summary["statuses"].items() if status != "ok"]
    return [
        ("steps", f"{summary['steps']:,}" + (f", of which {', '.join(degraded)}" if degraded else "")),
        ("cost", f"{summary['cost']:.6g}{ratio}"),
        *((f"{name} cost", f"{run.total:.6g}") for name, run in simulation.baselines.items()),
        (f"{timed}, µs", "  ".join(f"{name} {value:.0f}" for name, value in summary["latency_us"].items())),
    ]
