"""Judge a fit to outputs on the part of the log that it has not seen, and turn it into a config."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from controller_service.files.source import listed
from controller_service.tools.identify.fitting import Array
from controller_service.tools.identify.logs import Log
from controller_service.tools.identify.outputs.fitting import SHORTEST_PIECE, OutputFit
from controller_service.tools.identify.outputs.pieces import LONGEST_PIECE, Piece, delayed, spans
from controller_service.tools.identify.outputs.predictor import follow, propagate, radius
from controller_service.tools.identify.outputs.search import HIGHEST_ORDER
from controller_service.tools.identify.verdict import FAR_AHEAD

_INTEGRATING = 0.8  # of the initial state; a model that keeps more by the first held-out row is as good as integrating
_POOR = 50.0  # a simulation fit below which the error is over half of the output's spread
_CLOSE = 0.1  # of an output's spread in the fitted rows; a simulation that stays this near is not poor
_WORSE = 2.0  # times the fitted rows' prediction error; chance does not raise it so far
_NEGLIGIBLE = 1e-3  # of an output's spread; a prediction error below it is no cause for a warning
_MOST_UNCERTAIN = 0.1
_LEAST_FREEDOM = 0.05  # of what an input's past leaves open; feedback that explains the rest hides the plant
_FEW_SINES = 1e-4  # of an input's spread; its last few values predict no richer signal so well


@dataclass(frozen=True)
class OutputVerdict:
    """A fit is 100 (1 - |error| / |output - its mean|) for each output, or NaN where it cannot be measured."""

    simulation: Array
    one_step: Array
    far_ahead: Array
    unchanged: Array  # the one-step fit of y' = y, which fast sampling makes high for any plant
    warnings: tuple[str, ...]


def judge_outputs(log: Log, fit: OutputFit) -> OutputVerdict:
    judged = _judged_rows(log, fit.cut)
    spread = log.x[judged].std(axis=0) / fit.y.spread
    errors = np.vstack([_simulation_error(log, fit, judged), _prediction_errors(log, fit)])
    simulation, one_step, far_ahead, unchanged = 100 * (1 - errors / np.where(spread > 0, spread, np.nan))
    names = np.array(log.state_names)
    warnings = _excitation_warnings(np.array(log.input_names), fit)
    if fit.alignment.doubtful:
        warnings.append(
            "the log does not show clearly whether a row's input came after its reading or before it, and the two "
            f"give different plants; '{fit.alignment.name}' was assumed, so check that, and give --alignment"
        )
    if (unjudged := np.isnan(one_step)).any():
        warnings.append(
            f"the fit of {listed(names[unjudged])} is not judged, since the held-out rows are too few or do not move; "
            "log for longer, and keep the inputs moving to the end"
        )
    if (quiet := (simulation < _POOR) & (errors[0] < _CLOSE)).any():
        warnings.append(
            f"the held-out rows say little of the fit of {listed(names[quiet])}, which hardly moves there, as at the "
            f"end of a step test or a sweep; the simulation is off by {errors[0][quiet].max():.1%} of the spread in "
            "the fitted rows; to judge it better, repeat the test in the same log"
        )
    if (poor := (simulation < _POOR) & ~quiet).any():
        warnings.append(
            f"poor fit: simulated from the inputs alone, the model misses most of the held-out motion of "
            f"{listed(names[poor])}; disturbances may outweigh the test signal, an input may be missing, or the plant "
            "may not be linear over this range"
        )
    elif (poor := (one_step < unchanged) & (errors[1] > _NEGLIGIBLE) & ~quiet).any():
        warnings.append(
            f"poor fit: on held-out data the model predicts {listed(names[poor])} no better than y' = y; "
            "the inputs may not move it, or the plant may not be linear over this range"
        )
    if (worse := errors[1] > np.maximum(_WORSE * fit.innovations, _NEGLIGIBLE)).any():
        warnings.append(
            f"poor fit: the model predicts {listed(names[worse])} far worse on the held-out rows than on the fitted "
            "ones; the plant or its disturbances may have changed during the log"
        )
    if fit.predictor.order == HIGHEST_ORDER:
        warnings.append(f"no order above {HIGHEST_ORDER} is tried, so the plant may have modes that the model lacks")
    return OutputVerdict(simulation, one_step, far_ahead, unchanged, tuple(warnings))


def can_be_simulated(fit: OutputFit) -> bool:
    """An unstable or integrating model cannot, since its error grows however good it is."""
    return bool(radius(fit.A) < _INTEGRATING ** (1 / fit.cut))


def output_config(log: Log, fit: OutputFit, dt: float | None) -> dict[str, Any]:
    plant = {
        "time": "discrete",
        **({"dt": dt} if dt else {}),
        "A": fit.A.tolist(),
        "B": fit.B.tolist(),
        "C": fit.C.tolist(),
        "D": np.zeros((len(fit.y_op), len(fit.u_op))).tolist(),
        "input_delay": fit.input_delay,
        "u_op": fit.u_op.tolist(),
        "y_op": fit.y_op.tolist(),
        "output_names": list(log.state_names),
        "input_names": list(log.input_names),
    }
    # One spread of each signal costs the same, so that the design does not depend on the log's units.
    return {
        "plant": plant,
        "cost": {"Q_y": np.diag(fit.y.spread**-2).tolist(), "R": np.diag(fit.u.spread**-2).tolist()},
    }


def _judged_rows(log: Log, cut: int) -> NDArray[np.bool_]:
    """The held-out ones, less any that has a break on both sides, as a bad reading does."""
    held_out = np.arange(len(log.x)) >= cut
    judged = held_out & ~(log.breaks & np.append(log.breaks[1:], False))
    return judged if judged.any() else held_out


def _simulation_error(log: Log, fit: OutputFit, judged: NDArray[np.bool_]) -> Array:
    """Of the config's own numbers, run from x = 0 at the log's first row, and straight on across any gap."""
    if not can_be_simulated(fit):
        return np.full(len(fit.y_op), np.nan)
    x, squares, total = np.zeros(len(fit.A)), np.zeros(len(fit.y_op)), len(log.x)
    for start in range(0, total, LONGEST_PIECE):
        rows = np.arange(start, min(start + LONGEST_PIECE, total))
        source = rows + fit.alignment.lead - fit.input_delay
        forcing = (source >= 0)[:, None] * (log.u[np.clip(source, 0, total - 1)] - fit.u_op) @ fit.B.T
        states = propagate(fit.A, forcing, x)
        x = fit.A @ states[-1] + forcing[-1]
        squares += np.sum((log.x[rows] - fit.y_op - states @ fit.C.T)[judged[rows]] ** 2, axis=0)
    return np.asarray(np.sqrt(squares / judged.sum()) / fit.y.spread)


def _prediction_errors(log: Log, fit: OutputFit) -> Array:
    """Standardised errors of the predictor one step and far ahead, and of y' = y."""
    model = fit.predictor
    squares, counts = np.zeros((3, len(fit.y_op))), np.zeros((3, 1))
    shortest = max(SHORTEST_PIECE, 3 * model.order) + max(fit.shift, 0)
    for rows in spans(log.breaks, fit.cut, len(log.x), shortest):
        for piece in delayed([Piece(fit.u.apply(log.u[rows]), fit.y.apply(log.x[rows]))], fit.shift):
            track = follow(model, piece, fit.whitener)
            x = track.x
            for step in range(FAR_AHEAD - 1):
                x = x[:-1] @ model.A.T + piece.u[step:-1] @ model.B.T + model.drift
            far = piece.y[FAR_AHEAD - 1 :] - x @ model.C.T - model.bias
            for index, error in enumerate((track.e, far, np.diff(piece.y, axis=0))):
                squares[index] += np.sum(error**2, axis=0)
                counts[index] += len(error)
    return np.asarray(np.sqrt(squares / np.where(counts > 0, counts, np.nan)))


def _excitation_warnings(names: NDArray[np.str_], fit: OutputFit) -> list[str]:
    warnings = [
        f"too little excitation: the effect of {name} is uncertain by {min(doubt, 1):.0%}; "
        "add a larger random signal to it, or log for longer"
        for name, doubt in zip(names, fit.uncertainty, strict=True)
        if doubt > _MOST_UNCERTAIN
    ]
    if (plain := fit.freedom.of_past < _FEW_SINES).any():
        warnings.append(
            f"too little excitation: {listed(names[plain])} is a few sines or a smooth curve, so that the model may "
            "hold for this motion only; add a random signal to it"
        )
    if (tied := ~plain & (fit.freedom.of_all < _LEAST_FREEDOM * fit.freedom.of_past)).any():
        warnings.append(
            f"too little excitation: {listed(names[tied])} follows almost wholly from the readings or the other "
            "inputs, so that the model may hold for this motion only; add a random signal of its own to each input"
        )
    return warnings
