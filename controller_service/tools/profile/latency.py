"""Latencies in bounded memory, however long the run."""

import math
from bisect import bisect_left
from collections import Counter
from itertools import accumulate
from typing import Any

PERCENTILES = {"p50": 50.0, "p90": 90.0, "p99": 99.0, "p99.9": 99.9, "p99.99": 99.99}
CURVE_POINTS_A_DECADE = 12

_BITS = 11  # that a bucket keeps of a value, which is three digits


class Latencies:
    """A histogram of nanoseconds, to three digits, with the exact maximum, mean and spread. Answers are in µs."""

    def __init__(self) -> None:
        self._buckets: Counter[int] = Counter()  # by their upper edges
        self.count = 0
        self._longest = self._sum = self._sum_of_squares = 0

    def record(self, ns: int) -> None:
        self._buckets[ns | (1 << max(ns.bit_length() - _BITS, 0)) - 1] += 1
        self.count += 1
        self._sum += ns
        self._sum_of_squares += ns * ns
        self._longest = max(self._longest, ns)

    def summary(self) -> dict[str, float]:
        """Percentiles, `max`, `mean`, and `jitter`, which is the standard deviation."""
        count = max(self.count, 1)
        return dict(zip(PERCENTILES, self._at(list(PERCENTILES.values())), strict=True)) | {
            "max": self._longest / 1e3,
            "mean": self._sum / count / 1e3,
            "jitter": math.sqrt(count * self._sum_of_squares - self._sum**2) / count / 1e3,
        }

    def curve(self) -> list[list[float]]:
        """[percentile, µs] pairs, ever closer to 100, as far as the number of samples supports."""
        points = int(CURVE_POINTS_A_DECADE * math.log10(max(self.count, 1))) + 1
        percentiles = [100 * (1 - 10 ** (-k / CURVE_POINTS_A_DECADE)) for k in range(1, points + 1)]
        return [list(pair) for pair in zip(percentiles, self._at(percentiles), strict=True)]

    def _at(self, percentiles: list[float]) -> list[float]:
        edges = sorted(self._buckets)
        reached = list(accumulate(self._buckets[edge] for edge in edges))
        ranks = (max(int(percentile * self.count / 100 + 0.5), 1) for percentile in percentiles)
        # A bucket's upper edge may lie above the true maximum.
        return [min(edges[bisect_left(reached, rank)], self._longest) / 1e3 if edges else 0.0 for rank in ranks]


class Tally:
    """What a rig saw, over one run or several."""

    def __init__(self, deadline_us: float) -> None:
        self.deadline_us = deadline_us
        self.latency = Latencies()  # from when the step was due
        self.round_trip = Latencies()  # from when it was really sent
        self.send_delay = Latencies()  # the difference
        self.statuses: Counter[str] = Counter()
        self.misses = self.longest_miss_run = self._miss_run = 0

    def record(self, status: str, latency_ns: int, round_trip_ns: int | None = None) -> None:
        """A step with no round trip was never answered: it is a miss, and its latency is a lower bound."""
        self.statuses[status] += 1
        self.latency.record(latency_ns)
        if round_trip_ns is not None:
            self.round_trip.record(round_trip_ns)
            self.send_delay.record(latency_ns - round_trip_ns)
        missed = round_trip_ns is None or latency_ns > 1e3 * self.deadline_us
        self.misses += missed
        self._miss_run = self._miss_run + 1 if missed else 0
        self.longest_miss_run = max(self.longest_miss_run, self._miss_run)

    def figures(self) -> dict[str, Any]:
        return {
            "steps": self.latency.count,
            "misses": self.misses,
            "longest_miss_run": self.longest_miss_run,
            "statuses": dict(self.statuses),
            "latency_us": self.latency.summary(),
            "round_trip_us": self.round_trip.summary(),
            "send_delay_us": self.send_delay.summary(),
            "curve_us": self.latency.curve(),
        }
