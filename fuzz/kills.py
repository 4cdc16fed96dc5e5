"""Kill a loaded server at random instants, and check that no plant can tell.

There are plants on every lane, each in a process of its own, and one on the shared-memory lane is killed as well. Each
lock-step plant compares every input, bit for bit, with that of a controller that is never stopped. A loop with a budget
joins one round in four, and must lose no step. After each round, `replay` must verify all that the journals hold.
"""

import argparse
import ctypes
import json
import os
import random
import signal
import sys
import tempfile
import time
import traceback
from collections import Counter
from contextlib import ExitStack, closing
from pathlib import Path

from controller_client import Connection, ServiceError, connection
from controller_service.control.config import parse_config
from controller_service.control.design import design
from controller_service.control.loop import Loop
from controller_service.service.express.thread import IS_SUPPORTED
from controller_service.service.journal import Store
from controller_service.tools.flight.replay import verify
from controller_service.tools.flight.runs import find_runs
from controller_service.tools.progress import progress
from fuzz.forks import CONTEXT, PATIENCE_S, disregard_latency, forked, forked_server
from fuzz.lanes import Plant, connect, shm_name
from fuzz.plants import BUDGETED, CONFIGS, PAPER, PLANT

LIGHT = {"plant": PLANT, "learner": PAPER}
LOOPS = {
    "streamed": ("ipc", CONFIGS["streamed"]),  # this and the next are Python's to answer
    "budgeted": ("ipc", BUDGETED),
    "zeromq": ("ipc", CONFIGS["limited"]),
    "udp": ("udp", LIGHT),
}
if IS_SUPPORTED:
    LOOPS |= {"shm": ("shm", CONFIGS["auto"]), "mortal": ("shm", LIGHT)}
COMPILED = ("zeromq", "udp", "shm", "mortal") if IS_SUPPORTED else ()
_SET_DEATH_SIGNAL, _NAP_S = 1, 0.015
ROUND = 50  # kills in one state folder, so that its cap takes little before the replay


class Tally:
    """What a plant's process shares with the trial."""

    def __init__(self, rushing):
        self.answered, self.deaths, self.done = (CONTEXT.RawValue("q") for _ in range(3))
        self.rushing = rushing  # only before a kill, or the quick plants would starve a server that is starting


def drive(addresses, name, seed, tally):
    connection._FIRST_RESEND_S = 0.1  # or most of the trial would be waiting
    plant = Plant(LOOPS[name][1], seed, moves_from=500)
    if name == "mortal":
        _drive_and_die(addresses, name, plant, tally, random.Random(seed))
    _drive(addresses, name, plant, tally)


def _drive(addresses, name, plant, tally):
    lane, config = LOOPS[name]
    with connect(addresses, lane, name, config) as client:
        if name == "mortal":
            _take_over(client, plant, tally)
        while not tally.done.value:
            status = plant.step(client)
            assert status in ("ok", "stale"), f"{name}: step {plant.t - 1} has status {status}"
            tally.answered.value = plant.t
            if not tally.rushing.value:
                time.sleep(_NAP_S)


def _take_over(client, plant, tally):
    """The dead client's last step may have been taken, or may be taken yet."""
    assert client.t - plant.t in (0, 1), f"step {plant.t} is next, but the server expects {client.t}"
    if client.t > plant.t:
        plant.step()
    else:
        try:
            plant.step(client)
        except ServiceError as error:
            if error.code != "step_order":
                raise
            plant.apply(plant.expected)
            client.t = plant.t
    tally.answered.value = plant.t


def _drive_and_die(addresses, name, plant, tally, chance):
    """Copies of this process drive the plant. It has no socket itself, and catches up after each one's death."""
    while not tally.done.value:
        if not (child := os.fork()):
            try:
                ctypes.CDLL(None).prctl(_SET_DEATH_SIGNAL, signal.SIGKILL)  # so that a failed trial leaves none behind
                _drive(addresses, name, plant, tally)
            except BaseException:
                traceback.print_exc()
                os._exit(1)
            os._exit(0)
        while not os.waitid(os.P_PID, child, os.WEXITED | os.WNOHANG | os.WNOWAIT):
            time.sleep(chance.uniform(0, 2 * _NAP_S))
            if tally.rushing.value and tally.answered.value > plant.t + 20 and chance.random() < 0.2:
                break
        os.kill(child, signal.SIGKILL)
        ending = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
        assert ending in (0, -signal.SIGKILL)
        tally.deaths.value += bool(ending)
        while plant.t < tally.answered.value:
            plant.step()


def wait_until(is_so, drivers):
    give_up = time.monotonic() + PATIENCE_S
    while not is_so():
        assert time.monotonic() < give_up, "the plants have come to a stand"
        for name, driver in drivers.items():
            assert driver.is_alive(), f"the plant {name} has failed"
        time.sleep(_NAP_S)


