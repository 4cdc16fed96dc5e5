"""Cut a log into unbroken pieces of bounded length, and pair each output with the input that a model should see."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from controller_service.tools.identify.fitting import Array

LONGEST_PIECE = 4000  # bounds the memory of a pass, and still holds the slow modes of most plants
_MOST_PIECES = 40  # that are fitted, since each adds its own overhead to every pass
ROUNDING = 1e-7  # of a signal's spread; below it, a residual tells models apart by chance alone


@dataclass(frozen=True)
class Piece:
    """Consecutive rows of standardised signals."""

    u: Array
    y: Array

    def __len__(self) -> int:
        return len(self.y)


def spans(breaks: NDArray[np.bool_], start: int, stop: int, shortest: int) -> list[slice]:
    """The rows from `start` to `stop`, cut at each break and wherever a piece would grow too long."""
    edges = [start, *(np.flatnonzero(breaks[start + 1 : stop]) + start + 1), stop]
    found: list[slice] = []
    for first, last in pairwise(edges):
        if last - first >= shortest:
            cuts = np.linspace(first, last, -((first - last) // LONGEST_PIECE) + 1).astype(int)
            found += [slice(int(a), int(b)) for a, b in pairwise(cuts)]
    return found


def liveliest(u: Array, candidates: Sequence[slice], most_rows: int) -> list[slice]:
    """As many as fit in `most_rows`. Each input picks in turn, since a test may move one input at a time."""
    motion = np.array([u[rows].var(axis=0) * (rows.stop - rows.start) for rows in candidates])
    chosen: list[int] = []
    for index in dict.fromkeys(np.argsort(-motion, axis=0).ravel().tolist()):
        most_rows -= candidates[index].stop - candidates[index].start
        if most_rows < 0 or len(chosen) == _MOST_PIECES:
            break
        chosen.append(index)
    return [candidates[index] for index in sorted(chosen)]


def delayed(pieces: Sequence[Piece], delay: int, skip: int = 0) -> list[Piece]:
    """Pair row t's output with the input of row t - delay. Models that `skip` alike are scored on the same outputs."""
    skip = max(skip, delay)
    # A delay of -1 lacks the last input, which no output in the piece depends on.
    return [
        Piece(np.vstack([piece.u, piece.u[-1:]])[skip - delay : len(piece) - delay], piece.y[skip:])
        for piece in pieces
        if len(piece) > skip + 1
    ]


@dataclass(frozen=True)
class Lagged:
    """A triangular factor with the inner products of the signals at all lags, less their means.

    A regression on its few rows equals the one on the whole log. The axes are row, lag from 0, and signal.
    """

    u: Array
    y: Array
    count: int

    @property
    def lags(self) -> int:
        return int(self.y.shape[1]) - 1

    def past(self, lags: int, start: int = 1) -> Array:
        """The inputs and outputs at so many lags from `start`, lag by lag."""
        chosen = slice(start, start + lags)
        return flat(np.concatenate([self.u[:, chosen], self.y[:, chosen]], axis=2))


def lagged(pieces: Sequence[Piece], lags: int) -> Lagged:
    n_u, n_y = pieces[0].u.shape[1], pieces[0].y.shape[1]
    factor, count = np.empty((0, 1 + (lags + 1) * (n_u + n_y))), 0
    for piece in pieces:
        if len(piece) > lags:
            windows = sliding_window_view(np.hstack([piece.u, piece.y]), lags + 1, axis=0)
            rows = np.hstack([np.ones((len(windows), 1)), flat(windows[:, :, ::-1].transpose(0, 2, 1))])
            factor = np.asarray(np.linalg.qr(np.vstack([factor, rows]), mode="r"))
            count += len(rows)
    centred = factor[1:, 1:].reshape(-1, lags + 1, n_u + n_y)
    return Lagged(centred[:, :, :n_u], centred[:, :, n_u:], count)


def flat(signals: Array) -> Array:
    return signals.reshape(len(signals), -1)


def regress(regressors: Array, targets: Array) -> Array:
    return np.asarray(np.linalg.lstsq(regressors, targets, rcond=ROUNDING / 100)[0])


def unexplained(regressors: Array, targets: Array) -> Array:
    return np.asarray(targets - regressors @ regress(regressors, targets))


def covariance(residuals: Array, count: int) -> Array:
    return np.asarray(residuals.T @ residuals / count + ROUNDING**2 * np.eye(residuals.shape[1]))


def misfit(residuals: Array, count: int) -> float:
    """Minus twice the log-likelihood of Gaussian residuals, up to a constant."""
    return count * float(np.linalg.slogdet(covariance(residuals, count))[1])
