"""Round trips of a 12×4 `auto` loop at 1 kHz, from each step's scheduled time, on each lane beside its floor."""

import time
from contextlib import ExitStack

import numpy as np

from benchmarks import in_c
from benchmarks.awake import PROCESSES, beside
from benchmarks.problems import auto_config
from benchmarks.results import Effort, Result, Turns
from controller_client import Client
from controller_service.tools.profile.latency import Tally
from controller_service.tools.profile.rig import Rig
from controller_service.tools.profile.target import Target, echo_link, own_echo, own_server
from controller_service.tools.profile.workload import Workload

RATE_HZ, WATCH_HZ = 1000, 50
PERIOD_US = 1e6 / RATE_HZ
TURN_S = 0.25
ROUNDS_A_START = 8  # a process tends to keep the cores that it first got, and that moves its median by a tenth


def over_echo(effort):
    for transport in ("ipc", "tcp"):
        yield from _beside_its_echo(effort, transport, f"ZeroMQ over a pyzmq echo, {transport}", 1.05, 1.2, 1.2)


def udp_lane(effort):
    yield from _beside_its_echo(effort, "udp", "UDP over a C echo", 1.3, 1.5, 2)


def _beside_its_echo(effort, transport, measure, p50, p99, watched_p99):
    """The last side shows what a watcher costs any program on this machine, by taking a share of its cores."""
    sides = (kind(transport, is_watched=is_watched) for is_watched in (False, True) for kind in (served, echoed))
    ours, floor, watched, crowded = take_turns(effort, 32, *sides)
    yield compared(measure, "p50", ours, floor, p50)
    yield compared(measure, "p99", ours, floor, p99)
    yield compared(f"{measure}, watched", "p50", watched, floor, p50)
    yield compared(f"{measure}, watched", "p99", watched, floor, watched_p99)
    yield compared("the same, with another server watched beside the echo", "p99", watched, crowded, watched_p99)


def shared_memory(effort):
    from_c, from_python, floor = take_turns(effort, 16, _c_client, _python_client, echoed("ipc"))
    yield compared("shared memory over a pyzmq echo on ipc, from the C client", "p50", from_c, floor, 0.1)
    yield compared("shared memory over a pyzmq echo on ipc, from `Client.step`", "p50", from_python, floor, 0.3)


def lock_step(effort):
    workload = Workload.of(auto_config(12, 4))
    plant, rates = np.hstack([workload.design.A, workload.design.B]), {"shm": [], "ipc": []}
    with ExitStack() as stack:
        targets = {lane: stack.enter_context(own_server(lane))[0] for lane in rates}
        clients = {lane: stack.enter_context(Client(targets[lane].endpoint, config=workload.config)) for lane in rates}
        states = dict.fromkeys(rates, np.zeros(12))
        A, B = plant[:, :12].copy(), plant[:, 12:].copy()
        for lane in effort.turns(rates, 20):
            x, step, began = states[lane], clients[lane].step, time.perf_counter()
            for w in workload.gusts:
                x = A.dot(x) + B.dot(step(x)) + w
            rates[lane].append(len(workload.gusts) / (time.perf_counter() - began))
            states[lane] = x
    measure = "lock-step co-simulation from Python, shared memory over ipc"
    yield Result(measure, *map(np.median, rates.values()), "steps/s", at_least=4)


def journal(effort):
    for transport in ("tcp", "udp", "shm"):
        recorded, plain = take_turns(effort, 24, served(transport, journal=True), served(transport))
        yield compared(f"with a journal over without, {transport}", "p50", recorded, plain, 1.07)


def compared(measure, percentile, ours, floor, target):
    remark = f"in the median turn {ours['typical']:,.0f} / {floor['typical']:,.0f}" * (percentile == "p99")
    return Result(f"{measure}, {percentile}", ours[percentile], floor[percentile], "µs", at_most=target, remark=remark)


def served(transport, journal=False, is_watched=False):
    def rig(stack, workload):
        target, _ = stack.enter_context(own_server(transport, journal))
        loop = stack.enter_context(target.fresh_loop(workload))
        plain = Rig(loop.link, workload, RATE_HZ)
        return _Watched(stack, plain, target.endpoint, loop.name) if is_watched else plain

    return rig


def echoed(transport, is_watched=False):
    def rig(stack, workload):
        echo = Target(in_c.udp_echo(stack)) if transport == "udp" else stack.enter_context(own_echo(transport))
        plain = Rig(stack.enter_context(echo_link(echo, workload)), workload, RATE_HZ)
        if not is_watched:
            return plain
        target, _ = stack.enter_context(own_server("tcp"))
        loop = stack.enter_context(target.fresh_loop(workload))
        Rig(loop.link, workload, RATE_HZ).run(0.05, Tally(PERIOD_US))
        return _Watched(stack, plain, target.endpoint, loop.name)

    return rig


def _c_client(stack, workload):
    target, _ = stack.enter_context(own_server("shm"))
    target.ask(type="open", version=1, loop="rig", config=workload.config)
    return in_c.PacedRig(stack, target.endpoint, "rig", workload, RATE_HZ)


def _python_client(stack, workload):
    target, _ = stack.enter_context(own_server("shm"))
    return Rig(_WholeStep(stack.enter_context(Client(target.endpoint, config=workload.config))), workload, RATE_HZ)


class _WholeStep:
    """A link that has the client's encoding and decoding inside the clock."""

    def __init__(self, client):
        self.exchange = client.step

    def encode(self, t, x):
        return x

    def decode(self, u, x):
        return u, "ok"


class _Watched:
    """A rig whose loop has its `stats` and its `history` read by another process while it runs."""

    def __init__(self, stack, rig, endpoint, loop):
        self._rig, self._wanted, self._looks = rig, PROCESSES.Event(), PROCESSES.Value("i", 0, lock=False)
        watcher = stack.enter_context(beside(_watch, endpoint, loop, self._wanted, self._looks))
        while not self._looks.value:
            assert watcher.is_alive()
            time.sleep(0.01)

    def run(self, seconds, tally):
        before = self._looks.value
        self._wanted.set()
        self._rig.run(seconds, tally)
        self._wanted.clear()
        assert self._looks.value > before, "the loop was not watched"


def _watch(endpoint, loop, wanted, looks):
    with Client(endpoint, loop) as client:
        while True:
            client.stats(), client.history()
            looks.value += 1
            time.sleep((1 + 0.1 * np.random.uniform(-1, 1)) / WATCH_HZ - 0.002)  # at no fixed phase to the steps
            wanted.wait()


def take_turns(effort, rounds, *sides):
    workload = Workload.of(auto_config(12, 4))
    tallies = [Turns(PERIOD_US) for _ in sides]
    for _ in range(effort.of(rounds // ROUNDS_A_START)):
        with ExitStack() as stack:
            rigs = [side(stack, workload) for side in sides]
            for rig in rigs:
                rig.run(TURN_S, Tally(PERIOD_US))  # warm up
            for rig, tally in Effort(1).turns(zip(rigs, tallies, strict=True), ROUNDS_A_START):
                rig.run(TURN_S, tally.next_turn())
    return [tally.latency.summary() | {"typical": tally.typical_p99()} for tally in tallies]
