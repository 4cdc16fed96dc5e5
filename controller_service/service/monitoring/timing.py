"""How long one loop's steps take, in bounded memory.

A step only appends its clock readings to a list. Every so often, after a reply, the list is folded into histograms
whose buckets are about 2% wide. Folding and reading are kernels: they run on the thread that answers, where a few dozen
NumPy calls with cold caches would take most of a millisecond.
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


class _Histograms(State):
    counts: Matrix
    table: Matrix  # a row of _FIGURES for each histogram; the count and the maximum are always up to date
    sums: Vector
    arrivals: Vector  # rings, of the recent steps
    latencies: Vector
    steps: int = 0


class Timings:
    def __init__(self) -> None:
        self.readings: list[int] = []  # READINGS a step, in nanoseconds
        self.prepares: list[int] = []  # durations, since one on a worker may serve several steps
        arrivals, latencies = np.zeros((2, RECENT_STEPS))
        counts, table = np.zeros((_RECENT + 1, _BUCKETS)), np.zeros((_RECENT + 1, len(_FIGURES)))
        self._all = _Histograms(
            counts=counts, table=table, sums=np.zeros(len(table)), arrivals=arrivals, latencies=latencies
        )
        self._fold = machine_code(_fold, self._all, np.zeros(0, np.int64), 0, False)

    def fold(self, *, summarise: bool = False) -> None:
        self._fold(self._all, np.array(self.readings + self.prepares, np.int64), len(self.readings), summarise)
        self.readings.clear()
        self.prepares.clear()

    def usual_period_ns(self) -> int:
        """The median time between recent steps, or 0 before there are two."""
        self.fold()
        periods = np.sort(np.diff(np.sort(self._all.arrivals[: self._all.steps])))
        return int(periods[len(periods) // 2]) if len(periods) else 0

    def statistics(self) -> dict[str, Any]:
        self.fold(summarise=True)
        rows = [dict(zip(_FIGURES, (int(count), *row), strict=True)) for count, *row in self._all.table.tolist()]
        arrivals, steps, recent = self._all.arrivals, self._all.steps, rows[_RECENT]
        span = float(arrivals[(steps - 1) % RECENT_STEPS] - arrivals[(steps - recent["count"]) % RECENT_STEPS])
        return {
            "latency_us": rows[_TOTAL],
            "stages_us": dict(zip(STAGES, rows, strict=False)),
            "recent_latency_us": {name: recent[name] for name in ("p50", "p99", "max")},
            "rate_hz": (recent["count"] - 1) * 1e9 / span if span > 0 else 0.0,
        }


@entry
def _fold(histograms: _Histograms, times: Any, readings: int, summarise: bool) -> None:
    """`times` holds so many `readings`, and then the durations of prepares."""
    for first in range(0, readings, READINGS):
        for stage in range(READINGS - 1):
            _count(histograms, stage, float(times[first + stage + 1] - times[first + stage]))
        slot, latency = histograms.steps % RECENT_STEPS, float(times[first + READINGS - 1] - times[first])
        histograms.arrivals[slot], histograms.latencies[slot] = times[first], latency
        histograms.steps += 1
        _count(histograms, np.int64(_TOTAL), latency)
    for index in range(readings, len(times)):
        _count(histograms, np.int64(_PREPARE), float(times[index]))
    if summarise:
        for bucket in range(_BUCKETS):
            histograms.counts[_RECENT, bucket] = 0.0
        histograms.table[_RECENT, 0] = histograms.table[_RECENT, -1] = histograms.sums[_RECENT] = 0.0
        for slot in range(min(histograms.steps, RECENT_STEPS)):
            _count(histograms, np.int64(_RECENT), histograms.latencies[slot])
        for row in range(_RECENT + 1):
            _summarise(histograms.counts[row], histograms.sums[row], histograms.table[row])


@kernel
def _count(histograms: _Histograms, row: Any, nanoseconds: float) -> None:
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
