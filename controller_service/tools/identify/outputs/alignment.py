"""Find whether a row's input answered the row's reading, or acted before it.

An input that acted before the reading shows in the same row's output. Under feedback, one that answered it does too,
with cause and effect exchanged. So each alignment is made to explain the whole log, as a plant and a controller. The
wrong one needs a mixture of the two in both places, and pays for the states that this takes.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from controller_service.tools.identify.fitting import Array
from controller_service.tools.identify.outputs.pieces import Lagged, Piece, delayed, misfit, unexplained
from controller_service.tools.identify.outputs.search import DECISIVE, QUICK_ORDER, is_clear, quick_fit
from controller_service.tools.identify.outputs.simulation import least_error
from controller_service.tools.identify.outputs.subspace import history, memory

AFTER, BEFORE = "after", "before"
_TIGHT = 0.25  # of the outputs' innovations; if the same row's inputs leave less, the two are nearly one signal
_RISING = 2.0  # the second step of an impulse response over the first; the inverse of a PID stays below it
_HELD = 0.4  # of the rows, in which a stepped input keeps its value; a binary signal keeps it in half or more
_WHITE = 3.0  # standard errors of the correlation between an input and its last value


@dataclass(frozen=True)
class Alignment:
    name: str  # whether a row's input came AFTER its reading or BEFORE it
    doubtful: bool = False

    @property
    def lead(self) -> int:
        """u_t, which answers the reading in row t, is in row t + lead."""
        return int(self.name == BEFORE)


def find_alignment(pieces: Sequence[Piece]) -> Alignment:
    data = history(pieces)
    u, y = data.u[:, 0], data.y[:, 0]
    past = data.past(memory(data, np.hstack([u, y])))
    alone, helped = (misfit(unexplained(known, y), data.count) for known in (past, np.hstack([past, u])))
    if not is_clear(alone - helped, u.shape[1] * y.shape[1]):
        return Alignment(AFTER)
    tight = helped - alone < 2 * data.count * min(u.shape[1], y.shape[1]) * np.log(_TIGHT)
    if _is_white(data, past) or (tight and _is_stepped(pieces)):
        return Alignment(BEFORE)  # no controller gave those inputs
    exchanged = [Piece(piece.y, piece.u) for piece in pieces]
    after = quick_fit(pieces), quick_fit(delayed(exchanged, -1))
    before = quick_fit(delayed(pieces, -1)), quick_fit(exchanged)
    if tight:
        # Either the plant is all but free of noise, or the inputs are all but pure feedback. Taking the second for the
        # first would pass off the controller's inverse as the plant, with a perfect fit, so that needs good grounds.
        # A controller's direct term alone costs it a state for each input.
        saved = sum(a.model.order - b.model.order for a, b in zip(after, before, strict=True))
        plant = before[0].model
        rises = np.linalg.norm(plant.C @ plant.A @ plant.B) > _RISING * np.linalg.norm(plant.C @ plant.B)
        return Alignment(BEFORE if rises or saved > u.shape[1] else AFTER, doubtful=True)
    if all(fit.model.order >= QUICK_ORDER - 1 for fit in after + before):
        # No small plant and controller explain the log either way, so the criteria differ by chance.
        errors = [least_error(delayed(pieces, delay)) for delay in (0, -1)]
        return Alignment(BEFORE if errors[1] < errors[0] else AFTER, doubtful=True)
    lead = sum(a.criterion - b.criterion for a, b in zip(after, before, strict=True))
    return Alignment(BEFORE if lead > DECISIVE else AFTER, doubtful=abs(lead) < DECISIVE)


def _is_white(data: Lagged, past: Array) -> bool:
    u = data.u[:, 0]
    correlation = np.sum(u * data.u[:, 1], axis=0) / np.sum(u**2, axis=0)
    foreseen = misfit(u, data.count) - misfit(unexplained(past, u), data.count)
    fresh = bool(abs(correlation).max() < _WHITE / np.sqrt(data.count))
    return fresh and not is_clear(foreseen, past.shape[1] * u.shape[1])


def _is_stepped(pieces: Sequence[Piece]) -> bool:
    """Whether every input often stands still while all the outputs move, as under no linear feedback."""
    held = [(np.diff(piece.u, axis=0) == 0) & np.diff(piece.y, axis=0).all(1, keepdims=True) for piece in pieces]
    return bool(np.vstack(held).mean(axis=0).min() > _HELD)
