"""The statistics of a report, kept apart from their drawing."""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy.signal import periodogram, welch

from controller_service.tools.runner import Array

FEWEST_SAMPLES = 32
_SEGMENTS, _LONGEST_SEGMENT = 5, 4096
_ROUNDING = 1e-9  # of the state's size: a recovered disturbance below this is the model's arithmetic


@dataclass(frozen=True)
class Disturbance:
    """One state's disturbance."""

    state: int
    mean: float
    deviation: float
    scores: Array  # in standard deviations from the mean

    @property
    def kurtosis(self) -> float:
        return float(np.mean(self.scores**4))

    @property
    def correlation(self) -> float:
        return float(self.scores[1:] @ self.scores[:-1] / len(self.scores))

    def spectrum(self, dt: float) -> tuple[Array, Array]:
        """Welch's density over that of white noise with the same variance, so that states in any units compare."""
        frequencies, density = welch(self.scores, nperseg=min(4096, max(16, len(self.scores) // 8)), detrend=False)
        return frequencies[1:-1] / dt, density[1:-1] / 2


def disturbances(w: Array, x: Array) -> list[Disturbance]:
    """Those that vary, the largest beside its own state's motion first."""
    if len(w) < FEWEST_SAMPLES:
        return []
    means, deviations = w.mean(axis=0), w.std(axis=0)
    varying = np.flatnonzero(deviations > _ROUNDING * np.abs(x).mean(axis=0) + 1e-150)
    ranked = sorted(varying, key=lambda i: x[:, i].std() / deviations[i])
    return [Disturbance(int(i), means[i], deviations[i], (w[:, i] - means[i]) / deviations[i]) for i in ranked]


def exceedance(values: Array, points: int = 200) -> tuple[Array, Array]:
    """Levels, and the share of `values` at or above each, sampled most finely in the tail."""
    ranks = np.unique(np.geomspace(1, len(values), points).round().astype(int))
    return np.sort(values)[-ranks], ranks / len(values)


def outline(t: Array, values: Array, width: int) -> tuple[Array, Array]:
    """The least and the greatest of each `width` samples, in their order: fewer points, and no peak is lost.

    They are placed at the first and last times of their span, so that all the traces of a run share their times.
    """
    if width <= 2:
        return t, values
    times, spans = (np.pad(each, (0, -len(t) % width), mode="edge").reshape(-1, width) for each in (t, values))
    is_lost = np.isnan(spans)
    extremes = np.where(is_lost, np.inf, spans).argmin(axis=1), np.where(is_lost, -np.inf, spans).argmax(axis=1)
    return times[:, [0, -1]].ravel(), np.take_along_axis(spans, np.sort(np.column_stack(extremes)), axis=1).ravel()


def amplitude_spectrum(values: Array, usable: NDArray[np.bool_], dt: float) -> tuple[Array, Array] | None:
    """The root of Welch's density, over the segments in which every sample is usable. None if there are none."""
    length = min(_LONGEST_SEGMENT, max(FEWEST_SAMPLES, int(usable.sum()) // _SEGMENTS))
    while length >= FEWEST_SAMPLES and len(values) >= length:
        hop = length // 2
        if (whole := sliding_window_view(usable, length)[::hop].all(axis=1)).any():
            frequencies, densities = periodogram(sliding_window_view(values, length)[::hop][whole], 1 / dt, "hann")
            return frequencies[1:-1], np.sqrt(densities.mean(axis=0))[1:-1]
        length //= 2
    return None


def rms(values: Array) -> Array:
    return np.asarray(np.sqrt(np.mean(values**2, axis=0)))
