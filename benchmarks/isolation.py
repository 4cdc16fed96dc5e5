"""A loop stays on time whatever else the server has to do."""

import os
import pty
import signal
import subprocess
import sys
import tempfile
import time
import urllib.request
from contextlib import ExitStack, contextmanager, nullcontext
from functools import partial

import msgpack
import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.awake import PROCESSES, beside
from benchmarks.problems import auto_config, k_alone_cost, total_cost
from benchmarks.results import Result, Turns
from benchmarks.round_trips import PERIOD_US, RATE_HZ
from benchmarks.steps import ours
from controller_client import Client
from controller_client.sockets import connect
from controller_service.tools.profile.latency import Tally
from controller_service.tools.profile.rig import Rig
from controller_service.tools.profile.target import own_server
from controller_service.tools.profile.workload import Workload

BUDGET_US = 1000
OBSERVE_EVERY_S = 0.1


def heavy_update(effort):
    """Up to 48 far-off fences join the cost, until learning takes 10 ms a step. The period is a fifth of it."""
    faces = np.random.default_rng(0).normal(size=(2000, 12)).tolist()
    fence = {"kind": "polytope", "F": faces, "h": [1e6] * len(faces)}
    for fences in (8, 16, 24, 32, 48):
        config = auto_config(12, 4, cost={"kind": "sum", "terms": [{"kind": "quadratic"}, *[fence] * fences]})
        trial = ours(config, warm_up=16)
        for _ in range(3):
            trial.advance(16)
        if trial.step_us() >= 10_000:
            break
    period_us = trial.step_us() / 5
    steps = effort.of(10_000)
    workload = Workload.of(config | {"budget_us": period_us / 2}, rows=steps + 1000)
    with own_server("tcp") as (target, _), target.fresh_loop(workload) as loop:
        link = _CostMeter(loop.link)
        rig = Rig(link, workload, 1e6 / period_us)
        (tally,) = _compare(rig, [nullcontext], effort, 20, 500 * period_us / 1e6, period_us / 2)
        learned = loop.stats()["learned_steps"]
    setting = f"update {5 * period_us:,.0f} µs; in the median turn {tally.typical_p99():,.0f} µs"
    measure = "update of five periods: the client's p99 over the budget"
    yield Result(measure, tally.latency.summary()["p99"], tally.deadline_us, "µs", at_most=1, remark=setting)
    alone = k_alone_cost(workload.design, workload.gusts[: link.steps])
    remark = f"learned from {learned / link.steps:.0%} of steps"
    measure = "update of five periods: cost over K alone's"
    yield Result(measure, link.cost / link.steps, alone / link.steps, "a step", at_most=0.99, remark=remark)


def neighbour(effort):
    """The same neighbour on another server shows what its share of the cores alone costs."""
    workload = Workload.of(auto_config(12, 4, budget_us=BUDGET_US))
    with ExitStack() as stack:
        target, other = (stack.enter_context(own_server("tcp"))[0] for _ in range(2))
        stack.enter_context(other.fresh_loop(workload))  # its budget has that server take the same care
        neighbours = [stack.enter_context(_neighbour_at(each.endpoint)) for each in (target, other)]
        rig = Rig(stack.enter_context(target.fresh_loop(workload)).link, workload, RATE_HZ)
        quiet, busy, apart = _compare(rig, [nullcontext, *neighbours], effort, 16, 2, BUDGET_US)
    remark = f"in the median turn {busy.typical_p99():,.0f} µs"
    measure = "beside a neighbour's opens, learning and statistics: p99 over the budget"
    yield Result(measure, busy.latency.summary()["p99"], BUDGET_US, "µs", at_most=1, remark=remark)
    for name, side in (("without", quiet), ("with it on another server", apart)):
        measure = f"late replies beside it over those {name}"
        yield Result(measure, busy.misses, max(side.misses, 1), f"of {busy.latency.count:,}", at_most=1.2)


@contextmanager
def _neighbour_at(endpoint):
    """Gives the condition in which it is at work."""
    wanted, working, opens = PROCESSES.Event(), PROCESSES.Lock(), PROCESSES.Value("i", -1)

    @contextmanager
    def disturbed():
        wanted.set()
        yield
        wanted.clear()
        with working:  # the next turn starts only when the server has finished the neighbour's work
            pass

    with beside(_disturb, endpoint, wanted, working, opens) as process:
        _wait_for(lambda: opens.value == 0, process.is_alive)
        yield disturbed
        _wait_for(lambda: opens.value > 0, process.is_alive)


