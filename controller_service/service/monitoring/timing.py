"""How long one loop's steps take, in bounded memory.

A compiled step is counted at once in histograms whose buckets are about 2% wide. A step in Python only appends its
clock readings to a list, which is folded into them every so often, after a reply. Reading them is a kernel too, since a
few dozen NumPy calls with cold caches would take most of a millisecond.
"""

import math
from typing import Any

import numpy as np

from controller_service.compiled.arrays import Array
from controller_service.compiled.jit import entry, kernel, machine_code
from controller_service.compiled.state import Matrix, State, Vector

STAGES = ("decode", "respond", "journal", "encode", "send", "prepare")
READINGS = 6  # a step's: on arrival, and after each stage up to the send
FOLD_AT = 128 * READINGS
RECENT_STEPS = 1024

_PREPARE, _TOTAL, _RECENT = range(len(STAGES) - 1, len(STAGES) + 2)  # rows of the histograms
_SHARES = (0.5, 0.9, 0.99, 0.999)
_FIGURES = ("count", "mean", "p50", "p90", "p99", "p999", "max")
_LEAST_NS, _PER_OCTAVE, _BUCKETS = 100.0, 32, 30 * 32  # to over 100 s


class Histograms(State):
    counts: Matrix
    table: Matrix  # a row of _FIGURES for each histogram; the count and the maximum are always up to date
    sums: Vector
    arrivals: Vector  # rings, of the recent steps
    latencies: Vector
    steps: int = 0
    budget_ns: float
    misses: int = 0
    miss_run: int = 0
    longest_miss_run: int = 0


class Timings:
    def __init__(self, budget_us: float | None = None) -> None:
        self.readings: list[int] = []  # READINGS a step, in nanoseconds
        self.prepares: list[int] = []  # durations, since one on a worker may serve several steps
        arrivals, latencies = np.zeros((2, RECENT_STEPS))
        counts, table = np.zeros((_RECENT + 1, _BUCKETS)), np.zeros((_RECENT + 1, len(_FIGURES)))
        self.histograms = Histograms(
            counts=counts,
            table=table,
            sums=np.zeros(len(table)),
            arrivals=arrivals,
            latencies=latencies,
            budget_ns=1000.0 * (budget_us or math.inf),
        )
        self._fold = machine_code(_fold, self.histograms, np.zeros(0, np.int64), 0, False)

    def fold(self, *, summarise: bool = False) -> None:
        self._fold(self.histograms, np.array(self.readings + self.prepares, np.int64), len(self.readings), summarise)
        self.readings.clear()
        self.prepares.clear()

    def last_arrival(self) -> int:
        """Of those that have been folded."""
        return int(self.histograms.arrivals[(self.histograms.steps - 1) % RECENT_STEPS])

    def usual_period_ns(self) -> int:
        """The median time between recent steps, or 0 before there are two."""
        self.fold()
        periods = np.sort(np.diff(np.sort(self.histograms.arrivals[: self.histograms.steps])))
        return int(periods[len(periods) // 2]) if len(periods) else 0

    def statistics(self) -> dict[str, Any]:
        self.fold(summarise=True)
        rows = [dict(zip(_FIGURES, (int(count), *row), strict=True)) for count, *row in self.histograms.table.tolist()]
        arrivals, steps, recent = self.histograms.arrivals, self.histograms.steps, rows[_RECENT]
        span = float(arrivals[(steps - 1) % RECENT_STEPS] - arrivals[(steps - recent["count"]) % RECENT_STEPS])
        return {
            "misses": self.histograms.misses,
            "longest_miss_run": self.histograms.longest_miss_run,
            "latency_us": rows[_TOTAL],
            "stages_us": dict(zip(STAGES, rows, strict=False)),
            "recent_latency_us": {name: recent[name] for name in ("p50", "p99", "max")},
            "rate_hz": (recent["count"] - 1) * 1e9 / span if span > 0 else 0.0,
        }


@entry
def _fold(histograms: Histograms, times: Any, readings: int, summarise: bool) -> None:
    """`times` holds so many `readings`, and then the durations of prepares."""
    for first in range(0, readings, READINGS):
        count_reply(histograms, times[first : first + READINGS])
    for index in range(readings, len(times)):
        count_prepare(histograms, times[index])
    if summarise:
        for bucket in range(_BUCKETS):
            histograms.counts[_RECENT, bucket] = 0.0
        histograms.table[_RECENT, 0] = histograms.table[_RECENT, -1] = histograms.sums[_RECENT] = 0.0
        for slot in range(min(histograms.steps, RECENT_STEPS)):
            _count(histograms, np.int64(_RECENT), histograms.latencies[slot])
        for row in range(_RECENT + 1):
            _summarise(histograms.counts[row], histograms.sums[row], histograms.table[row])


@kernel
def count_reply(histograms: Histograms, readings: Any) -> None:
    for stage in range(READINGS - 1):
        _count(histograms, stage, float(readings[stage + 1] - readings[stage]))
    slot, latency = histograms.steps % RECENT_STEPS, float(readings[READINGS - 1] - readings[0])
    histograms.arrivals[slot], histograms.latencies[slot] = readings[0], latency
    histograms.steps += 1
    _count(histograms, np.int64(_TOTAL), latency)
    histograms.miss_run = histograms.miss_run + 1 if latency > histograms.budget_ns else 0
    histograms.misses += histograms.miss_run > 0
    histograms.longest_miss_run = max(histograms.longest_miss_run, histograms.miss_run)


@kernel
def count_prepare(histograms: Histograms, nanoseconds: int) -> None:
    _count(histograms, np.int64(_PREPARE), float(nanoseconds))


@kernel
def _count(histograms: Histograms, row: Any, nanoseconds: float) -> None:
    bucket = math.ceil(_PER_OCTAVE * math.log2(max(nanoseconds / _LEAST_NS, 1.0)))
    histograms.counts[row, min(bucket, _BUCKETS - 1)] += 1.0
    histograms.sums[row] += nanoseconds
    histograms.table[row, 0] += 1.0
    histograms.table[row, -1] = max(histograms.table[row, -1], nanoseconds / 1000)


@kernel
def _summarise(counts: Array, total_ns: float, figures: Array) -> None:
    figures[1] = total_ns / 1000 / max(figures[0], 1.0)
    bucket, seen = 0, counts[0]
    for index, share in enumerate(_SHARES):
        while seen < share * figures[0] and bucket < _BUCKETS - 1:
            bucket += 1
            seen += counts[bucket]
        figures[2 + index] = min(math.ceil(_LEAST_NS * 2.0 ** (bucket / _PER_OCTAVE)) / 1000, figures[-1])
