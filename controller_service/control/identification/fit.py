"""Make a model of a record, and find how far it can be trusted at each frequency.

What the learner needs is the closed loop's response T, from what it adds to what the cost weighs. So every error is
measured on T, in units of cost. It is estimated in two ways: by how far the two halves of the record disagree, and by
how much of the test signal is left in the residuals, which no feedback can hide.
"""

from typing import NamedTuple

import numpy as np

from controller_service.compiled.arrays import Array
from controller_service.control.exciter import LONGEST, TURNS
from controller_service.control.identification.arx import Arx
from controller_service.control.identification.reduction import (
    DISCOUNT,
    Response,
    balanced,
    closed_loop,
    response,
    root,
    truncated,
)
from controller_service.control.stability import is_stable
from controller_service.control.systems import System

ORDERS = (*range(1, 17), 18, 20, 24, 28, 32, 40, 48, 56, 64)
DOUBT_LAGS = 6
_ANGLES = np.unique(np.concatenate([np.geomspace(0.003, 0.3, 40), np.linspace(0.3, np.pi, 90)]))
_SHARES = np.gradient(_ANGLES) / np.gradient(_ANGLES).sum()
_BETTER, _PATIENCE = 0.95, 8  # a higher order must lower the score to this share, and so many are tried in vain
_FAINT, _TELLING = 0.25, 0.6  # a signal's share of the cost; and the error up to which a fit can tell that share
_LEAST_ROWS, _CHECKING_LAGS = 1000, 24
_CAUTION, _MOST_DOUBT = 2.0, 4.0  # times the squared error is charged to a learned action; and a cap on that error


class Fit(NamedTuple):
    model: System | None  # None if the base stabilises none of those that were tried
    doubt: Array  # for each input, the gain and the autoregression of a filter as large as the error
    errors: Array  # of each input's response, as a share of it, at the frequencies where the loop has its cost
    error: float  # the same over all inputs, each as far as it acts there
    holds: list[int]  # for a test signal that would lessen them most
    base_cost: float = 0.0  # a step, if the test signal made next to none of the record's cost


def fit(rows: Array, base: System, W: Array, delay: int) -> Fit:
    """`rows` are the exciter's, and W the quadratic model of the cost."""
    m, p = base.D.shape
    y, u, signal, follows = np.hsplit(rows, [p, p + m, p + 2 * m])
    nothing = Fit(None, np.zeros((m, DOUBT_LAGS + 1)), np.ones(m), 1.0, list(range(0, LONGEST + 1, 2)))
    if len(rows) < _LEAST_ROWS + delay:
        return nothing
    y, u, signal, follows = y[delay:], u[: len(u) - delay], signal[: len(u) - delay], follows[delay:, 0]
    direct, weigh = Arx(y, u, follows), root(W).T
    if direct.count < _LEAST_ROWS:
        return nothing
    lags, on = direct.best_lags(), np.exp(1j * _ANGLES)
    near = on / DISCOUNT

    def T(plant: System, z: Response) -> Response:
        """The base's answer is formed at each frequency, which spares the loop's large matrix."""
        P, C = response(plant, z) * z[:, None, None] ** -delay, response(base, z)
        inputs = np.linalg.inv(np.eye(m) + C @ P)
        return weigh @ np.concatenate([P @ inputs, inputs], axis=1)  # type: ignore[no-any-return]

    whole = [direct.system(part, lags) for part in range(3)]
    fitted = [T(each, near) for each in whole]
    sizes, matter = 1 / np.sqrt(_SHARES @ _power(fitted[2]) + 1e-300), _spectrum(np.hstack([y, u]) @ weigh.T, follows)
    ordered = [balanced(each, closed_loop(each, base, delay), W, sizes) for each in whole]
    best, least, in_vain = None, np.inf, 0
    for order in ORDERS:
        if order > len(ordered[2].A) or in_vain > _PATIENCE + order // 2:
            break
        models, in_vain = [truncated(each, order) for each in ordered], in_vain + (best is not None)
        if is_stable(closed_loop(models[2], base, delay).A):
            held_out = sum(_power(T(models[half], near) - fitted[1 - half]) for half in (0, 1)) / 2
            spread = _power(T(models[0], on) - T(models[1], on)) / 4
            score = matter @ (np.minimum(held_out / _power(fitted[2]), 4) + np.minimum(spread / _power(fitted[2]), 1))
            if score.sum() < _BETTER * least:
                best, least, in_vain = (models[2], spread), score.sum(), 0
    if best is None:
        return nothing
    model, spread = best
    left, used = direct.residuals(lags)
    check, found, C = Arx(left, signal, used), T(model, near), response(base, near)
    late = near[:, None, None] ** -delay
    to_readings = np.linalg.solve(
        np.eye(p) + response(whole[2], near) * late @ C, response(direct.noise_system(lags), near)
    )
    to_cost = weigh @ np.concatenate([to_readings, -C @ to_readings], axis=1)
    checks = (check.system(half, min(max(2 * lags, _CHECKING_LAGS), check.most)) for half in (0, 1))
    first, second = (found - fitted[2] - to_cost @ response(each, near) * late for each in checks)
    agreed = np.maximum((first.conj() * second).real.sum(axis=1), 0.0)  # the halves' own noises do not agree
    estimates = np.array([spread + _power(found - fitted[2]), spread + agreed])
    errors = (matter @ np.minimum(estimates / _power(found), 1)).max(axis=0)
    error = (np.minimum(estimates @ sizes**2 / (_power(found) @ sizes**2), 1) @ matter).max()
    doubt = np.minimum(estimates.max(axis=0), _MOST_DOUBT * _power(found))
    holds = _best_holds(signal, matter * (doubt / _power(found)).mean(axis=1))
    filters = np.array([_autoregression(_CAUTION * each) for each in doubt.T])
    cost = float((np.hstack([y, u]) @ weigh.T).var(axis=0).sum())
    added = _spectrum(signal / (signal.std(axis=0) + 1e-300), follows) @ _power(fitted[2]) @ signal.var(axis=0)
    base_cost = float(cost - added) if added < _FAINT * cost and error < _TELLING**2 else 0.0
    return Fit(model, filters, np.sqrt(errors), float(np.sqrt(error)), holds, base_cost)


