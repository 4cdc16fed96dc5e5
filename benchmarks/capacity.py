"""How much one server holds: many loops, long runs, large plants, and the time that it takes to start."""

import time
import tracemalloc
from contextlib import ExitStack, contextmanager
from pathlib import Path

import msgpack
import numpy as np

from benchmarks.problems import auto_config, exact_config
from benchmarks.results import Result
from benchmarks.steps import exact, ours, race
from controller_client import Client
from controller_service.control.loop import Loop
from controller_service.tools.profile.target import own_echo, own_server
from controller_service.tools.profile.workload import Workload


class Fleet:
    """Plants of 4×2, each with a socket. In a round all send and then all receive, which is the exchange."""

    def __init__(self, sockets, workload):
        self._sockets, self._workload = sockets, workload
        self._x, self._t = np.zeros((len(sockets), 4)), 0
        self._exchanges, self._rounds = [], []

    def run(self, steps):
        design, gusts, loops = self._workload.design, self._workload.gusts, len(self._sockets)
        rounds, spent, started = max(1, steps // loops), 0.0, time.perf_counter()
        for t in range(self._t, self._t + rounds):
            states = enumerate(self._x.tolist())
            frames = [msgpack.packb({"type": "step", "loop": f"rig-{k}", "t": t, "x": x}) for k, x in states]
            began = time.perf_counter()
            for dealer, frame in zip(self._sockets, frames, strict=True):
                dealer.send(frame)
            frames = [dealer.recv() for dealer in self._sockets]
            spent += time.perf_counter() - began
            replies = [msgpack.unpackb(frame) for frame in frames]
            echoed = replies[0]["type"] == "step"
            u = -self._x @ design.K.T if echoed else np.array([reply["u"] for reply in replies])
            self._x = self._x @ design.A.T + u @ design.B.T + gusts.take(t + 37 * np.arange(loops), 0, mode="wrap")
        self._t += rounds
        self._exchanges.append(spent / rounds)
        self._rounds.append((time.perf_counter() - started) / rounds)

    def exchange_us(self):
        return 1e6 * float(np.median(self._exchanges))

    def round_us(self):
        """With the plants' own work, and any learning that the server does meanwhile."""
        return 1e6 * float(np.median(self._rounds))


@contextmanager
def fleet(target, loops, opening=True):
    workload = Workload.of(auto_config(4, 2))
    with ExitStack() as stack:
        sockets = [stack.enter_context(target.dealer()) for _ in range(loops)]
        for k, dealer in enumerate(sockets):
            request = {"type": "open", "version": 1, "loop": f"rig-{k}", "config": workload.config}
            dealer.send(msgpack.packb(request if opening else {"type": "ping"}))
            dealer.recv()
        yield Fleet(sockets, workload)


def many_loops(effort):
    with (
        own_server("tcp") as (server, _),
        own_echo("tcp") as echo,
        fleet(server, 100) as served,
        fleet(echo, 100, opening=False) as echoed,
    ):
        for side in effort.turns([served, echoed], 20):
            side.run(4800)
    for timed, microseconds in (("whole rounds", Fleet.round_us), ("the exchanges alone", Fleet.exchange_us)):
        rates = (100e6 / microseconds(side) for side in (served, echoed))
        yield Result(f"100 loops of 4×2 over the echo, tcp, {timed}", *rates, "steps/s", at_least=0.8)


def long_run(effort):
    early, total = 100_000 if effort.factor >= 0.1 else effort.of(1_000_000), effort.of(5_000_000)
    with own_server("ipc", True, ["--state-limit-mb", "256"]) as (target, server), fleet(target, 20) as plants:
        plants.run(early)
        before = _resident_mb(server)
        plants.run(total - early)
        after = _resident_mb(server)
    measure = f"resident memory after {total:,} steps over that after {early:,}; 20 loops, with a journal"
    yield Result(measure, after, before, "MB", at_most=1.05)


def start_up(effort):
    def seconds():
        began = time.perf_counter()
        with own_server("tcp") as (target, _), Client(target.endpoint, "rig", config, timeout=60) as client:
            client.step(np.zeros(12))
            return time.perf_counter() - began

    config = auto_config(12, 4)
    seconds()  # fills the kernel cache
    median = float(np.median([seconds() for _ in range(effort.of(3))]))
    yield Result("from starting `serve` to a first input, over 3 s", median, 3, "s", at_most=1)


def scaling(effort):
    """Each target is the algorithm's own order of growth, and a fifth more for time."""
    times = race([exact(12, 4, 320), exact(12, 4, 32)], effort, block=64)
    yield Result("10× H (320 over 32), exact step at 12×4; needs H", *times, "µs", at_most=12)
    sizes = _allocated_kb(exact_config(12, 4, 320)), _allocated_kb(exact_config(12, 4, 32))
    yield Result("10× H, memory; the history of M needs H²", *sizes, "kB", at_most=100)

    times = race([exact(120, 4, 32), exact(12, 4, 32)], effort, block=32)
    yield Result("10× states (120 over 12), exact step; needs n²", *times, "µs", at_most=120)
    times = race([ours(auto_config(120, 4), 32), ours(auto_config(12, 4), 32)], effort, block=16)
    yield Result("10× states, `auto` step; whitening needs n³", *times, "µs", at_most=1200)
    sizes = _allocated_kb(auto_config(120, 4)), _allocated_kb(auto_config(12, 4))
    yield Result("10× states, `auto` memory; needs n²", *sizes, "kB", at_most=100)

    with ExitStack() as stack:
        sides = []
        for loops in (200, 20):
            target, server = stack.enter_context(own_server("ipc"))
            sides.append((stack.enter_context(fleet(target, loops)), server))
        for plants, _ in effort.turns(sides, 20):
            plants.run(3200)
        yield Result("10× loops (200 over 20), a step of each", *(f.exchange_us() for f, _ in sides), "µs", at_most=12)
        yield Result("10× loops, resident memory", *(_resident_mb(server) for _, server in sides), "MB", at_most=10)


def _allocated_kb(config):
    """The most that a loop ever holds, over its making and its first steps."""
    design = Workload.of(config).design
    tracemalloc.start()
    loop = Loop(design)
    for t in range(20):
        loop.respond(t)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e3


def _resident_mb(server):
    status = Path(f"/proc/{server.process.pid}/status").read_text()
    return int(status.partition("VmRSS:")[2].split()[0]) * 1024 / 1e6
