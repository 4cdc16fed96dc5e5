"""Runs at each rate and size, and what they say that this machine can hold. The result is the JSON output."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from threadpoolctl import threadpool_limits

from controller_service.tools.profile.latency import Tally
from controller_service.tools.profile.machine import describe_machine
from controller_service.tools.profile.rig import Rig
from controller_service.tools.profile.target import Target, echo_link
from controller_service.tools.profile.workload import Workload
from controller_service.tools.progress import progress

FORMAT_VERSION = 1
SWEEP_HZ = (100, 200, 500, 1000, 2000, 5000, 10_000, 20_000, 50_000, 100_000)
REPLY_STAGES = ("decode", "respond", "journal", "encode")
ON_TIME = 0.99  # the share of steps that must be on time for a rate to be held

Figures = dict[str, Any]


@dataclass(frozen=True)
class Study:
    server: Target
    echo: Target
    seconds: float

    def run(self, workloads: Sequence[Workload], rates: Sequence[float] | None) -> Figures:
        """With no `rates`, climb until two in a row are not held: one alone may be a passing stall."""
        runs, verdicts = [], []
        for workload in workloads:
            tried: list[Figures] = []
            for rate in rates or SWEEP_HZ:
                tried.append(self._measure(workload, rate))
                if not rates and [run["held"] for run in tried[-2:]] == [False, False]:
                    break
            runs += tried
            verdicts.append(verdict(tried))
        return {
            "version": FORMAT_VERSION,
            "machine": describe_machine(),
            "transport": self.server.transport,
            "echo_transport": self.echo.transport,
            "runs": runs,
            "verdicts": verdicts,
        }

    def _measure(self, workload: Workload, rate_hz: float) -> Figures:
        """The loop runs unbroken, as a rig's would. The echo runs half before it and half after, so drift cancels."""
        design = workload.design
        budget_us = design.config.budget_us
        ours, floor = (Tally(budget_us or 1e6 / rate_hz) for _ in range(2))
        with (
            progress(f"{design.n_x}x{design.n_u} at {rate_hz:g} Hz, {2 * self.seconds:g} s", 4) as show,
            threadpool_limits(1),  # the plant's BLAS threads would spin on the server's cores
            echo_link(self.echo, workload) as link,
        ):
            echo_rig = Rig(link, workload, rate_hz)
            echo_rig.run(self.seconds / 2, floor)
            show(1)  # only between runs: drawing takes longer than a step
            with self.server.fresh_loop(workload) as loop:
                timeline = Rig(loop.link, workload, rate_hz).run(self.seconds, ours)
                stats = loop.stats()
            show(3)
            echo_rig.run(self.seconds / 2, floor)
        figures, echo = ours.figures(), floor.figures()
        return {
            "n_x": design.n_x,
            "n_u": design.n_u,
            "rate_hz": rate_hz,
            "budget_us": budget_us,
            "deadline_us": ours.deadline_us,
            "journal": stats["journal"] is not None,
            "held": is_held(figures, rate_hz),
            **figures,
            "timeline_us": timeline,
            "stages_us": split_by_stage(figures, stats),
            "echo": echo | {"held": is_held(echo, rate_hz)},
            "over_echo": {key: figures["latency_us"][key] / echo["latency_us"][key] for key in ("p50", "p99")},
            "server": stats,
            "warnings": stats["warnings"],
        }


def is_held(figures: Figures, rate_hz: float) -> bool:
    """Nearly every reply met the deadline, and came before the next step was due: a budget may exceed the period."""
    return bool(figures["misses"] <= (1 - ON_TIME) * figures["steps"] and figures["latency_us"]["p99"] <= 1e6 / rate_hz)


def split_by_stage(figures: Figures, stats: Figures) -> dict[str, Figures]:
    """Transport is what the server's stages leave of the round trip. Tails do not subtract, so it has none."""
    columns = ("mean", "p50", "p99", "max")
    timed = {name: times for name, times in stats["stages_us"].items() if times["count"]}
    ours = {name: {key: timed[name][key] if name in timed else 0.0 for key in columns} for name in REPLY_STAGES}
    rest = {key: figures["round_trip_us"][key] - sum(times[key] for times in ours.values()) for key in columns[:2]}
    return {
        "send_delay": {key: figures["send_delay_us"][key] for key in columns},
        "transport": {key: max(rest[key], 0.0) if key in rest else None for key in columns},
        **ours,
        "prepare": {key: timed["prepare"][key] if "prepare" in timed else 0.0 for key in columns},
    }


def verdict(runs: Sequence[Figures]) -> Figures:
    """The fastest rate that was held, and the budgets that were met at it."""
    best = max((run for run in runs if run["held"]), key=lambda run: run["rate_hz"], default=None)
    return {
        "n_x": runs[0]["n_x"],
        "n_u": runs[0]["n_u"],
        "rate_hz": best and best["rate_hz"],
        "budget_us": best and {key: _round_up(best["latency_us"][key]) for key in ("p99", "p99.9", "max")},
        "not_held_hz": [run["rate_hz"] for run in runs if not run["held"]],
        "echo_not_held_hz": [run["rate_hz"] for run in runs if not run["echo"]["held"]],
    }


def _round_up(us: float) -> int:
    """To two digits."""
    unit: int = 10 ** max(len(str(math.ceil(us))) - 2, 0)
    return math.ceil(us / unit) * unit
