"""Measure speed and memory against the project's targets, and print a Markdown table.

Run it on a quiet machine. The status is 1 if a target was missed.
"""

import argparse
import importlib.util
import sys
import time
from contextlib import nullcontext

from threadpoolctl import threadpool_limits

from benchmarks import capacity, isolation, outputs, rollouts, round_trips, steps
from benchmarks.awake import cores_awake
from benchmarks.results import HEADER, Effort
from controller_service.tools.profile.machine import describe_machine

BENCHMARKS = {
    "round-trip": round_trips.over_echo,
    "udp": round_trips.udp_lane,
    "shm": round_trips.shared_memory,
    "lock-step": round_trips.lock_step,
    "journal": round_trips.journal,
    "observers": isolation.observers,
    "budget": isolation.heavy_update,
    "neighbour": isolation.neighbour,
    "loops": capacity.many_loops,
    "memory": capacity.long_run,
    "start": capacity.start_up,
    "respond": steps.respond_phase,
    "exact": steps.exact_step,
    "base": outputs.under_a_base,
    "rollout": rollouts.rollout,
    "scaling": capacity.scaling,
    "mpc": steps.against_mpc,
    "jax": steps.against_jax,  # last, since its threads stay
}
PACED = ("round-trip", "udp", "shm", "journal", "observers", "budget", "neighbour")
NEEDS = {"mpc": "osqp", "jax": "jax"}


def main(argv=None):
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of {', '.join(BENCHMARKS)} (default: all)")
    parser.add_argument("--effort", type=float, default=1.0, help="scales the length of every run (default: 1)")
    parser.add_argument("--let-idle", action="store_true", help="let cores sleep between paced steps")
    args = parser.parse_args(argv)
    if not 0 < args.effort < 1000:
        parser.error("--effort is a factor above 0, such as 0.1 for a quick look")
    for name in args.names or BENCHMARKS:
        if name not in BENCHMARKS:
            parser.error(f"there is no benchmark {name!r}; choose from {', '.join(BENCHMARKS)}")
        if name in NEEDS and not importlib.util.find_spec(NEEDS[name]):
            parser.error(f'{name} needs {NEEDS[name]}: pip install ".[benchmarks]"')

    began, missed = time.monotonic(), 0
    print(HEADER, flush=True)
    with threadpool_limits(1):
        for name, benchmark in BENCHMARKS.items():
            if name in (args.names or BENCHMARKS):
                with cores_awake() if name in PACED and not args.let_idle else nullcontext():
                    for result in benchmark(Effort(args.effort)):
                        print(result.row(name), flush=True)
                        missed += not result.met
    print(f"\nMeasured on {describe_machine()}, at effort {args.effort:g}, in {time.monotonic() - began:.0f} s.")
    return 1 if missed else 0


if __name__ == "__main__":
    sys.exit(main())
