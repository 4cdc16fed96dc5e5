"""Fit x' = Ax + Bu + w to a log, with the input's delay and an operating point.

Each row of [A B] is a regression of the next state on the state and the delayed input. Plain least squares is biased
when w is correlated in time, which is the very case that this controller is for. So each state's w is also modelled as
an autoregression, and the row minimises what that cannot predict. This holds in closed loop too, given some excitation.
Where w proves to be no disturbance, as when the log lacks a state, the row is that of plain least squares after all.
"""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy.optimize import least_squares

from controller_service.errors import InputError
from controller_service.files.source import listed
from controller_service.tools.identify.logs import Log
from controller_service.tools.identify.residuals import Residuals, check_residuals

Array = NDArray[np.float64]
Rows = NDArray[np.intp]

LONGEST_DELAY = 10  # of those that are tried unasked
HELD_OUT = 0.3
_NOISE_LAGS = 4
_ROUNDING = 1e-7  # of a signal's spread; below it, a residual tells models apart by chance alone
_DELAYS_REFINED = 3


@dataclass(frozen=True)
class Fit:
    A: Array
    B: Array
    x_op: Array
    u_op: Array
    delay: int
    rival_delay: int | None  # another that fits about as well
    B_uncertainty: Array  # for each input, the standard error of its column over its size
    own_share: Array  # for each state and then each input, the part of its spread that the others do not explain
    residuals: Residuals
    plain_error: Array  # for each state, the held-out rms error of plain least squares
    fitted: Rows  # the t of each transition t -> t + 1
    held_out: Rows


@dataclass(frozen=True)
class _Regression:
    gains: Array  # [A B] and a column of offsets, on standardised signals
    errors: Array  # their standard errors
    plain_gains: Array  # the same two by plain least squares
    plain_errors: Array
    misfit: float  # minus twice the log-likelihood, up to a constant


