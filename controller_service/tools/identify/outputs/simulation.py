"""Guard a model's simulation against what no linear model can follow.

On a linear plant, the least prediction error also gives the best simulation. On a real one it may spend states on
harmonics, or bend a slow mode to follow a drift. So a plainer model is taken where the fitted rows show that it
simulates better. Feedback and disturbances distort that ranking, so it counts only where the errors are small.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from controller_service.tools.identify.outputs.pieces import Piece, flat, misfit, unexplained
from controller_service.tools.identify.outputs.predictor import Predictor, Scored, follow, propagate, radius, score
from controller_service.tools.identify.outputs.refinement import refine
from controller_service.tools.identify.outputs.search import best_order, first_estimates, is_clear
from controller_service.tools.identify.outputs.subspace import history, memory

_MODEST_ORDER = 14  # a higher one has to show its worth in simulation
_TELLING_UNDER_FEEDBACK = 0.4  # of the outputs' spread; the largest simulation error by which models are ranked
_TELLING = 0.6  # the same where no feedback can bias it
_AS_GOOD = 1.05  # times the least simulation error
_SETTING_OUT = 0.2  # of each piece, which gives the initial state; from all of it, a slow mode would follow a drift
_WORTHWHILE = 0.02  # of the outputs' spread; a smaller gain is not worth the loss of the refinement
_TRIAL_SHARE = 0.7  # of each piece, to which rivals are fitted; the rest ranks them
_FADED = 10.0  # time constants in a piece; with fewer, a mode cannot be told from a drift


def sparing_order(pieces: Sequence[Piece]) -> Scored:
    """The order that predicts best, unless that is high and a modest one simulates as well."""
    starts = first_estimates(pieces)
    first = min(starts, key=lambda start: start.criterion)
    if first.model.order <= _MODEST_ORDER:
        return best_order(pieces, starts)
    fits = [refine(start, pieces) for start in starts if start.model.order <= _MODEST_ORDER]
    errors = [_error(fit.model, pieces, _SETTING_OUT) for fit in fits]
    bar = min(_AS_GOOD * min([*errors, _error(first.model, pieces, _SETTING_OUT)]), _TELLING_UNDER_FEEDBACK)
    good = [fit for fit, error in zip(fits, errors, strict=True) if error <= bar]
    return min(good, key=lambda fit: fit.criterion) if good else best_order(pieces, starts)


def unrefined_rival(fit: Scored, pieces: Sequence[Piece]) -> Scored | None:
    """A subspace estimate, if on an open-loop log those simulate unseen rows clearly better than refined ones do."""
    if _has_feedback(pieces):
        return None
    early = [Piece(piece.u[:cut], piece.y[:cut]) for piece in pieces for cut in [int(_TRIAL_SHARE * len(piece))]]
    errors = {
        start.model.order: _error(start.model, pieces, _TRIAL_SHARE)
        for start in first_estimates(early, fit.model.order)
    }
    order = min(errors, key=lambda order: errors[order])
    refined = refine(score(fit.model, early, fit.whitener), early)
    if errors[order] < min(_error(refined.model, pieces, _TRIAL_SHARE) - _WORTHWHILE, _TELLING):
        rival = first_estimates(pieces, order)[-1]
        # A mode that lasts wins by following a drift, and would pass for an integrator of the plant.
        return rival if radius(rival.model.A) < np.exp(-_FADED / max(map(len, pieces))) else None
    return None


def least_error(pieces: Sequence[Piece]) -> float:
    """The least simulation error among modest orders, or infinity if that is too large to tell anything."""
    error = min(_error(start.model, pieces, _SETTING_OUT) for start in first_estimates(pieces, _MODEST_ORDER))
    return error if error < _TELLING_UNDER_FEEDBACK else np.inf


def _error(model: Predictor, pieces: Sequence[Piece], seen: float) -> float:
    """The plant's simulation error, averaged over the outputs, beyond the `seen` share of each piece."""
    n = model.driven
    plant = replace(model, A=model.A[:n, :n], B=model.B[:n], K=0 * model.K[:n], drift=model.drift[:n], C=model.C[:, :n])
    if radius(plant.A) >= 1:
        return np.inf
    errors = []
    for piece in pieces:
        cut = max(int(seen * len(piece)), 1)
        track = follow(plant, Piece(piece.u[:cut], piece.y[:cut]), np.eye(len(plant.C)))
        e = piece.y - propagate(plant.A, piece.u @ plant.B.T + plant.drift, track.x[0]) @ plant.C.T
        errors.append(e[cut:] - e[:cut].mean(axis=0))
    return float(np.sqrt(np.mean(np.vstack(errors) ** 2, axis=0)).mean())


def _has_feedback(pieces: Sequence[Piece]) -> bool:
    """Whether the readings so far help to predict the inputs: Granger's test."""
    data = history(pieces)
    u, lags = data.u[:, 0], memory(data, data.u[:, 0])
    past, readings = flat(data.u[:, 1 : lags + 1]), flat(data.y[:, : lags + 1])
    alone, helped = (misfit(unexplained(known, u), data.count) for known in (past, np.hstack([past, readings])))
    return is_clear(alone - helped, readings.shape[1] * u.shape[1])
