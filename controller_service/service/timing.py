"""How long one loop's steps take, in bounded memory.

A step only appends its clock readings to a list. Every so often, after a reply, the list is folded into histograms
whose buckets are about 2% wide.
"""

from typing import Any

import numpy as np

STAGES = ("decode", "respond", "journal", "encode", "send", "prepare")
READINGS = 6  # a step's: on arrival, and after each stage up to the send
FOLD_AT = 128 * READINGS
RECENT_STEPS = 1024

_PREPARE, _TOTAL = len(STAGES) - 1, len(STAGES)
_PERCENTILES = {"p50": 0.5, "p90": 0.9, "p99": 0.99, "p999": 0.999}
_SHARES = np.array(list(_PERCENTILES.values()))
_UPPER_NS = np.ceil(100 * 2 ** (np.arange(30 * 32) / 32)).astype(np.int64)  # from 100 ns to over 100 s
_FIRST_BUCKET = np.arange(_TOTAL + 1) * len(_UPPER_NS)
_STEP_ROWS = np.array([*range(_PREPARE), _TOTAL])
_PREPARE_ROW = np.array([_PREPARE])


class Timings:
    def __init__(self) -> None:
        self.readings: list[int] = []  # READINGS a step, in nanoseconds
        self.prepares: list[int] = []  # durations, since one on a worker may serve several steps
        self._counts = np.zeros((_TOTAL + 1) * len(_UPPER_NS), np.int64)
        self._sums = np.zeros(_TOTAL + 1, np.int64)
        self._longest = np.zeros(_TOTAL + 1, np.int64)
        self._recent = np.zeros((0, 2), np.int64)  # arrival and latency

    def fold(self) -> None:
        if self.readings:
            readings = np.array(self.readings, np.int64).reshape(-1, READINGS)
            self.readings.clear()
            durations = np.empty_like(readings)
            durations[:, :-1] = readings[:, 1:] - readings[:, :-1]
            durations[:, -1] = readings[:, -1] - readings[:, 0]
            self._count(_STEP_ROWS, durations)
            readings[:, 1] = durations[:, -1]
            self._recent = np.concatenate([self._recent, readings[:, :2]])[-RECENT_STEPS:]
        if self.prepares:
            self._count(_PREPARE_ROW, np.array(self.prepares, np.int64)[:, None])
            self.prepares.clear()

    def usual_period_ns(self) -> int:
        """The median time between recent steps, or 0 before there are two."""
        self.fold()
        periods = np.sort(np.diff(self._recent[:, 0]))
        return int(periods[len(periods) // 2]) if len(periods) else 0

    def statistics(self) -> dict[str, Any]:
        self.fold()
        # One running sum through all the histograms, so that one search finds every percentile.
        running = self._counts.cumsum()
        before = running[_FIRST_BUCKET] - self._counts[_FIRST_BUCKET]
        counts = running[_FIRST_BUCKET + len(_UPPER_NS) - 1] - before
        buckets = running.searchsorted(before[:, None] + np.ceil(counts[:, None] * _SHARES).astype(np.int64))
        percentiles = np.minimum(_UPPER_NS[buckets % len(_UPPER_NS)], self._longest[:, None])
        table = np.column_stack([self._sums / np.maximum(counts, 1), percentiles, self._longest]) / 1000
        summaries = [
            dict(zip(("count", "mean", *_PERCENTILES, "max"), (count, *row), strict=True))
            for count, row in zip(counts.tolist(), table.tolist(), strict=True)
        ]
        return {
            "latency_us": summaries[_TOTAL],
            "stages_us": dict(zip(STAGES, summaries[:_TOTAL], strict=True)),
            **self._recent_statistics(),
        }

    def _count(self, rows: np.ndarray, durations: np.ndarray) -> None:
        np.add.at(self._counts, _UPPER_NS[:-1].searchsorted(durations) + _FIRST_BUCKET[rows], 1)
        self._sums[rows] += durations.sum(axis=0)
        self._longest[rows] = np.maximum(self._longest[rows], durations.max(axis=0))

    def _recent_statistics(self) -> dict[str, Any]:
        steps = len(self._recent)
        if steps == 0:
            return {"recent_latency_us": {"p50": 0.0, "p99": 0.0, "max": 0.0}, "rate_hz": 0.0}
        ordered = np.sort(self._recent[:, 1])
        p50, p99, longest = (ordered[[(steps - 1) // 2, steps - 1 - steps // 100, -1]] / 1000).tolist()
        span = int(self._recent[-1, 0] - self._recent[0, 0])
        rate = (steps - 1) * 1e9 / span if span > 0 else 0.0
        return {"recent_latency_us": {"p50": p50, "p99": p99, "max": longest}, "rate_hz": rate}
