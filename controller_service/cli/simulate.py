"""Run a config in closed loop under a recorded or generated disturbance, and compare its cost with its base's.

That is LQR, LQG if outputs are measured, or the config's own `base`. The plant starts at its operating point. Each cost
is the plain sum of c_t over the same disturbances, on the true signals, without sensor noise. If the loop saves less
than 2%, the output says why, and what to try.
"""

import argparse
import math
from collections import Counter
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

from controller_service.cli import options, scenario
from controller_service.cli.output import note, print_json, print_table

if TYPE_CHECKING:
    from controller_service.tools.regret import Regret
    from controller_service.tools.simulation import Simulation

EXAMPLES = """
controller-service simulate plant.toml
controller-service simulate plant.toml --regret
controller-service simulate plant.toml --noise gaussian --correlation 0 --steps 1e5
controller-service simulate plant.toml --disturbance wind.csv --columns Ux,Uy --through-inputs --center
controller-service simulate plant.mat --time continuous --dt 0.01 --disturbance quake.csv --states 2
controller-service simulate examples/pid.toml --sensor-noise 0.01
controller-service simulate examples/pid.toml --hide-model --excitation 3 --steps 20000
controller-service simulate plant.toml --server tcp://127.0.0.1:5555 --json
"""


def configure(parser: argparse.ArgumentParser) -> None:
    options.add_config(parser)
    options.add_json(parser)
    regret = "also compare with the best linear gain and the best fixed policy in hindsight"
    parser.add_argument("--regret", action="store_true", help=regret)
    scenario.add_scenario(parser)


def run(args: argparse.Namespace) -> int:
    simulation, disturbance = scenario.run_scenario(args)
    diverged = simulation.outcome.trajectory.diverged
    regret = _regret(simulation) if args.regret and not diverged else None
    why = scenario.why_no_saving(args, simulation)
    if args.json:
        about = {"disturbance": disturbance, "no_saving": why}
        print_json(summarize(simulation) | about | (asdict(regret) if regret else {}))
    else:
        rows = summary_rows(simulation, "round trip" if args.server else "step")
        rows += _regret_rows(regret) if regret else []
        advice = [("why no saving", why["reason"]), ("try", why["try"])] if why else []
        print_table([("disturbance", disturbance), *rows, *(row for row in advice if row[1])])
    return int(diverged)


def _regret(simulation: "Simulation") -> "Regret":
    from threadpoolctl import threadpool_limits

    from controller_service.tools.progress import progress
    from controller_service.tools.regret import analyse

    design, run = simulation.design, simulation.outcome.trajectory
    with progress("searching in hindsight"), threadpool_limits(1):  # the products are too thin to share out
        regret = analyse(design, simulation.scenario.w, run.x - design.x_op, run.u - design.u_op)
    for remark in regret.notes:
        note(remark)
    return regret


def _regret_rows(regret: "Regret") -> list[tuple[str, str]]:
    parts = ", ".join(f"{name.replace('_', ' ')} {value:.4g}" for name, value in regret.decomposition.items())
    rows = [
        ("best linear gain's cost", f"{regret.best_linear_cost:.6g}"),
        ("best fixed policy's cost", f"{regret.best_policy_cost:.6g}  ({regret.best_policy_lags} lags)"),
        ("regret", f"{regret.regret:.6g}  ({parts})"),
    ]
    if bound := regret.bound:
        looseness = f", 1e{bound.log10 - math.log10(regret.regret):.0f} times the regret" if regret.regret > 0 else ""
        caveat = f"; it does not apply, as {' and '.join(bound.unmet)}" if bound.unmet else ""
        rows.append(("Theorem 1's bound", f"1e{bound.log10:.0f} at 95%{looseness}{caveat}"))
    return rows


def summarize(simulation: "Simulation") -> dict[str, Any]:
    from controller_service.tools.description import base_name
    from controller_service.tools.simulation import K_ALONE, cost_ratio, latency_percentiles

    base = base_name(simulation.design)
    outcome, totals = simulation.outcome, {name: run.total for name, run in simulation.baselines.items()}
    return {
        "steps": len(outcome.costs),
        "cost": outcome.total,
        "baseline": base,
        "lqr_cost": totals.get(base),
        "ratio": cost_ratio(outcome.total, totals.get(base, 0)),
        "k_alone_cost": totals.get(K_ALONE, totals.get(base)),
        "diverged": outcome.trajectory.diverged,
        "statuses": Counter(simulation.statuses),
        "latency_us": latency_percentiles(outcome.trajectory.seconds * 1e6),
        "warnings": simulation.warnings,
    } | ({"identification": asdict(simulation.rehearsal)} if simulation.rehearsal else {})


def summary_rows(simulation: "Simulation", timed: str) -> list[tuple[str, str]]:
    summary = summarize(simulation)
    ratio = "" if summary["ratio"] is None else f"  ({summary['ratio']:.3f} of {summary['baseline']}'s)"
    degraded = [f"{count:,} {status}" for status, count in summary["statuses"].items() if status != "ok"]
    return [
        ("steps", f"{summary['steps']:,}" + (f", of which {', '.join(degraded)}" if degraded else "")),
        ("cost", f"{summary['cost']:.6g}{ratio}"),
        *((f"{name} cost", f"{run.total:.6g}") for name, run in simulation.baselines.items()),
        *(simulation.rehearsal.rows() if simulation.rehearsal else ()),
        (f"{timed}, µs", "  ".join(f"{name} {value:.0f}" for name, value in summary["latency_us"].items())),
    ]
