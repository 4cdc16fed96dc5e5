"""Minimise a predictor's innovations, by Levenberg and Marquardt's method.

The parameters are the entries of [A B K drift], of C and of the bias. Steps leave out the directions that only change
the state's basis, and keep the inputs away from the disturbance's states.
"""

from collections.abc import Sequence

import numpy as np

from controller_service.tools.identify.fitting import Array
from controller_service.tools.identify.outputs.pieces import Piece
from controller_service.tools.identify.outputs.predictor import Predictor, Scored, Track, propagate, score
from controller_service.tools.identify.outputs.subspace import stabilised

_MOST_STEPS = 25
_MOST_WORK = 2e10  # multiplications in one refinement, which keeps a large model to seconds
_LEAST_STEPS = 3
_SETTLED = 0.3  # a smaller fall of the misfit is far below the price of one parameter
_SETTLED_A_ROW = 1e-4  # and on a long log, one that changes the innovations' variance by less
_DAMPINGS = 10.0 ** np.arange(-12, 3)  # of a curvature that is scaled to a unit diagonal
_FIRST_DAMPING = 7
_FLATTEST = 1e-13  # the least curvature that rounding leaves any meaning to


def refine(start: Scored, pieces: Sequence[Piece]) -> Scored:
    best, level = start, _FIRST_DAMPING
    work = start.count * len(start.model.C) * len(_parameters(start.model)) * start.model.freedoms
    for _ in range(int(np.clip(_MOST_WORK / work, _LEAST_STEPS, _MOST_STEPS))):
        directions, curvatures, slopes = _quadratic(best, pieces)
        for tried in range(level, len(_DAMPINGS)):
            step = directions @ (slopes / (curvatures + _DAMPINGS[tried]))
            model = stabilised(_unpack(_parameters(best.model) + step, best.model))
            if model and (trial := score(model, pieces, best.whitener)).misfit < best.misfit:
                break
        else:
            break
        fall, best, level = best.misfit - trial.misfit, trial, max(tried - 1, 0)
        if fall < max(_SETTLED, _SETTLED_A_ROW * best.count):
            break
    return best


def deviations(fit: Scored, pieces: Sequence[Piece]) -> list[Predictor]:
    """Independent errors of the parameters, each of one standard deviation."""
    directions, curvatures, _ = _quadratic(fit, pieces)
    return [_unpack(column, fit.model) for column in (directions / np.sqrt(curvatures)).T]


def _unpack(parameters: Array, like: Predictor) -> Predictor:
    n, n_u, n_y = like.order, like.B.shape[1], len(like.C)
    dynamics, C, bias = np.split(parameters, [-n_y * (n + 1), -n_y])
    A, B, K, drift = np.hsplit(dynamics.reshape(-1, n).T, np.cumsum([n, n_u, n_y]))
    return Predictor(A, B, K, drift[:, 0], C.reshape(n_y, n), bias, like.driven)


def _parameters(model: Predictor) -> Array:
    return _pack(model.A, model.B, model.K, model.drift, model.C, model.bias)


def _pack(A: Array, B: Array, K: Array, drift: Array, C: Array, bias: Array) -> Array:
    return np.concatenate([A.T.ravel(), B.T.ravel(), K.T.ravel(), drift, C.ravel(), bias])


def _free_directions(model: Predictor) -> Array:
    """An orthonormal basis of the changes that keep the model's structure and alter its predictions."""
    A, B, K, C, n = model.A, model.B, model.K, model.C, model.order
    coupled, reached = np.ones_like(A), np.ones_like(B)
    coupled[model.driven :, : model.driven] = reached[model.driven :] = 0
    free = _pack(coupled, reached, *(np.ones_like(part) for part in (K, model.drift, C, model.bias))) > 0
    idle = []
    for i, j in np.argwhere(coupled):
        T = np.zeros((n, n))
        T[i, j] = 1
        idle.append(_pack(T @ A - A @ T, T @ B, T @ K, T @ model.drift, -C @ T, 0 * model.bias))
    for origin in np.eye(n):
        idle.append(_pack(0 * A, 0 * B, 0 * K, origin - A @ origin, 0 * C, -C @ origin))
    basis = np.zeros((len(free), free.sum() - len(idle)))
    basis[free] = np.linalg.qr(np.array(idle).T[free], mode="complete")[0][:, len(idle) :]
    return basis


def _quadratic(fit: Scored, pieces: Sequence[Piece]) -> tuple[Array, Array, Array]:
    """The principal directions of the misfit around `fit`, and its curvature and downhill slope along each."""
    basis = _free_directions(fit.model)
    curvature, slope = np.zeros((basis.shape[1], basis.shape[1])), np.zeros(basis.shape[1])
    for piece, track in zip(pieces, fit.tracks, strict=True):
        jacobian = _jacobian(fit, piece, track, basis)
        curvature += jacobian.T @ jacobian
        slope += (track.e @ fit.whitener.T).ravel() @ jacobian
    scale = np.sqrt(np.maximum(np.diag(curvature), _FLATTEST * curvature.max() + 1e-300))
    curvatures, directions = np.linalg.eigh(curvature / scale / scale[:, None])
    directions = directions / scale[:, None]
    return basis @ directions, np.maximum(curvatures, _FLATTEST), slope @ directions


def _jacobian(fit: Scored, piece: Piece, track: Track, basis: Array) -> Array:
    """How the whitened predictions move along `basis`, beyond what another initial state could do."""
    model, rows = fit.model, len(piece)
    n, n_y = model.order, len(model.C)
    signals = np.column_stack([track.x, piece.u, track.e, np.ones(rows)])
    dynamics, of_C, of_bias = np.split(basis, [-n_y * (n + 1), -n_y])
    of_C = of_C.reshape(n_y, n, -1)
    # C and the bias also reach the state, through Ke.
    dynamics = dynamics.reshape(signals.shape[1], n, -1).copy()
    dynamics[:n] -= np.einsum("il,ljd->jid", model.K, of_C)
    dynamics[-1] -= model.K @ of_bias
    jacobian = np.empty((rows, n_y, basis.shape[1]))
    for output, weights in enumerate(fit.whitener):
        # The transposed predictor gives this output's response to every signal entering at every state.
        responses = propagate(model.F.T, signals[:, :, None] * (weights @ model.C))
        direct = track.x @ np.tensordot(weights, of_C, 1) + weights @ of_bias
        jacobian[:, output] = responses.reshape(rows, -1) @ dynamics.reshape(-1, basis.shape[1]) + direct
    stacked = jacobian.reshape(rows * n_y, -1)
    return np.asarray(stacked - track.transients @ (track.transients.T @ stacked))
