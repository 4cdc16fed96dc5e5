"""Check that what a fit leaves over is a disturbance, and not a part of the plant.

A disturbance may be foretold from its own past, but the states and the inputs add nothing to that: the test of common
factors. Where they do, a state is missing from the log or a sensor is noisy. The disturbance's autoregression can then
take over poles of the plant, and leave an A and a B that predict far worse than those of plain least squares.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]

FAR_WORSE = 0.1  # of a state's spread, in the prediction error
_INCREDIBLE = 1.0  # the same; a disturbance would have to outweigh all of the state's motion at every step
_LAGS = 8
_ROWS_A_REGRESSOR = 5
_MOST_ROWS = 20_000  # which bounds the work
_CLEAR = 5.0  # standard deviations of a chi-square
_ROUNDING = 1e-6  # of a state's spread
# The next two are falls in the logarithm of the prediction error.
_SHARE_OF_COLOUR = 0.04  # of the fall that the disturbance's past brings; slight sensor noise stays below it
_PLAIN_TO_SEE = 0.2
_COSTLY_RATIO, _COSTLY_LOSS = 1.5, 0.02  # the error over that of least squares, or beyond it in the state's spreads
_MATERIAL = 0.1  # of the spread of a state's steps


@dataclass(frozen=True)
class Residuals:
    """Each is true or false for each state."""

    follow_plant: NDArray[np.bool_]  # the states and the inputs foretell much of its residual
    prefer_plain: NDArray[np.bool_]  # taking its residual for a disturbance has cost its row much


def check_residuals(x: Array, u: Array, rows: NDArray[np.intp], gains: Array, plain: Array) -> Residuals:
    """`gains` and `plain` are [A B offset] of standardised signals, whose row t of `u` acts on row t of `x`."""
    n_x, n_u = x.shape[1], u.shape[1]
    lags = min(_LAGS, len(rows) // (_ROWS_A_REGRESSOR * (n_x + n_u)) - 2)
    if lags > 0:
        rows = rows[lags:][rows[lags:] - rows[:-lags] == lags][:_MOST_ROWS]  # those with an unbroken past
    if lags < 1 or len(rows) < 2 * (lags + 2) * (n_x + n_u):
        return Residuals(np.zeros(n_x, dtype=np.bool_), np.zeros(n_x, dtype=np.bool_))
    known = np.column_stack([x, u, np.ones(len(x))])[:-1]
    w, least = x[1:] - known @ gains.T, (x[1:] - known @ plain.T)[rows].std(axis=0) + _ROUNDING
    own_past = np.hstack([known[rows, -1:], *(w[rows - lag] for lag in range(1, lags + 1))])
    plant = np.hstack([x[rows], *(u[rows - lag] for lag in range(lags + 1))])
    alone, helped = (_error(regressors, w[rows]) for regressors in (own_past, np.hstack([own_past, plant])))

    fall, freedoms = np.log(alone / helped), plant.shape[1]
    is_clear = 2 * (len(rows) - own_past.shape[1] - freedoms) * fall > freedoms + _CLEAR * np.sqrt(2 * freedoms)
    error = w[rows].std(axis=0)
    is_material = error > _MATERIAL * (x[rows + 1] - x[rows]).std(axis=0)
    is_costly = error > np.minimum(_COSTLY_RATIO * least, least + _COSTLY_LOSS)
    misled = is_clear & is_costly & (fall > _SHARE_OF_COLOUR * np.log(least / alone))
    follow_plant = misled | (is_clear & is_material & (fall > _PLAIN_TO_SEE))
    # Once one row has been misled, no other is trusted to be far worse than the plain one.
    is_far_worse = error > least + (FAR_WORSE if misled.any() else _INCREDIBLE)
    return Residuals(follow_plant, misled | is_far_worse)


def _error(regressors: Array, targets: Array) -> Array:
    return np.asarray((targets - regressors @ np.linalg.lstsq(regressors, targets)[0]).std(axis=0) + _ROUNDING)
