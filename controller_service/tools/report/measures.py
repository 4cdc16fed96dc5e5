"""The statistics of a report, kept apart from their drawing."""

from dataclasses import dataclass

import numpy as np
from scipy.signal import welch

from controller_service.tools.runner import Array

FEWEST_SAMPLES = 32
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


def outline(t: Array, values: Array, spans: int = 500) -> tuple[Array, Array]:
    """The least and the greatest sample of each span, in order: few points, and no peak is lost."""
    width = -(-len(values) // spans)
    if width <= 2:
        return t, values
    padded = np.pad(values, (0, -len(values) % width), mode="edge").reshape(-1, width)
    starts = np.arange(len(padded)) * width
    kept = np.unique(np.concatenate([starts + padded.argmin(1), starts + padded.argmax(1), [0, len(values) - 1]]))
    return t[kept], values[kept]


def rms(values: Array) -> Array:
    return np.asarray(np.sqrt(np.mean(values**2, axis=0)))
