"""Regret's quantiles against T, and how fast they grow."""

import csv
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from controller_service.compiled.arrays import Array
from controller_service.tools.study.plan import Study
from controller_service.tools.study.trials import Result

QUANTILES = {"50%": 0.5, "90%": 0.9, "99%": 0.99}
_RESAMPLES = 1000
_LATE = 3  # horizons


class Row(NamedTuple):
    noise: str
    learner: str
    horizon: int
    seed: int
    cost: float
    best_linear_cost: float
    regret: float


@dataclass(frozen=True)
class Exponent:
    """p in regret ∝ T^p, with a 95% interval from resampling the seeds."""

    value: float
    low: float | None
    high: float | None


@dataclass(frozen=True)
class Curve:
    noise: str
    learner: str
    quantile: str
    regret: list[float]  # at each horizon
    exponent: Exponent | None  # None unless the regret is positive and finite at every horizon
    late_exponent: Exponent | None  # over the last three horizons


def tidy_rows(study: Study, results: Mapping[str, Result]) -> list[Row]:
    rows = []
    for trial in study.trials():
        best, costs = (result := results[trial.key()]).best_linear_cost, result.costs
        rows += [Row(trial.noise_name, name, trial.horizon, trial.seed, J, best, J - best) for name, J in costs.items()]
    return sorted(rows)


def write_rows(path: Path, rows: list[Row]) -> None:
    with path.open("w", encoding="utf-8", newline="") as file:
        csv.writer(file, lineterminator="\n").writerows([Row._fields, *rows])


def curves(study: Study, rows: list[Row]) -> list[Curve]:
    horizons, seeds, found = np.array(study.horizons, float), study.file.seeds, []
    resamples = np.random.default_rng(0).integers(seeds, size=(max(50, min(_RESAMPLES, 10**7 // seeds)), seeds))
    for noise in study.file.noises:
        for learner in study.file.learners:
            regrets = np.reshape([row.regret for row in rows if row[:2] == (noise, learner)], (len(horizons), seeds))
            for label, share in QUANTILES.items():
                quantiles = _quantile(regrets, share)
                resampled = np.array([_quantile(at_horizon[resamples], share) for at_horizon in regrets])
                whole, late = (
                    fit_exponent(horizons[part], quantiles[part], resampled[part] if seeds > 1 else None)
                    for part in (slice(None), slice(-_LATE, None))
                )
                found.append(Curve(noise, learner, label, quantiles.tolist(), whole, late))
    return found


def _quantile(values: Array, share: float) -> Array:
    """Always one of the values, so that an infinite regret spoils no lower quantile."""
    return np.asarray(np.quantile(values, share, axis=-1, method="inverted_cdf"))


def fit_exponent(horizons: Array, regret: Array, resampled: Array | None) -> Exponent | None:
    """The least-squares slope on logarithmic axes. `resampled` has a column for each resample."""
    if len(horizons) < 2 or not ((regret > 0) & (regret < np.inf)).all():
        return None
    centred = np.log(horizons) - np.log(horizons).mean()
    weights = centred / (centred @ centred)
    value = float(weights @ np.log(regret))
    if resampled is None or (usable := ((resampled > 0) & (resampled < np.inf)).all(axis=0)).mean() < 0.95:
        return Exponent(value, None, None)
    return Exponent(value, *np.quantile(weights @ np.log(resampled[:, usable]), [0.025, 0.975]).tolist())