def _power(response: Response) -> Array:
    """By frequency and input."""
    return np.asarray((abs(response) ** 2).sum(axis=1) + 1e-300)


def _spectrum(weighed: Array, follows: Array) -> Array:
    """The share of the cost at each of the angles."""
    weighed = weighed - np.median(weighed, axis=0)
    bound = 4 * np.quantile(abs(weighed), 0.9, axis=0)
    tapered = np.clip(weighed, -bound, bound) * (np.hanning(len(weighed)) * follows)[:, None]
    power = (abs(np.fft.rfft(tapered, axis=0)) ** 2).sum(axis=1)[2:] + 1e-300
    bins = np.searchsorted((_ANGLES[1:] + _ANGLES[:-1]) / 2, np.linspace(0, np.pi, len(power) + 2)[2:])
    return np.asarray(np.bincount(bins, power, len(_ANGLES)) / power.sum())


def _best_holds(signal: Array, wanting: Array) -> list[int]:
    """The error at each frequency falls as the signal's energy there grows. The next test is about as long again."""
    had = _spectrum(signal / (signal.std(axis=0) + 1e-300), np.ones(len(signal))) / _SHARES
    lengths = 2 ** np.arange(LONGEST + 1)[:, None]
    powers = (np.sin(lengths * _ANGLES / 2) / np.sin(_ANGLES / 2)) ** 2 / lengths / TURNS
    chosen, more = [], np.zeros(len(had))
    for _ in range(TURNS):
        chosen.append(int(((had / (had + more + powers)) @ wanting).argmin()))
        more += powers[chosen[-1]]
    return chosen


def _autoregression(power: Array) -> Array:
    """g and a, such that η_t = g v_t + Σ a_k η_{t-k} has about this squared gain (Yule and Walker)."""
    lags = np.arange(DOUBT_LAGS + 1)
    covariances = np.cos(np.outer(lags, _ANGLES)) @ (_SHARES * power)
    covariances[0] *= 1 + 1e-4
    gains = np.linalg.solve(covariances[abs(lags[1:] - lags[1:, None])], covariances[1:])
    return np.append(np.sqrt(max(covariances[0] - gains @ covariances[1:], 0.0)), gains)
