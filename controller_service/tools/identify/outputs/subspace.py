"""First estimates of every order, by predictor-based subspace identification (Chiuso's PBSID).

A long autoregression of y on past inputs and outputs is consistent in closed loop. What the past contributes to its
next predictions is the state, and the leading singular vectors of that give a state of each order.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from scipy.linalg import solve_discrete_are

from controller_service.tools.identify.fitting import Array
from controller_service.tools.identify.outputs.pieces import ROUNDING, Lagged, Piece, lagged, misfit, regress
from controller_service.tools.identify.outputs.predictor import Predictor, whitening

_MOST_LAGS = 80  # a plant that is sampled fast needs many
_MOST_REGRESSORS = 240  # the work grows as their square
_ROWS_A_REGRESSOR = 6  # with fewer, the autoregression fits the noise
_NUDGE = 1e-6  # noise on every state, so that a Kalman gain exists


def history(pieces: Sequence[Piece]) -> Lagged:
    """The log at as many lags as it can support."""
    signals = pieces[0].u.shape[1] + pieces[0].y.shape[1]
    lengths = np.array([len(piece) for piece in pieces])
    lags = max(min(_MOST_LAGS, _MOST_REGRESSORS // signals), 2)
    while lags > 2 and np.maximum(lengths - lags, 0).sum() < _ROWS_A_REGRESSOR * (lags + 1) * signals:
        lags -= 1
    return lagged(pieces, lags)


def memory(data: Lagged, targets: Array) -> int:
    """The lags that help to predict `targets`, by Akaike's criterion."""
    past = data.past(data.lags)
    width = past.shape[1] // data.lags
    factor = np.asarray(np.linalg.qr(np.hstack([past, targets]), mode="r"))[:, past.shape[1] :]
    costs = [
        misfit(factor[lags * width :], data.count) + 2 * lags * width * targets.shape[1]
        for lags in range(1, data.lags + 1)
    ]
    return int(np.argmin(costs)) + 1


def estimates(pieces: Sequence[Piece], orders: Sequence[int]) -> Iterator[tuple[Predictor, Array]]:
    """Stable predictors of those orders, from a few horizons, each with a whitener of the innovations."""
    data = history(pieces)
    least = memory(data, data.y[:, 0])
    for lags in sorted({least, min(2 * least + 2, data.lags), data.lags}):
        gains = regress(data.past(lags), data.y[:, 0])
        whitener = whitening(data.y[:, 0] - data.past(lags) @ gains, data.count)
        to_state = _state_map(data, lags, gains @ whitener.T)
        for order in orders:
            if order <= to_state.shape[1] and (model := _realise(data, lags, to_state[:, :order], pieces)):
                yield model, whitener


def _state_map(data: Lagged, lags: int, gains: Array) -> Array:
    """From the past to states of unit variance, the most telling first."""
    width = len(gains) // lags
    ahead = np.hstack([np.pad(gains[step * width :], ((0, step * width), (0, 0))) for step in range(lags)])
    _, strengths, directions = np.linalg.svd(data.past(lags) @ ahead, full_matrices=False)
    real = strengths > ROUNDING * strengths[0]
    return np.asarray(ahead @ directions[real].T / strengths[real] * np.sqrt(data.count))


def _realise(data: Lagged, lags: int, to_state: Array, pieces: Sequence[Piece]) -> Predictor | None:
    x, following = data.past(lags) @ to_state, data.past(lags, start=0) @ to_state
    u, y, order = data.u[:, 0], data.y[:, 0], to_state.shape[1]
    C = regress(x, y).T
    A, B, K = np.hsplit(regress(np.hstack([x, u, y - x @ C.T]), following).T, [order, order + u.shape[1]])
    # The regressions saw no means. Those of the states follow from those of the signals at each lag.
    signals = [np.hstack([piece.u, piece.y]) for piece in pieces if len(piece) > lags]
    sums = [sum(z[lags - lag : len(z) - lag].sum(axis=0) for z in signals) for lag in range(lags + 1)]
    means = np.array(sums) / sum(len(z) - lags for z in signals)
    mean_x, (mean_u, mean_y) = means[1:].ravel() @ to_state, np.split(means[0], [u.shape[1]])
    drift = means[:-1].ravel() @ to_state - A @ mean_x - B @ mean_u
    return stabilised(Predictor(A, B, K, drift, C, mean_y - C @ mean_x, order))


def stabilised(model: Predictor) -> Predictor | None:
    """The same plant with a stable predictor, if it has one."""
    if model.is_stable:
        return model
    A, C, K, V = model.A, model.C, model.K, np.eye(len(model.C))
    try:
        P = solve_discrete_are(A.T, C.T, K @ K.T + _NUDGE * np.eye(len(A)), V, s=K)
        model = replace(model, K=np.asarray(np.linalg.solve(C @ P @ C.T + V, (A @ P @ C.T + K).T).T, dtype=float))
    except (np.linalg.LinAlgError, ValueError):
        return None
    return model if model.is_stable else None