def observers(effort):
    workload = Workload.of(auto_config(12, 4))
    scrapes = PROCESSES.Value("i", 0, lock=False)
    with ExitStack() as stack:
        target, server = stack.enter_context(own_server("tcp", options=["--metrics", "0"]))
        rig = Rig(stack.enter_context(target.fresh_loop(workload)).link, workload, RATE_HZ)
        scraper = stack.enter_context(beside(_scrape, server.endpoints[-1], scrapes))
        watcher, screens = stack.enter_context(_watching(target.endpoint))
        _wait_for(lambda: scrapes.value and screens(), lambda: scraper.is_alive() and watcher.poll() is None)
        for process in (scraper, watcher):
            os.kill(process.pid, signal.SIGSTOP)
        before = np.array([scrapes.value, screens()])
        conditions = [nullcontext, partial(_resumed, scraper.pid), partial(_resumed, watcher.pid)]
        alone, *observed = _compare(rig, conditions, effort, 30, 0.5, PERIOD_US)
        looks = np.array([scrapes.value, screens()]) - before
    for name, tally, count in zip(("scraped", "watched"), observed, looks, strict=True):
        remark = f"{count} looks; in the median turn {tally.typical_p99():,.0f} / {alone.typical_p99():,.0f}"
        p99s = (side.latency.summary()["p99"] for side in (tally, alone))
        yield Result(f"p99 when {name} at 10 Hz over p99 alone", *p99s, "µs", at_most=1.1, remark=remark)


def _compare(rig, conditions, effort, rounds, turn_s, deadline_us):
    rig.run(0.25, Tally(deadline_us))  # warm up
    tallies = [Turns(deadline_us) for _ in conditions]
    for condition, tally in effort.turns(zip(conditions, tallies, strict=True), rounds):
        with condition():
            rig.run(turn_s, tally.next_turn())
    return tallies


class _CostMeter:
    """A link that adds up the cost on the plant's side."""

    def __init__(self, link):
        self.encode, self.exchange, self._decode = link.encode, link.exchange, link.decode
        self.cost = self.steps = 0

    def decode(self, reply, x):
        u, status = self._decode(reply, x)
        self.cost += total_cost(x, u)
        self.steps += 1
        return u, status


def _disturb(endpoint, wanted, working, opens):
    """Opens a 200×20 plant again and again. While each opens, steps a 50×10 loop and asks for its statistics."""
    threadpool_limits(1)
    large = msgpack.packb({"type": "open", "version": 1, "loop": "large", "config": auto_config(200, 20)})
    workload = Workload.of(auto_config(50, 10))
    A, B, x = workload.design.A, workload.design.B, np.zeros(50)
    with connect(endpoint, 120, None, None) as opener, Client(endpoint, "busy", workload.config, timeout=120) as client:
        opens.value = 0
        while wanted.wait():
            with working:
                opener.send(large)
                while not opener.poll(5):
                    x = A @ x + B @ client.step(x) + workload.gusts[client.t % len(workload.gusts)]
                    if client.t % 10 == 0:
                        client.stats()
                if (reply := msgpack.unpackb(opener.recv()))["type"] != "opened":
                    raise RuntimeError(reply)
                opener.send(msgpack.packb({"type": "close", "loop": "large"}))
                opener.recv()
                opens.value += 1
            time.sleep(0.01)


def _scrape(url, scrapes):
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    while True:
        with direct.open(url) as page:
            scrapes.value += b"controller_loop_steps_total{" in page.read()
        time.sleep(OBSERVE_EVERY_S - time.monotonic() % OBSERVE_EVERY_S)


@contextmanager
def _watching(endpoint):
    """The real `watch` on a pseudo-terminal, and a function that counts the screens that it has drawn."""
    terminal, device = pty.openpty()
    command = [sys.executable, "-m", "controller_service", "watch", endpoint, "--interval", str(OBSERVE_EVERY_S)]
    with ExitStack() as stack:
        drawn = stack.enter_context(tempfile.NamedTemporaryFile())
        reader = stack.enter_context(subprocess.Popen(["cat"], stdin=terminal, stdout=drawn, stderr=subprocess.DEVNULL))
        stack.callback(reader.kill)
        environment = os.environ | {"TERM": "xterm"}
        watcher = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=device, env=environment)
        stack.callback(stack.enter_context(watcher).kill)
        os.close(terminal)
        os.close(device)
        yield watcher, lambda: os.pread(drawn.fileno(), 1 << 28, 0).count(endpoint.encode())


@contextmanager
def _resumed(pid):
    os.kill(pid, signal.SIGCONT)
    yield
    os.kill(pid, signal.SIGSTOP)


def _wait_for(condition, alive):
    while alive():
        if condition():
            return
        time.sleep(0.05)
    raise RuntimeError("a process that the benchmark needs has ended")