def wait_for_all(tallies, drivers):
    """Until every plant has had answers from this server."""
    before = {tally: tally.answered.value for tally in tallies.values()}
    wait_until(lambda: all(tally.answered.value >= t + 3 for tally, t in before.items()), drivers)


def live(addresses, drivers, rushing, life_s):
    """Wait until compiled code answers on every lane, and then load the server. Returns most of its compiled steps."""

    def figures():
        return {name: link.request({"type": "stats", "loop": name}) for name in COMPILED}

    def is_ready():  # beside a tight budget, even a light loop may be sent to a worker
        return all(each["compiled_steps"] or each["scheduling"] != "inline" for each in figures().values())

    with Connection(addresses["ipc"], timeout=PATIENCE_S) as link:
        wait_until(is_ready, drivers)
        rushing.value = True
        time.sleep(_NAP_S + 0.8 * life_s)
        found = {name: each["compiled_steps"] for name, each in figures().items()}
    time.sleep(0.2 * life_s)
    return found


def open_loops(state, names):
    """Beside a loop with a budget, a server would start an interpreter to design them."""
    with closing(Store(state)) as store:
        for name in names:
            store.create(name, Loop(design(parse_config(LOOPS[name][1]))))


def run(folder, kills, seed, with_budget, longest_life_s=1.0):
    names = [name for name in LOOPS if with_budget or name != "budgeted"]
    chance, restarts, compiled, kills_of_compiled = random.Random(seed), [], Counter(), 0
    rushing = CONTEXT.RawValue("q")
    tallies = {name: Tally(rushing) for name in names}
    with ExitStack() as stack, progress("killing", kills) as show:
        options = ["--bind", f"ipc://{folder}/socket", "--state-dir", folder / "state", "--state-limit-mb", 200]
        options += ["--shm", stack.enter_context(shm_name())] if IS_SUPPORTED else []
        servers = stack.enter_context(ExitStack())

        def start(port):
            server = forked_server(*options, "--udp", port, log=folder / "log", first=disregard_latency)
            return servers.enter_context(server)

        with forked(open_loops, folder / "state", names) as opener:
            opener.join()
        addresses = (server := start(0)).wait()
        drivers = {name: stack.enter_context(forked(drive, addresses, name, seed, tallies[name])) for name in names}
        try:
            for count in range(kills):
                wait_for_all(tallies, drivers)
                life_s = 0.01 + longest_life_s * chance.random() ** 12  # mostly short, and some span a checkpoint
                compiled.update(found := live(addresses, drivers, rushing, life_s))
                kills_of_compiled += all(found.values())
                assert server.process.is_alive(), server.log_text()
                servers.close()
                rushing.value = False
                if count % 10 == 9:  # once more, while it recovers
                    start(addresses["udp"])
                    time.sleep(chance.uniform(0.1, 1.0) * restarts[-1])
                    servers.close()
                began = time.monotonic()
                (server := start(addresses["udp"])).wait()
                restarts.append(time.monotonic() - began)
                show(count + 1)
            wait_for_all(tallies, drivers)
        finally:
            for tally in tallies.values():
                tally.done.value = True
        for name, driver in drivers.items():
            driver.join(PATIENCE_S)
            assert driver.exitcode == 0, f"the plant {name} has failed"
        assert server.stop() == 0
    log = server.log_text()
    assert " error " not in log, log
    verdicts = [verify(found) for found in find_runs(folder / "state")]
    assert sorted(verdict.loop for verdict in verdicts) == sorted(names)
    for verdict in verdicts:  # damage is allowed: a kill may tear a record whose reply was never sent
        assert verdict.first_difference is None, verdict
        assert verdict.last_step == tallies[verdict.loop].answered.value - 1, verdict
        assert verdict.steps == verdict.last_step - verdict.first_step + 1, verdict
    return Counter(
        {f"steps of {name}": tally.answered.value for name, tally in tallies.items()}
        | {f"compiled steps of {name}, at least": steps for name, steps in compiled.items()},
        kills=kills,
        kills_with_every_lane_compiled=kills_of_compiled,
        kills_while_starting=kills // 10,
        client_kills=sum(tally.deaths.value for tally in tallies.values()),
        steps_replayed=sum(verdict.steps for verdict in verdicts),
        torn_records=sum(len(verdict.damage) for verdict in verdicts),
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=0)
    args, total = parser.parse_args(), Counter()
    for first in range(0, args.kills, ROUND):
        with tempfile.TemporaryDirectory() as scratch:
            seed = args.seed + first
            total.update(run(Path(scratch), min(ROUND, args.kills - first), seed, with_budget=seed // ROUND % 4 == 1))
        print(f"so far: {dict(total)}", file=sys.stderr)
    json.dump(total, sys.stdout, indent=2)
