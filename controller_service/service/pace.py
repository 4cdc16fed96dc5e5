"""Whether a loop's learning is light enough for the thread that answers. Times are those of `work_clock_ns`."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from controller_service.control.design import Design
from controller_service.control.loop import Loop
from controller_service.service.system.host import work_clock_ns

_LEAST_ALLOWANCE_NS = 100_000  # handing work to another thread costs about as much
_LOCK_STEP_ALLOWANCE_NS = 1_000_000
_TRANSPORT_US = 100  # about the least that a ZeroMQ round trip takes
_TRIAL_STEPS = 64
_TRIAL_NS = 200_000_000
_STRIKES, _CALM_STEPS = 3, 512  # one overrun may be a page fault; a fit recurs within a few hundred steps
_BATCH_NS, _LARGEST_BATCH = 5_000_000, 256  # how stale a deferred loop's policy may get


def allowance_ns(budgets_us: Iterable[float | None]) -> float:
    """How long one step's work may keep the server from the next request: half of the tightest budget."""
    tightest = min(filter(None, budgets_us), default=None)
    return _LOCK_STEP_ALLOWANCE_NS if tightest is None else max(_LEAST_ALLOWANCE_NS, 500 * tightest)


class Trial(NamedTuple):
    """What a design's steps cost on this machine."""

    reply_ns: int = 0  # a reply that does not learn
    mean_ns: int = 0  # a whole step
    peak_ns: int = 0

    def warnings(self, budget_us: float | None) -> list[str]:
        if budget_us is None:
            return []
        found = []
        if (needed := self.reply_ns / 1000 + _TRANSPORT_US) > budget_us:
            found.append(
                f"budget_us: {budget_us:g} is unlikely to hold over ZeroMQ: a reply takes {self.reply_ns / 1000:.0f} us"
                f" here and the transport about {_TRANSPORT_US} us; raise it to {2 * needed:.0f}, or use the UDP lane"
            )
        if self.peak_ns > allowance_ns([budget_us]):
            found.append(
                f"budget_us: learning takes up to {self.peak_ns / 1000:.0f} us a step, so it may run in the background"
                f" and thin out (status `stale`); to learn from every step, raise budget_us to"
                f" {self.peak_ns / 250:.0f} or use a smaller learner"
            )
        return found


def run_trial(design: Design) -> Trial:
    """Time a few steps of a scratch loop."""
    loop, noise = Loop(design), np.random.default_rng(0)

    def timed_step(learning: bool) -> int:
        loop.x[:] = design.y_op + noise.standard_normal(design.n_y)
        began = work_clock_ns()
        loop.respond(loop.t, None, None, None, learning)
        (loop.prepare if learning else loop.advance)()
        return work_clock_ns() - began

    steps: list[int] = []
    while len(steps) < 4 or (len(steps) < _TRIAL_STEPS and sum(steps) < _TRIAL_NS):
        steps.append(timed_step(learning=True))
    replies = sorted(timed_step(learning=False) for _ in range(5)) if design.config.budget_us else [0]
    # The second longest, since one step may have met a page fault or a cold cache.
    return Trial(replies[len(replies) // 2], sum(steps) // len(steps), sorted(steps)[-2])


class Pace:
    """Starts from a trial and follows what is observed. A few overruns make a loop heavy, and a long calm light."""

    def __init__(self, trial: Trial, learns_in_respond: bool = False) -> None:
        self.learns_in_respond = learns_in_respond  # since the cost comes only with the next step
        self.waits = True  # whether a reply waits for learning
        self.heavy = False
        self.suspect = False  # its steps are to be timed, which a light loop is spared
        self.period_ns = 0.0
        self.since_last_ns = self.respond_ns = self._strikes = self._calm = 0
        self._sample_ns = float(trial.mean_ns)
        self._trial_peak_ns = trial.peak_ns

    def expect(self, allowance: float) -> None:
        """Go by the trial, where waiting for overruns would cost another loop its budget."""
        if self._trial_peak_ns > allowance:
            self.heavy = self.suspect = True
            self._calm = 0

    def note_period(self) -> None:
        """A running mean, in which a pause counts for little."""
        self.period_ns += (min(self.since_last_ns, 2 * self.period_ns + _LOCK_STEP_ALLOWANCE_NS) - self.period_ns) / 8

    def observe(self, work_ns: int, allowance: float, samples: int = 1) -> None:
        self.respond_ns = 0
        self._sample_ns += (work_ns / samples - self._sample_ns) / 8
        if work_ns > allowance:
            self._calm = 0
            self._strikes += 2 if work_ns > 4 * allowance else 1
            self.heavy = self.heavy or self._strikes >= _STRIKES
            return
        self._calm += 1
        if self._calm >= _CALM_STEPS:
            self.heavy = self.suspect = False
            self._strikes = self._calm = 0

    def note_calm(self, steps: int) -> None:
        """Of a light loop, whose steps were not timed one by one."""
        self._calm += steps
        if self._calm >= _CALM_STEPS:
            self._strikes = self._calm = 0

    def batch(self) -> int:
        """How many waiting samples to learn from at once. Older ones are skipped, so that the policy stays fresh."""
        return max(1, min(_LARGEST_BATCH, int(_BATCH_NS / max(self._sample_ns, 1))))
