"""Measure how much a log says about the effect of each input."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from controller_service.tools.identify.fitting import Array
from controller_service.tools.identify.outputs.pieces import Piece, flat, lagged, unexplained
from controller_service.tools.identify.outputs.predictor import Scored
from controller_service.tools.identify.outputs.refinement import deviations

_LAGS = 4  # enough to explain a PID with a filter, or two sines
_BANDS = 100  # of frequency, evenly spaced in its logarithm
_SPECTRUM_LENGTH = 4096  # holds any piece


@dataclass(frozen=True)
class Freedom:
    """For each input, the part of its spread that is left unexplained by..."""

    of_past: Array  # its own last few values
    of_all: Array  # those, the other inputs, and the readings that a controller had seen


def freedom(pieces: Sequence[Piece]) -> Freedom:
    data = lagged(pieces, _LAGS)
    shares = []
    for index in range(data.u.shape[2]):
        u, past = data.u[:, 0, index], data.u[:, 1:, index]
        everything = np.hstack([past, flat(np.delete(data.u, index, axis=2)), flat(data.y)])
        left = [np.linalg.norm(unexplained(known, u)) for known in (past, everything)]
        shares.append(np.array(left) / np.sqrt(data.count))
    of_past, of_all = np.transpose(shares)
    return Freedom(of_past, of_all)


def uncertainty(fit: Scored, pieces: Sequence[Piece]) -> Array:
    """For each input, the standard error of the outputs' response to it as logged, over the size of that response."""
    n = fit.model.driven
    A, B, C = fit.model.A[:n, :n], fit.model.B[:n], fit.model.C[:, :n]
    frequencies, power = _spectrum(pieces)
    resolvent = np.linalg.inv(np.exp(1j * frequencies)[:, None, None] * np.eye(n) - A)
    seen, reached = C @ resolvent, resolvent @ B
    variance = np.zeros((len(frequencies), len(C), B.shape[1]))
    for d in deviations(fit, pieces):
        variance += abs(d.C[:, :n] @ reached + seen @ (d.A[:n, :n] @ reached + d.B[:n])) ** 2
    error, size = (np.sum(power * squares.sum(axis=1), axis=0) for squares in (variance, abs(C @ reached) ** 2))
    return np.asarray(np.sqrt(error / np.maximum(size, 1e-100)))


def _spectrum(pieces: Sequence[Piece]) -> tuple[Array, Array]:
    """The middle of each band in radians a step, and each input's power in it."""
    power = np.zeros((_SPECTRUM_LENGTH // 2 + 1, pieces[0].u.shape[1]))
    for piece in pieces:
        tapered = (piece.u - piece.u.mean(axis=0)) * np.hanning(len(piece))[:, None]
        power += abs(np.fft.rfft(tapered, _SPECTRUM_LENGTH, axis=0)) ** 2
    slowest = min(2 * _SPECTRUM_LENGTH / max(map(len, pieces)), len(power) / 2)  # two periods in a piece
    edges = np.unique(np.geomspace(slowest, len(power), _BANDS).astype(int))
    return np.pi * (edges[:-1] + edges[1:] - 1) / _SPECTRUM_LENGTH, np.add.reduceat(power, edges[:-1])