def fit_plant(log: Log, delay: int | None = None) -> Fit:
    """Fit the first part of the log, and keep the rest for judging. Without a `delay`, the best is found."""
    n_x, n_u = log.x.shape[1], log.u.shape[1]
    delays = [delay] if delay is not None else list(range(min(LONGEST_DELAY, len(log.x) // 20) + 1))
    fitted, held_out = _split(log, history=max(delays) + _NOISE_LAGS)
    signals = np.hstack([log.x, log.u])
    centre, spread = signals[fitted].mean(axis=0), signals[fitted].std(axis=0)
    names = np.array(log.state_names + log.input_names)
    if (still := spread <= 1e-12 * abs(centre)).any():
        cause = f"{listed(names[still])} never moves in the first {1 - HELD_OUT:.0%} of the log, which is fitted"
        raise InputError(f"too little excitation: {cause}; vary every input, and leave out what is constant")
    x, u = np.hsplit((signals - centre) / spread, [n_x])

    ranked = sorted(delays, key=lambda d: _plain_misfit(_regressors(x, u, fitted, d), x[fitted + 1]))
    regressions = {d: _regress(x, u, fitted, d) for d in sorted({delays[0], *ranked[:_DELAYS_REFINED]})}
    # The shortest delay stands unless another beats it by more than a B of pure noise could.
    good_enough = min(regression.misfit for regression in regressions.values()) + 15 + 3 * n_x * n_u
    delay, *rivals = (d for d, regression in regressions.items() if regression.misfit < good_enough)
    best = regressions[delay]

    own_share = _own_share(_regressors(x, u, fitted, delay)[:, :-1])
    if (tied := own_share < 1e-5).any():
        cause = f"{listed(names[tied])} move as one, as under pure feedback, so that their effects cannot be told apart"
        raise InputError(f"too little excitation: {cause}; add a random signal of its own to each input, and log again")
    residuals = check_residuals(x, np.roll(u, delay, axis=0), fitted, best.gains, best.plain_gains)
    gains = np.where(residuals.prefer_plain[:, None], best.plain_gains, best.gains)
    errors = np.where(residuals.prefer_plain[:, None], best.plain_errors, best.errors)
    missed = x[held_out + 1] - _regressors(x, u, held_out, delay) @ best.plain_gains.T
    A, B, offset = np.hsplit(gains, [n_x, n_x + n_u])
    # The equilibrium nearest to the log's mean. An integrator has a line of them, so I - A alone cannot be inverted.
    point = centre + spread * np.linalg.lstsq(np.hstack([np.eye(n_x) - A, -B]), offset[:, 0])[0]
    significance = np.sqrt(np.mean((B / errors[:, n_x:-1]) ** 2, axis=0))
    return Fit(
        A=A * spread[:n_x, None] / spread[:n_x],
        B=B * spread[:n_x, None] / spread[n_x:],
        x_op=point[:n_x],
        u_op=point[n_x:],
        delay=delay,
        rival_delay=rivals[0] if rivals else None,
        B_uncertainty=1 / np.maximum(significance, 1e-3),
        own_share=own_share,
        residuals=residuals,
        plain_error=np.sqrt(np.mean(missed**2, axis=0)) * spread[:n_x],
        fitted=fitted,
        held_out=held_out,
    )


def _split(log: Log, history: int) -> tuple[Rows, Rows]:
    """The transitions that have an unbroken `history` behind them: those to fit, and those to hold out."""
    usable = np.empty(0, dtype=np.intp)
    if len(log.breaks) > history + 1:
        usable = np.flatnonzero(~sliding_window_view(log.breaks[1:], history + 1).any(axis=1)) + history
    needed = 4 * (log.x.shape[1] + log.u.shape[1] + 1 + _NOISE_LAGS)
    if len(usable) < needed:
        raise InputError(f"the log has {len(usable)} usable steps; log at least {needed}, and far more if you can")
    cut = round(len(usable) * (1 - HELD_OUT))
    return usable[:cut], usable[cut:]


def _regressors(x: Array, u: Array, rows: Rows, delay: int) -> Array:
    return np.hstack([x[rows], u[rows - delay], np.ones((len(rows), 1))])


def _misfit(squares: Array | float, count: int) -> float:
    return float(count * np.sum(np.log(np.maximum(squares / count, _ROUNDING**2))))


def _plain_misfit(regressors: Array, targets: Array) -> float:
    residuals = targets - regressors @ np.linalg.lstsq(regressors, targets)[0]
    return _misfit(np.sum(residuals**2, axis=0), len(targets))


def _own_share(signals: Array) -> Array:
    signals = signals - signals.mean(axis=0)
    _, strengths, directions = np.linalg.svd(signals / np.sqrt(len(signals)), full_matrices=False)
    return np.asarray(1 / np.linalg.norm(directions / np.maximum(strengths, 1e-14)[:, None], axis=0))


def _regress(x: Array, u: Array, rows: Rows, delay: int) -> _Regression:
    lagged = [np.hstack([_regressors(x, u, rows - lag, delay), x[rows - lag + 1]]) for lag in range(_NOISE_LAGS + 1)]
    # The triangular factor has the data's inner products, so that what follows does not grow with the log's length.
    data = np.asarray(np.linalg.qr(np.hstack(lagged), mode="r")).reshape(-1, _NOISE_LAGS + 1, lagged[0].shape[1])
    regressors, targets = np.split(data, [-x.shape[1]], axis=2)
    found = [_regress_state(regressors, targets[:, :, i], len(rows)) for i in range(x.shape[1])]
    gains, errors, plain_gains, plain_errors = np.stack([estimates for estimates, _ in found], axis=1)
    return _Regression(gains, errors, plain_gains, plain_errors, sum(misfit for _, misfit in found))


def _regress_state(regressors: Array, target: Array, count: int) -> tuple[Array, float]:
    """One row of each array of a `_Regression`, and its misfit.

    The second axis of the data is the lag, and the unknowns are the gains and then w's autoregression.
    """
    size = regressors.shape[2]

    def whitener(unknowns: Array) -> Array:
        return np.append(1.0, -unknowns[size:])

    def innovations(unknowns: Array) -> Array:
        return np.asarray((target - regressors @ unknowns[:size]) @ whitener(unknowns))

    def jacobian(unknowns: Array) -> Array:
        return -np.hstack([whitener(unknowns) @ regressors, (target - regressors @ unknowns[:size])[:, 1:]])

    def start(persistence: float) -> Array:
        unknowns = np.zeros(size + _NOISE_LAGS)
        unknowns[size] = persistence
        unknowns[:size] = np.linalg.lstsq(whitener(unknowns) @ regressors, target @ whitener(unknowns))[0]
        return unknowns

    def misfit(unknowns: Array) -> float:
        return _misfit(float(np.sum(innovations(unknowns) ** 2)), count)

    def estimate(unknowns: Array, free: int) -> list[Array]:
        noise = np.exp(misfit(unknowns) / (2 * count))
        errors = noise * np.linalg.norm(np.linalg.pinv(jacobian(unknowns)[:, :free]), axis=1)
        return [unknowns[:size], np.maximum(errors[:size], 1e-100)]

    plain = start(0.0)
    best, free = plain, size
    # A slow pole of the plant and one of w can trade places, so start from both sides.
    coloured = min(
        (least_squares(innovations, start(persistence), jacobian, max_nfev=50).x for persistence in (0.0, 0.95)),
        key=misfit,
    )
    if misfit(coloured) + _NOISE_LAGS * np.log(count) < misfit(best):
        best, free = coloured, len(coloured)
    return np.array(estimate(best, free) + estimate(plain, size)), misfit(best)
