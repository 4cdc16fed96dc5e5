"""Kill a loaded server at random instants, and check that no plant can tell.

Each lock-step plant compares every input, bit for bit, with that of a controller that is never stopped. A loop with a
budget must lose no step. At the end, `replay` must verify all that the journals hold.
"""

import argparse
import json
import random
import subprocess
import sys
import tempfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path

from controller_client import Client
from controller_service import Controller
from controller_service.service.launch import launch
from controller_service.tools.flight.replay import verify
from controller_service.tools.flight.runs import find_runs
from controller_service.tools.progress import progress
from fuzz.plants import BUDGETED, CONFIGS, Rig

PATIENCE_S = 300
LOOPS = CONFIGS | {"budgeted": BUDGETED}


def drive(endpoint, name, rig, done):
    config = LOOPS[name]
    twin = None if "budget_us" in config else Controller(config)
    with Client(endpoint, name, config, timeout=PATIENCE_S) as client:
        while not done.is_set():
            u = client.step(rig.x, **rig.news)
            assert client.status in ("ok", "stale"), f"{name}: step {rig.t} has status {client.status}"
            if twin is not None:
                assert u.tobytes() == twin.step(rig.x, **rig.news).tobytes(), f"{name}: step {rig.t} differs"
            rig.apply(u)


def wait_for_all(rigs, drivers):
    """Until every plant has had answers from this server."""
    before = [rig.t for rig in rigs]
    while any(rig.t < t + 3 for rig, t in zip(rigs, before, strict=True)):
        for driver in drivers:
            if driver.done():
                driver.result()
        time.sleep(0.005)


def run(folder, kills, seed, longest_life_s=1.0):
    chance, done, restarts = random.Random(seed), threading.Event(), []
    rigs = {name: Rig(config, seed) for name, config in LOOPS.items()}
    options = ("--state-dir", folder / "state", "--state-limit-mb", 100)
    with ThreadPoolExecutor(len(rigs)) as pool, ExitStack() as servers, progress("killing", kills) as show:
        server = servers.enter_context(launch(*options, bind=f"ipc://{folder}/socket", log=folder / "log"))
        drivers = [pool.submit(drive, server.endpoint, name, rig, done) for name, rig in rigs.items()]
        try:
            for count in range(kills):
                wait_for_all(rigs.values(), drivers)
                time.sleep(chance.uniform(0, longest_life_s))
                server.kill()
                servers.close()
                if count % 10 == 9:  # once more, late in its start, which is when it recovers
                    with subprocess.Popen(
                        server.process.args, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
                    ) as early:
                        time.sleep(chance.uniform(0.7, 1.0) * restarts[-1])
                        early.kill()
                began = time.monotonic()
                server = servers.enter_context(launch(*options, bind=server.endpoint, log=server.log))
                restarts.append(time.monotonic() - began)
                show(count + 1)
            wait_for_all(rigs.values(), drivers)
        finally:
            done.set()
        for driver in drivers:
            driver.result()
    log = server.log_text()
    assert " error " not in log, log
    verdicts = [verify(found) for found in find_runs(folder / "state")]
    for verdict in verdicts:  # damage is allowed: a kill may tear a record whose reply was never sent
        assert verdict.first_difference is None, verdict
        assert verdict.last_step == rigs[verdict.loop].t - 1, verdict
        assert verdict.steps == verdict.last_step - verdict.first_step + 1, verdict
    return {
        "kills": kills,
        "kills_while_starting": kills // 10,
        "steps": {name: rig.t for name, rig in rigs.items()},
        "steps_replayed": sum(verdict.steps for verdict in verdicts),
        "torn_records": sum(len(verdict.damage) for verdict in verdicts),
        "restart_s": {"median": sorted(restarts)[len(restarts) // 2], "max": max(restarts)},
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        json.dump(run(Path(scratch), args.kills, args.seed), sys.stdout, indent=2)
