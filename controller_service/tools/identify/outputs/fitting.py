"""Fit x' = Ax + Bu + w and y = Cx + noise to the first part of a log, with an operating point.

In the result u_t answers y_t, however the log's rows were aligned. D is zero and the dead time is among the states, so
that A, B and C alone give the fitted response: a direct effect of u_{t-1} on y_t is a state with a pole near zero.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import null_space

from controller_service.errors import InputError
from controller_service.files.source import listed
from controller_service.tools.identify.fitting import Array
from controller_service.tools.identify.logs import Log
from controller_service.tools.identify.outputs.alignment import Alignment, find_alignment
from controller_service.tools.identify.outputs.disturbances import separate
from controller_service.tools.identify.outputs.excitation import Freedom, freedom, uncertainty
from controller_service.tools.identify.outputs.pieces import LONGEST_PIECE, Piece, delayed, liveliest, spans
from controller_service.tools.identify.outputs.predictor import Predictor, Scored
from controller_service.tools.identify.outputs.search import best_delay
from controller_service.tools.identify.outputs.simulation import sparing_order, unrefined_rival

FITTED_SHARE = 0.7
SHORTEST_PIECE = 20  # a shorter one tells little more than its own initial state
_MOST_ROWS = 4 * LONGEST_PIECE  # that are fitted, which bounds time and memory
_ROWS_A_SIGNAL = 20  # the least that gives a first-order model any meaning
_TIED = 1e-4  # of an input's spread; what is left below it is the rounding of a logger
_STILL = 1e-12  # of a signal's mean


@dataclass(frozen=True)
class Scaling:
    centre: Array
    spread: Array

    def apply(self, signals: Array) -> Array:
        return (signals - self.centre) / self.spread


@dataclass(frozen=True)
class OutputFit:
    A: Array
    B: Array
    C: Array
    u_op: Array
    y_op: Array
    input_delay: int  # as the user gave it, and not among the states
    dead_time: int  # as found, and among the states
    alignment: Alignment
    cut: int  # the first row that is held out
    fitted_steps: int
    u: Scaling
    y: Scaling
    predictor: Predictor  # of standardised signals, with the disturbance's states and no delay
    whitener: Array  # of its innovations
    innovations: Array  # their spread for each output, standardised
    uncertainty: Array
    freedom: Freedom

    @property
    def shift(self) -> int:
        """The predictor's input at row t is the one in row t - shift."""
        return self.input_delay + self.dead_time - self.alignment.lead


