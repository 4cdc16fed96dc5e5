"""A simulated rig that steps on a fixed schedule.

Step k is due at start + k · period whatever happened before, and its latency counts from then. So a stall is charged
to every step that it delays, as it would be on hardware, and not only to the one that met it.
"""

import gc
import time
from functools import partial

from controller_service.errors import InputError
from controller_service.service.system.host import SLEEP_OVERSHOOT_NS
from controller_service.tools.profile.latency import Tally
from controller_service.tools.profile.links import Link
from controller_service.tools.profile.workload import Workload
from controller_service.tools.runner import Array, Plant, run_closed_loop

SPIN_NS = SLEEP_OVERSHOOT_NS  # the last of each wait is spent spinning
GRACE_S = 2.0  # how far behind its schedule a run may end
TIMELINE_POINTS = 500

_BLOCK = 256  # steps simulated at a time; allocating for more would make the next one late


class _OutOfTime(Exception):
    pass


def wait_until(due_ns: int) -> None:
    if (spare := due_ns - time.perf_counter_ns() - SPIN_NS) > 0:
        time.sleep(spare / 1e9)
    while time.perf_counter_ns() < due_ns:
        pass


class Rig:
    """Each `run` continues the same plant from where the last one left it."""

    def __init__(self, link: Link, workload: Workload, rate_hz: float) -> None:
        self._link, self._gusts, self._plant = link, workload.gusts, Plant.of(workload.design)
        self._period_ns = 1e9 / rate_hz
        self._x, self._u = workload.design.x_op, workload.design.u_op
        self._t = 0

    def run(self, seconds: float, tally: Tally) -> list[list[float]]:
        """Returns a timeline: [seconds, µs] pairs that give the worst latency in each slice of the run."""
        collecting = gc.isenabled()
        gc.disable()
        schedule = _Schedule(seconds, self._period_ns, tally)
        try:
            while schedule.left:
                self._simulate_block(schedule)
        except _OutOfTime:
            # These were late already. Leaving them out would make an overloaded server look better.
            now = time.perf_counter_ns()
            while schedule.left:
                schedule.record("unsent", now)
        finally:
            if collecting:
                gc.enable()
        return schedule.timeline()

    def _simulate_block(self, schedule: "_Schedule") -> None:
        first = self._t % len(self._gusts)
        gusts = self._gusts[first : first + min(_BLOCK, schedule.left)]
        trajectory = run_closed_loop(self._plant, partial(self._step, schedule), gusts, start=self._x)
        if trajectory.diverged:
            raise InputError("the simulated plant diverged; check that `simulate` holds this config stable")
        self._x = trajectory.final_x

    def _step(self, schedule: "_Schedule", x: Array) -> Array:
        link, clock = self._link, time.perf_counter_ns
        frame = link.encode(self._t, x)
        if clock() > schedule.last_chance_ns:
            raise _OutOfTime
        wait_until(schedule.due_ns())
        sent = clock()
        reply = link.exchange(frame)
        answered = clock()
        self._t += 1
        if reply is None:
            schedule.record("lost", answered)
        else:
            self._u, status = link.decode(reply, x)
            schedule.record(status, answered, answered - sent)
        return self._u


class _Schedule:
    def __init__(self, seconds: float, period_ns: float, tally: Tally) -> None:
        self.left = self._steps = max(1, round(seconds * 1e9 / period_ns))
        self._period_ns, self._tally = period_ns, tally
        self._worst_ns = [0] * min(self._steps, TIMELINE_POINTS)
        self._start_ns = time.perf_counter_ns() + 10 * SPIN_NS
        self.last_chance_ns = self._start_ns + self._steps * period_ns + GRACE_S * 1e9

    def due_ns(self) -> int:
        return self._start_ns + int((self._steps - self.left) * self._period_ns)

    def record(self, status: str, ended_ns: int, round_trip_ns: int | None = None) -> None:
        latency_ns = ended_ns - self.due_ns()
        self._tally.record(status, latency_ns, round_trip_ns)
        slot = (self._steps - self.left) * len(self._worst_ns) // self._steps
        self._worst_ns[slot] = max(self._worst_ns[slot], latency_ns)
        self.left -= 1

    def timeline(self) -> list[list[float]]:
        slice_s = self._steps * self._period_ns / 1e9 / len(self._worst_ns)
        return [[k * slice_s, ns / 1e3] for k, ns in enumerate(self._worst_ns)]
