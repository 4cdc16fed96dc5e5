"""Least squares of each reading on the readings and inputs before it.

With enough lags this is consistent under feedback and coloured disturbances, since the disturbances get modes of their
own. The rows are dealt into two halves, so that what either finds can be tried on the other.
"""

import numpy as np
from numpy.typing import NDArray

from controller_service.compiled.arrays import Array
from controller_service.control.systems import System

ORDERS = (2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96)
_MOST_REGRESSORS, _ROWS_A_REGRESSOR = 256, 10
_DEAL = 100  # rows at a time, so that the halves are all but independent
_CHUNK = 2000
_OUTLIER = 8.0  # robust standard deviations: such a residual is a mishap, and spoils the rows that have it as a lag
_HALVED = 1.5  # half of the rows favour fewer lags than all of them would


class Arx:
    """Row t of `u` holds the input that came before the reading in row t of `y`."""

    def __init__(self, y: Array, u: Array, follows: Array) -> None:
        signals = np.hstack([y, u])
        self.p, self.width = y.shape[1], signals.shape[1]
        signals = signals - np.median(signals, axis=0)
        self.scales = np.quantile(abs(signals), 0.9, axis=0)
        self.scales[self.scales == 0] = 1.0
        self._signals = np.clip(signals / self.scales, -1e6, 1e6)
        self.most = max(min(ORDERS[-1], min(_MOST_REGRESSORS, len(y) // _ROWS_A_REGRESSOR) // self.width), 2)
        usable = (follows > 0) & ~self._outliers()
        spoilt = np.convolve(~usable, np.ones(self.most + 1))[: len(y)] > 0
        rows = np.flatnonzero(~spoilt[self.most :]) + self.most
        halves = [self._products(rows[rows // _DEAL % 2 == half]) for half in (0, 1)]
        self._usable, self.count, self.products = rows, len(rows), [*halves, halves[0] + halves[1]]

    def _rows(self, rows: NDArray[np.intp], lags: int) -> Array:
        """The reading, a constant, and then each lag of the readings and inputs."""
        y, u = np.hsplit(self._signals, [self.p])
        past = [part for lag in range(lags) for part in (y[rows - lag - 1], u[rows - lag])]
        return np.hstack([y[rows], np.ones((len(rows), 1)), *past])

    def _products(self, rows: NDArray[np.intp]) -> Array:
        chunks = (self._rows(rows[first : first + _CHUNK], self.most) for first in range(0, len(rows) + 1, _CHUNK))
        return np.asarray(sum(chunk.T @ chunk for chunk in chunks))

    def _outliers(self) -> NDArray[np.bool_]:
        """By a short model, which is fitted again without them, since they drag it."""
        lags = min(self.most, 4)
        table = self._rows(np.arange(lags, len(self._signals)), lags)
        kept = abs(table).max(axis=1) < _OUTLIER
        for _ in range(2):
            gains = np.linalg.lstsq(table[kept, self.p :], table[kept, : self.p], rcond=None)[0]
            errors = abs(table[:, : self.p] - table[:, self.p :] @ gains)
            kept = (errors <= _OUTLIER * np.quantile(errors, 0.9, axis=0) / 1.645 + 1e-6).all(axis=1)
        return np.pad(~kept, (lags, 0))

    def _gains(self, part: int, lags: int) -> Array:
        used, products = slice(self.p, self.p + 1 + lags * self.width), self.products[part]
        ridge = 1e-10 * (products[self.p, self.p] + 1) * np.eye(1 + lags * self.width)
        return np.asarray(np.linalg.solve(products[used, used] + ridge, products[used, : self.p]), np.float64)

    def best_lags(self) -> int:
        """Those with which each half predicts the other best."""

        def misfit(lags: int) -> float:
            errors = 1e-12 * np.eye(self.p)
            for half in (0, 1):
                residual = np.vstack([np.eye(self.p), -self._gains(half, lags)])
                errors += residual.T @ self.products[1 - half][: len(residual), : len(residual)] @ residual
            return float(np.linalg.slogdet(errors)[1] - _HALVED * self.p * lags * self.width / self.count)

        return min([*(lags for lags in ORDERS if lags < self.most), self.most], key=misfit)

    def system(self, part: int, lags: int) -> System:
        """From the inputs to the readings, in observer form: of either half, or with `part` = 2 of both."""
        p, size = self.p, lags * self.p
        gains = self._gains(part, lags)[1:].reshape(lags, self.width, p).transpose(0, 2, 1).reshape(size, self.width)
        A = np.eye(size, k=p) + np.pad(gains[:, :p], ((0, 0), (0, size - p)))
        return System(
            A, gains[:, p:] / self.scales[p:], self.scales[:p, None] * np.eye(p, size), np.zeros((p, self.width - p))
        )

    def residuals(self, lags: int) -> tuple[Array, Array]:
        """What the whole fit leaves of each reading, and whether that row was of use."""
        left, used = np.zeros((len(self._signals), self.p)), np.zeros(len(self._signals))
        gains = np.vstack([np.eye(self.p), -self._gains(2, lags)]) * self.scales[: self.p]
        for rows in np.array_split(self._usable, 1 + self.count // _CHUNK):
            left[rows], used[rows] = self._rows(rows, lags) @ gains, 1.0
        return left, used

    def noise_system(self, lags: int) -> System:
        """From those residuals to the readings."""
        A, _, C, _ = self.system(2, lags)
        return System(A, A[:, : self.p] / self.scales[: self.p], C, np.eye(self.p))
