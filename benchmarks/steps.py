"""The cost of a step in process, with no sockets."""

import time
from contextlib import ExitStack

import numpy as np

from benchmarks.problems import auto_config, exact_config, k_alone_cost, total_cost
from benchmarks.results import Result
from controller_service import Controller
from controller_service.control.loop import Loop
from controller_service.tools.profile.latency import Tally
from controller_service.tools.profile.rig import Rig
from controller_service.tools.profile.target import own_server
from controller_service.tools.profile.workload import Workload
from controller_service.tools.runner import Plant, run_closed_loop

JAX_SIZES = ((4, 2, 10), (12, 4, 32), (50, 10, 32), (12, 4, 200))
AGREEMENT = 1e-7  # of the largest input
ROUNDS = 20


class Contender:
    """A controller in closed loop with a plant of its own, advanced a block at a time. Only its step is timed."""

    def __init__(self, workload, step, warm_up):
        self._workload, self._step = workload, step
        self._runs = []
        self.advance(warm_up)

    def advance(self, steps):
        gusts = self._workload.gusts.take(sum(len(run.u) for run in self._runs) + np.arange(steps), 0, mode="wrap")
        start = self._runs[-1].final_x if self._runs else None
        self._runs.append(run_closed_loop(Plant.of(self._workload.design), self._step, gusts, start=start))
        if self._runs[-1].diverged:
            raise RuntimeError("a loop diverged, so its timing means nothing")

    def step_us(self):
        """The median over blocks of the mean step, which counts a periodic heavy step but not a passing stall."""
        return 1e6 * float(np.median([run.seconds.mean() for run in self._runs[1:]]))

    def inputs(self):
        return np.concatenate([run.u for run in self._runs])

    def cost(self):
        return sum(total_cost(run.x, run.u) for run in self._runs)


def ours(config, warm_up):
    return Contender(Workload.of(config), Controller(config).step, warm_up)


def exact(n_x, n_u, memory):
    return ours(exact_config(n_x, n_u, memory), warm_up=2 * memory + 2)  # until the noise buffer is full


def race(contenders, effort, block):
    for contender in effort.turns(contenders, ROUNDS):
        contender.advance(block)
    return [contender.step_us() for contender in contenders]


def respond_phase(effort):
    def timed(memory):
        workload = Workload.of(exact_config(12, 4, memory))
        loop, times = Loop(workload.design), []

        def step(x):
            loop.prepare()
            began = time.perf_counter_ns()
            loop.x[:] = x
            loop.respond(loop.t)
            times.append(time.perf_counter_ns() - began)
            return loop.u

        contender = Contender(workload, step, warm_up=2 * memory + 2)
        times.clear()
        return contender, times

    contenders, times = zip(timed(1000), timed(10), strict=True)
    race(contenders, effort, block=100)
    long, short = (np.median(ns) / 1e3 for ns in times)
    yield Result("respond phase, 12×4, H = 1,000 over H = 10, flat out", long, short, "µs", at_most=1.5)

    with own_server("ipc") as (target, _), ExitStack() as stack:
        workloads = [Workload.of(exact_config(12, 4, memory)) for memory in (1000, 10)]
        loops = [stack.enter_context(target.fresh_loop(workload)) for workload in workloads]
        for rig in effort.turns(
            [Rig(*side, 200) for side in zip((loop.link for loop in loops), workloads, strict=True)], 12
        ):
            rig.run(0.5, Tally(5000))
        long, short = (loop.stats()["stages_us"]["respond"]["p50"] for loop in loops)
    yield Result("the same in a server, paced at 200 Hz", long, short, "µs", at_most=1.5)


def exact_step(effort):
    long, short = race([exact(4, 2, 1000), exact(4, 2, 100)], effort, block=200)
    yield Result("whole exact step, 4×2, H = 1,000 over H = 100", long, short, "µs", at_most=12)


def against_jax(effort):
    from benchmarks.jax_step import JaxController

    for n_x, n_u, memory in JAX_SIZES:
        config = exact_config(n_x, n_u, memory)
        baseline = JaxController(config)
        theirs, mine = Contender(Workload.of(config), baseline.step, 2 * memory + 2), exact(n_x, n_u, memory)
        times = race([theirs, mine], effort, block=100)
        error = np.abs(theirs.inputs() - mine.inputs()).max() / np.abs(mine.inputs()).max()
        if not error < AGREEMENT:
            raise RuntimeError(f"the JAX baseline does not take the same step: its inputs differ by {error:.1e}")
        remark = f"inputs agree to {error:.0e}; {baseline.projected_share():.0%} of blocks projected"
        measure = f"jitted JAX over our exact step, {n_x}×{n_u}, H = {memory}"
        yield Result(measure, *times, "µs", at_least=5, remark=remark)


def against_mpc(effort):
    from benchmarks.osqp_mpc import CondensedMpc, SparseMpc

    warm_up, block = 200, 512
    config = auto_config(12, 4)
    workload = Workload.of(config, rows=warm_up + effort.of(ROUNDS) * block)
    config["plant"] |= {"u_min": [-2.0] * 4, "u_max": [2.0] * 4}  # twice the gusts' standard deviation
    workload = Workload(Workload.of(config).design, workload.gusts)
    controllers = (Controller(config), CondensedMpc(config), SparseMpc(config))
    mine, *forms = contenders = [Contender(workload, controller.step, warm_up) for controller in controllers]
    race(contenders, effort, block)
    if not np.isclose(forms[0].cost(), forms[1].cost(), rtol=0.01):
        raise RuntimeError("the two forms of MPC disagree, so one does not solve its problem")
    mpc, lqr = min(forms, key=Contender.step_us), k_alone_cost(workload.design, workload.gusts)
    remark = f"cost over clipped LQR's: MPC {mpc.cost() / lqr:.3f}, auto {mine.cost() / lqr:.3f}"
    measure = "OSQP MPC of horizon 10 over the whole `auto` step, 12×4"
    yield Result(measure, mpc.step_us(), mine.step_us(), "µs", at_least=5, remark=remark)
