"""Choose the order and the delay of a predictor, by Schwarz's criterion."""

from collections.abc import Sequence

import numpy as np

from controller_service.errors import InputError
from controller_service.tools.identify.outputs.pieces import Piece, delayed, flat, misfit, unexplained
from controller_service.tools.identify.outputs.predictor import Scored, score
from controller_service.tools.identify.outputs.refinement import refine
from controller_service.tools.identify.outputs.subspace import estimates, history, memory

HIGHEST_ORDER = 32
_ORDERS = (*range(1, 13), *range(14, 21, 2), 24, 28, HIGHEST_ORDER)  # among high orders, one more state matters little
QUICK_ORDER = 12  # enough to tell one pairing from another
_PATIENCE = 2  # orders in a row that may fail to help; one is too few, since a resonance takes two states
_NUMBERS_A_PARAMETER = 5  # with fewer, the criterion does not hold
_CLEAR = 5.0  # standard deviations of a chi-square; many lags are tested, so chance must be ruled out firmly
DECISIVE = 6.0  # a lead in the criterion, of odds 20 to 1


def best_order(pieces: Sequence[Piece], starts: Sequence[Scored] = ()) -> Scored:
    """Refine the order whose first estimate is best, and then its neighbours for as long as that helps."""
    starts = starts or first_estimates(pieces)
    first = min(range(len(starts)), key=lambda index: starts[index].criterion)
    best = refine(starts[first], pieces)
    for neighbours in (starts[:first][::-1], starts[first + 1 :]):
        failures = 0
        for start in neighbours:
            trial = refine(start, pieces)
            best, failures = (trial, 0) if trial.criterion < best.criterion else (best, failures + 1)
            if failures == _PATIENCE:
                break
        if best.model.order < starts[first].model.order:
            break
    return best


def quick_fit(pieces: Sequence[Piece]) -> Scored:
    """The best of the low orders, which is quick, for comparing ways to pair inputs with outputs."""
    return best_order(pieces, first_estimates(pieces, QUICK_ORDER))


def best_delay(pieces: Sequence[Piece]) -> int:
    """The steps of dead time. A plant that only starts slowly seems to have some too, so whole models are compared."""
    if not (silent := _silent_lags(pieces)):
        return 0
    delays = sorted({0, silent - 1, silent})
    criteria = [quick_fit(delayed(pieces, delay, skip=silent)).criterion for delay in delays]
    return next(delay for delay, value in zip(delays, criteria, strict=True) if value < min(criteria) + DECISIVE)


def is_clear(fall: float, freedoms: int) -> bool:
    """Whether so many more parameters lowered the misfit by more than chance would."""
    return bool(fall > freedoms + _CLEAR * np.sqrt(2 * freedoms) + DECISIVE)


def first_estimates(pieces: Sequence[Piece], highest: int = HIGHEST_ORDER) -> list[Scored]:
    """The best first estimate of each order, lowest first."""
    n_u, n_y = pieces[0].u.shape[1], pieces[0].y.shape[1]
    numbers = n_y * sum(map(len, pieces))
    most = max(numbers // (_NUMBERS_A_PARAMETER * (n_u + 2 * n_y + len(pieces))), 1)
    best: dict[int, Scored] = {}
    for model, whitener in estimates(pieces, [order for order in _ORDERS if order <= min(most, highest)]):
        trial = score(model, pieces, whitener)
        if model.order not in best or trial.misfit < best[model.order].misfit:
            best[model.order] = trial
    if not best:
        raise InputError("no linear model predicts these outputs; check the columns, and log with livelier inputs")
    return [best[order] for order in sorted(best)]


def _silent_lags(pieces: Sequence[Piece]) -> int:
    """How many of the latest inputs say nothing of the output, though earlier ones do."""
    data = history(pieces)
    y, lags = data.y[:, 0], memory(data, data.y[:, 0])

    def without(silent: int) -> float:
        regressors = np.hstack([flat(data.y[:, 1 : lags + 1]), flat(data.u[:, 1 + silent : lags + 1])])
        return misfit(unexplained(regressors, y), data.count)

    whole, each = without(0), data.u.shape[2] * y.shape[1]
    return next((lag - 1 for lag in range(1, lags + 1) if is_clear(without(lag) - whole, lag * each)), 0)
