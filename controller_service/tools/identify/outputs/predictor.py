"""A model in innovations form, and its one-step predictions of a log.

    x' = Ax + Bu + drift + Ke,    y = Cx + bias + e

The prediction runs on A - KC, which is stable even if the plant is not. It takes no account of where u came from, so a
model that minimises the innovations e is consistent in closed loop.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from controller_service.tools.identify.fitting import Array
from controller_service.tools.identify.outputs.pieces import Piece, covariance, misfit

_MOST_GROWTH = 1.0005  # a step; predicting a pure sine needs poles on the unit circle, and a piece bears this much
_UNSEEN = 1e-9  # of the clearest initial state; a fainter one is left at zero


@dataclass(frozen=True)
class Predictor:
    A: Array
    B: Array
    K: Array
    drift: Array
    C: Array
    bias: Array
    driven: int  # the leading states, which are the plant's; no input reaches the others, which are the disturbance's

    @property
    def order(self) -> int:
        return len(self.A)

    @property
    def F(self) -> Array:
        return self.A - self.K @ self.C

    @property
    def is_stable(self) -> bool:
        return radius(self.F) < _MOST_GROWTH

    @property
    def freedoms(self) -> int:
        """The parameters that no change of basis removes, and an initial state."""
        return self.driven * len(self.B.T) + self.order * (2 * len(self.C) + 1)


@dataclass(frozen=True)
class Track:
    """A predictor's run along one piece, from the initial state that suits the piece best."""

    x: Array
    e: Array
    transients: Array  # an orthonormal basis of what the initial state can do to the whitened innovations


@dataclass(frozen=True)
class Scored:
    model: Predictor
    tracks: list[Track]
    whitener: Array  # gives the innovations unit covariance
    misfit: float
    count: int

    @property
    def criterion(self) -> float:
        """Schwarz's: the misfit, and a price for each parameter. Less is better."""
        return self.misfit + self.model.freedoms * math.log(self.count)


def radius(A: Array) -> float:
    return float(abs(np.linalg.eigvals(A)).max())


def propagate(A: Array, forcing: Array, initial: Array | float = 0.0) -> Array:
    """The states of x' = Ax + forcing, with time on the first axis and the state on the last.

    Blocks of time advance side by side, so that Python loops over only the square root of the length.
    """
    steps, n = len(forcing), len(A)
    length = math.isqrt(steps) + 1
    blocks = -(-steps // length)
    padded = np.zeros((blocks * length, *forcing.shape[1:]))
    padded[0], padded[1:steps] = initial, forcing[:-1]
    x = np.ascontiguousarray(padded.reshape(blocks, length, -1).swapaxes(0, 1)).reshape(length, -1, n)
    for t in range(1, length):
        x[t] += x[t - 1] @ A.T
    ends, leap = x[-1].reshape(blocks, -1, n).copy(), np.linalg.matrix_power(A, length)
    for block in range(1, blocks):
        ends[block] += ends[block - 1] @ leap.T
    carried = ends[:-1].reshape(-1, n)
    for t in range(length):
        carried = carried @ A.T
        x[t, ends.shape[1] :] += carried
    return x.reshape(length, blocks, -1).swapaxes(0, 1).reshape(padded.shape)[:steps]


def follow(model: Predictor, piece: Piece, whitener: Array) -> Track:
    F, y = model.F, piece.y - model.bias
    forcing = piece.u @ model.B.T + y @ model.K.T + model.drift
    e = y - propagate(F, forcing) @ model.C.T
    free = propagate(F.T, np.zeros((len(y), *model.C.shape)), whitener @ model.C)
    basis, strengths, directions = np.linalg.svd(free.reshape(-1, model.order), full_matrices=False)
    seen = strengths > _UNSEEN * strengths[0]
    initial = ((e @ whitener.T).ravel() @ basis[:, seen] / strengths[seen]) @ directions[seen]
    x = propagate(F, forcing, initial)
    return Track(x, y - x @ model.C.T, basis[:, seen])


def score(model: Predictor, pieces: Sequence[Piece], whitener: Array) -> Scored:
    """`whitener` weighs the outputs while initial states are chosen. The result has a newer one."""
    tracks = [follow(model, piece, whitener) for piece in pieces]
    e, count = np.vstack([track.e for track in tracks]), sum(map(len, pieces))
    return Scored(model, tracks, whitening(e, count), misfit(e, count), count)


def whitening(residuals: Array, count: int) -> Array:
    variances, directions = np.linalg.eigh(covariance(residuals, count))
    return np.asarray(directions.T / np.sqrt(np.maximum(variances, 1e-15 * variances[-1]))[:, None])
