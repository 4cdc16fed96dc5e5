"""Writes the stored sample: `python -m tests.durable.make_sample`.

A released sample stands for users' state folders. Never write it again to make a test pass: mend the reader, or raise
the format's version and add a new sample beside the old.
"""

import json
import shutil
import tempfile
from contextlib import closing
from pathlib import Path

from controller_service.control import snapshots
from controller_service.service.store import Store, layout
from controller_service.service.store.records import VERSION
from controller_service.service.store.recovery import tidy
from controller_service.service.store.space import Space
from fuzz.plants import CONFIGS, PAPER, PLANT, streamed_cost
from tests.durable.bench import Bench, as_if_killed

SCALAR = {"A": [[0.9]], "B": [[1.0]]}  # keeps the files small


def record(store):
    auto = Bench(store, {"plant": SCALAR | {"input_delay": 1, "u_min": [-3], "u_max": [3], "x_op": [2]}}, "rig/1")
    auto.step(150)
    auto.journal.checkpoint()
    auto.lose(3)
    auto.step(30)

    streamed = Bench(store, CONFIGS["streamed"], "streamed")
    streamed.step(11)
    streamed.call("reveal", 10, streamed_cost(10))
    policy, saved = streamed.loop.export_policy(), snapshots.pack(streamed.loop.snapshot())
    streamed.call("reset_policy")
    streamed.loop.restore(snapshots.unpack(saved))
    streamed.journal.call("restore", saved)
    for call in (("freeze", True), ("load_policy", policy), ("freeze", False)):
        streamed.step(4)
        streamed.call(*call)

    budgeted = Bench(store, {"plant": SCALAR, "learner": PAPER, "budget_us": 100}, "budgeted")
    for _ in range(3):
        budgeted.step(6, wait=False)
        budgeted.call("hand_over", 3)
        budgeted.step(2, wait=False)
        budgeted.loop.learn()
        budgeted.call("adopt")
    budgeted.call("prepare")

    closed = Bench(store, {"plant": PLANT, "learner": {"kind": "none"}}, "closed")
    closed.step(5)
    closed.journal.close()
    return auto, streamed, budgeted, closed


def expectation(bench):
    return {
        "t": bench.loop.t,
        "u": [row[2].tolist() for row in bench.rows],
        "policy": bench.loop.policy_matrix().tolist(),
        "open": not bench.journal.closed,
    }


if __name__ == "__main__":
    sample = Path(__file__).parent / f"sample-v{VERSION}"
    shutil.rmtree(sample, ignore_errors=True)
    with tempfile.TemporaryDirectory() as scratch, closing(Store(Path(scratch))) as store:
        expected = {bench.journal.name: expectation(bench) for bench in record(store)}
        as_if_killed(store, sample)
    for run in layout.list_runs(sample):
        tidy(run, Space(0))
    (sample / "expected.json").write_text(json.dumps(expected) + "\n")
