"""This checkout's times over another's, side by side: `python -m benchmarks.against OTHER_CHECKOUT`."""

import argparse
import os
import subprocess
import sys
from contextlib import ExitStack, contextmanager
from pathlib import Path
from unittest.mock import patch

import numpy as np

from benchmarks.awake import cores_awake
from benchmarks.results import Effort
from benchmarks.round_trips import served, take_turns

HERE = Path(__file__).resolve().parent.parent
LOOPS = {"auto, 2×1": (2, 1), "auto, 12×4": (12, 4), "auto, 50×10": (50, 10), "paper, 12×4": (12, 4, 32)}
# Uses only what every release's benchmarks have.
STEPPER = """
import sys
from benchmarks import problems, steps
sizes = list(map(int, sys.argv[1:]))
contender = steps.ours((problems.auto_config if len(sizes) == 2 else problems.exact_config)(*sizes), 2000)
for _ in sys.stdin:
    contender.advance(1000)
    print(contender.step_us(), flush=True)
"""


@contextmanager
def importing_from(checkout):
    """For the processes that are started meanwhile."""
    paths = os.pathsep.join(map(str, [checkout, checkout / "clients" / "python"]))
    with patch.dict(os.environ, PYTHONPATH=paths, OPENBLAS_NUM_THREADS="1"):
        yield


def step_us(checkouts, sizes):
    """The median of three starts, since a process's place in memory moves its time by a few percent."""
    times, pipes = [], {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    for _ in range(3):
        with ExitStack() as stack:
            children, latest = [], {}
            for checkout in checkouts:
                with importing_from(checkout):
                    command = [sys.executable, "-P", "-c", STEPPER, *map(str, sizes)]
                    children.append(stack.enter_context(subprocess.Popen(command, **pipes)))
            for child in Effort(1).turns(children, 30):
                print(file=child.stdin, flush=True)
                latest[child] = float(child.stdout.readline())
            times.append([latest[child] for child in children])
    return np.median(times, axis=0)


def round_trip_us(checkouts, transport):
    def link_of(checkout):
        def link(stack, workload):
            with importing_from(checkout):
                return served(transport)(stack, workload)

        return link

    with cores_awake():
        return [summary["p50"] for summary in take_turns(Effort(1), 40, *map(link_of, checkouts))]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("other", type=Path, metavar="OTHER_CHECKOUT")
    parser.add_argument("--only", choices=("steps", "round-trips"))
    args = parser.parse_args()
    checkouts = [HERE, args.other.resolve()]
    measures = [(f"step, {name}", step_us, sizes) for name, sizes in LOOPS.items() if args.only != "round-trips"]
    measures += [(f"round trip p50, {way}", round_trip_us, way) for way in ("tcp", "udp") if args.only != "steps"]
    for name, measure, case in measures:
        ours, theirs = measure(checkouts, case)
        print(f"{name:24} {ours:8.2f} / {theirs:8.2f} µs  {ours / theirs:.3f}", flush=True)