def fit_outputs(log: Log, delay: int | None = None, alignment: str | None = None) -> OutputFit:
    """`log.x` holds the outputs. Whatever is not given is found, from the fitted rows alone."""
    cut = int(FITTED_SHARE * len(log.x))
    rows = _fitted_rows(log, cut, delay or 0)
    u, y = _scaling(log.u, rows, log.input_names), _scaling(log.x, rows, log.state_names)
    pieces = [Piece(u.apply(log.u[span]), y.apply(log.x[span])) for span in rows]
    # The choices that take many fits are made on a part, since they need far less data than the parameters do.
    sample = [pieces[rows.index(span)] for span in liveliest(log.u, rows, LONGEST_PIECE + LONGEST_PIECE // 2)]
    aligned = Alignment(alignment) if alignment else find_alignment(sample)
    free = freedom(delayed(pieces, -aligned.lead))
    _refuse_feedback(free, log.input_names, aligned)
    dead_time = best_delay(delayed(sample, -aligned.lead)) if delay is None else 0
    pieces = delayed(pieces, (delay or 0) + dead_time - aligned.lead)
    fit = separate(sparing_order(pieces), pieces)
    fit = unrefined_rival(fit, pieces) or fit

    model, n = fit.model, fit.model.driven
    u_op, y_op = _operating_point(fit, pieces)
    A, B, C = _with_dead_time(model.A[:n, :n], model.B[:n], model.C[:, :n], dead_time)
    return OutputFit(
        A=A,
        B=B / u.spread,
        C=C * y.spread[:, None],
        u_op=u.centre + u.spread * u_op,
        y_op=y.centre + y.spread * y_op,
        input_delay=delay or 0,
        dead_time=dead_time,
        alignment=aligned,
        cut=cut,
        fitted_steps=fit.count,
        u=u,
        y=y,
        predictor=model,
        whitener=fit.whitener,
        innovations=np.vstack([track.e for track in fit.tracks]).std(axis=0),
        uncertainty=uncertainty(fit, pieces),
        freedom=free,
    )


def _fitted_rows(log: Log, cut: int, delay: int) -> list[slice]:
    rows = spans(log.breaks, 0, cut, SHORTEST_PIECE + delay)
    rows = liveliest(log.u, rows, _MOST_ROWS) if rows else []
    usable = sum(span.stop - span.start - delay for span in rows)
    if usable < (needed := _ROWS_A_SIGNAL * (log.x.shape[1] + log.u.shape[1])):
        raise InputError(
            f"the first {FITTED_SHARE:.0%} of the log has {usable} usable steps, in unbroken stretches of "
            f"{SHORTEST_PIECE + delay} or more; log at least {needed}, and far more if you can"
        )
    return rows


def _scaling(signals: Array, rows: Sequence[slice], names: Sequence[str]) -> Scaling:
    fitted = np.vstack([signals[span] for span in rows])
    centre, spread = fitted.mean(axis=0), fitted.std(axis=0)
    if (still := spread <= _STILL * abs(centre)).any():
        cause = f"{listed(np.array(names)[still])} never moves in the first {FITTED_SHARE:.0%} of the log"
        raise InputError(f"too little excitation: {cause}; vary every input, and leave out what is constant")
    return Scaling(centre, spread)


def _refuse_feedback(free: Freedom, names: Sequence[str], alignment: Alignment) -> None:
    if (tied := (free.of_all < _TIED) & (free.of_past > 100 * _TIED)).any():
        hint = ", or give --alignment before if this is a simulation without noise" if alignment.doubtful else ""
        raise InputError(
            f"too little excitation: {listed(np.array(names)[tied])} follows from the readings or the other inputs, "
            "as under pure feedback, so that its effect cannot be found; add a random signal of its own to each "
            f"input and log again{hint}"
        )


def _operating_point(fit: Scored, pieces: Sequence[Piece]) -> tuple[Array, Array]:
    """The plant's equilibrium under the mean disturbance. Of many, the one nearest to the log's mean."""
    n = fit.model.driven
    A, B, C = fit.model.A[:n, :n], fit.model.B[:n], fit.model.C[:, :n]
    x, following = (np.vstack([track.x[rows, :n] for track in fit.tracks]) for rows in (slice(-1), slice(1, None)))
    u, y = np.vstack([piece.u[:-1] for piece in pieces]), np.vstack([piece.y[:-1] for piece in pieces])
    drift, bias = (following - x @ A.T - u @ B.T).mean(axis=0), (y - x @ C.T).mean(axis=0)
    # An integrator has a line of equilibria, so I - A alone cannot be inverted.
    balance = np.hstack([np.eye(n) - A, -B])
    to_signals = np.block([[np.zeros((B.shape[1], n)), np.eye(B.shape[1])], [C, np.zeros((len(C), B.shape[1]))]])
    point = to_signals @ np.linalg.lstsq(balance, drift)[0] + np.append(np.zeros(B.shape[1]), bias)
    others = to_signals @ null_space(balance)
    point = point - others @ np.linalg.lstsq(others, point)[0]
    return point[: B.shape[1]], point[B.shape[1] :]


def _with_dead_time(A: Array, B: Array, C: Array, steps: int) -> tuple[Array, Array, Array]:
    n_u = B.shape[1]
    for _ in range(steps):
        A = np.block([[A, B], [np.zeros((n_u, len(A) + n_u))]])
        B = np.eye(len(A))[:, -n_u:]
    return A, B, np.pad(C, ((0, 0), (0, steps * n_u)))
