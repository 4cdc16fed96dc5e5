"""Tell the plant's modes from those of a coloured disturbance.

A predictor has states for both. Left in the config, a disturbance's mode would seem to be within the inputs' reach, by
an error of the fit, and a controller would spend great effort on it. So the states that the inputs drive least are cut
off from them, and stay so if the log is explained as well.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.linalg import block_diag, eigh

from controller_service.tools.identify.fitting import Array
from controller_service.tools.identify.outputs.pieces import Piece
from controller_service.tools.identify.outputs.predictor import Predictor, Scored, propagate, radius, score
from controller_service.tools.identify.outputs.refinement import refine
from controller_service.tools.identify.outputs.subspace import stabilised

_HORIZONS = (100, 10)  # steps over which the drive is measured, for slow disturbances and for fast ones
_PLAINLY_DRIVEN = 0.5  # the inputs' share of a state's motion above which it is not worth a trial
_LASTING = 5.0  # time constants in a piece; a mode with fewer may stand for a ramp
_RIDGE = 1e-12  # keeps a state that nothing drives from making the shares undefined


def separate(fit: Scored, pieces: Sequence[Piece]) -> Scored:
    while True:
        trials = (refine(score(model, pieces, fit.whitener), pieces) for model in _cuts(fit))
        better = next((trial for trial in trials if trial.criterion < fit.criterion), None)
        if better is None:
            return fit
        fit = better


def _cuts(fit: Scored) -> Iterator[Predictor]:
    model = fit.model
    for directions, count in _suspects(fit):
        T = block_diag(np.linalg.qr(directions, mode="complete")[0][:, ::-1], np.eye(model.order - model.driven))
        A, B, driven = T.T @ model.A @ T, T.T @ model.B, model.driven - count
        A[driven:, :driven] = B[driven:] = 0
        cut = Predictor(A, B, T.T @ model.K, T.T @ model.drift, model.C @ T, model.bias, driven)
        if driven > 0 and (stable := stabilised(cut)):
            yield stable


def _suspects(fit: Scored) -> Iterator[tuple[Array, int]]:
    """Directions of the state, and how many of the first to cut off: one, or two as a sine takes."""
    model, n = fit.model, fit.model.driven
    A = model.A[:n, :n] / max(radius(model.A[:n, :n]), 1.0)
    for horizon in _HORIZONS:
        by_inputs = _gramian(A, model.B[:n], horizon)
        by_all = by_inputs + _gramian(A, model.K[:n] @ np.linalg.inv(fit.whitener), horizon)
        shares, directions = eigh(by_inputs, by_all + _RIDGE * (1 + np.trace(by_all)) * np.eye(n))
        yield from ((directions, count) for count in (1, 2) if count < n and shares[count - 1] < _PLAINLY_DRIVEN)
    # Neither the inputs nor the noise drive a ramp, so its share is a matter of chance.
    poles, modes = np.linalg.eig(model.A[:n, :n].T)
    slowest = np.argmin(abs(poles - 1))
    if abs(poles[slowest] - 1) * max(len(track.e) for track in fit.tracks) < _LASTING:
        yield modes[:, [slowest]].real, 1


def _gramian(A: Array, B: Array, horizon: int) -> Array:
    responses = propagate(A, np.zeros((horizon, *B.T.shape)), B.T).reshape(-1, len(A))
    return responses.T @ responses
