"""Judge a fit on the part of the log that it has not seen, and turn it into a config."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from controller_service.files.source import listed
from controller_service.tools.identify.fitting import LONGEST_DELAY, Array, Fit
from controller_service.tools.identify.logs import Log
from controller_service.tools.identify.residuals import FAR_WORSE

FAR_AHEAD = 10
_LEAST_OWN_SHARE = 0.02
_MOST_UNCERTAIN = 0.1


@dataclass(frozen=True)
class Verdict:
    """A fit is 100 (1 - |error| / |state - its mean|) for each state: 100 is exact, and 0 no better than the mean."""

    one_step: Array
    far_ahead: Array
    unchanged: Array  # the one-step fit of x' = x, which fast sampling makes high for any plant
    warnings: tuple[str, ...]


def judge(log: Log, fit: Fit) -> Verdict:
    one_step = _percent(log, *_predict(log, fit, 1))
    unchanged = _percent(log, log.x[fit.held_out], log.x[fit.held_out + 1])
    warnings = _excitation_warnings(log, fit) + _residual_warnings(log, fit, one_step)
    if fit.rival_delay is not None:
        warnings.append(
            f"delays of {fit.delay} and {fit.rival_delay} steps fit about equally well; "
            "give --delay if you know it, or log inputs that change more abruptly"
        )
    if fit.delay == LONGEST_DELAY:
        warnings.append(f"no delay above {LONGEST_DELAY} steps is tried unasked; compare longer ones with --delay")
    if (poor := one_step <= unchanged).any():
        warnings.append(
            f"on held-out data the model predicts {listed(np.array(log.state_names)[poor])} no better than x' = x; "
            "a state may be missing from the log, the sensors noisy, or the plant not linear over this range"
        )
    return Verdict(one_step, _percent(log, *_predict(log, fit, FAR_AHEAD)), unchanged, tuple(warnings))


def fitted_config(log: Log, fit: Fit, dt: float | None) -> dict[str, Any]:
    plant = {
        "time": "discrete",
        **({"dt": dt} if dt else {}),
        "A": fit.A.tolist(),
        "B": fit.B.tolist(),
        "input_delay": fit.delay,
        "x_op": fit.x_op.tolist(),
        "u_op": fit.u_op.tolist(),
        "state_names": list(log.state_names),
        "input_names": list(log.input_names),
    }
    return {"plant": plant}


def _predict(log: Log, fit: Fit, steps: int) -> tuple[Array, Array]:
    """The predicted and the logged states, so many steps on from each held-out one."""
    rows = fit.held_out[np.isin(fit.held_out + steps - 1, fit.held_out)]
    stretch = np.cumsum(log.breaks)
    rows = rows[stretch[rows] == stretch[rows + steps]]
    deviation = log.x[rows] - fit.x_op
    for step in range(steps):
        deviation = deviation @ fit.A.T + (log.u[rows + step - fit.delay] - fit.u_op) @ fit.B.T
    return deviation + fit.x_op, log.x[rows + steps]


def _percent(log: Log, predicted: Array, logged: Array) -> Array:
    if len(logged) < 2:
        return np.full(log.x.shape[1], np.nan)
    spread = logged.std(axis=0)
    error = np.sqrt(np.mean((predicted - logged) ** 2, axis=0))
    return np.asarray(100 * (1 - error / np.where(spread > 0, spread, np.nan)))


def _residual_warnings(log: Log, fit: Fit, one_step: Array) -> list[str]:
    names, warnings = np.array(log.state_names), []
    if (suspect := fit.residuals.follow_plant | fit.residuals.prefer_plain).any():
        plain = listed(names[fit.residuals.prefer_plain])
        warnings.append(
            f"the model's errors in {listed(names[suspect])} do not behave as a disturbance, so a state is missing "
            "from the log, or a sensor is noisy; "
            + (f"plain least squares was used for {plain}, and " if fit.residuals.prefer_plain.any() else "")
            + "A and B may not be the plant's, so name the columns with --outputs in the place of --states"
        )
    spread = log.x[fit.held_out + 1].std(axis=0)
    if (worse := 100 * (1 - fit.plain_error / np.where(spread > 0, spread, np.nan)) > one_step + 100 * FAR_WORSE).any():
        warnings.append(
            f"plain least squares predicts {listed(names[worse])} far better than this model, which puts the "
            "difference down to a strong, slow disturbance; if there was none, a state is missing from the log, so "
            "name the columns with --outputs in the place of --states"
        )
    return warnings


def _excitation_warnings(log: Log, fit: Fit) -> list[str]:
    warnings = [
        f"too little excitation: the effect of {name} is uncertain by {min(uncertainty, 1):.0%}; "
        "add a larger random signal to it, or log for longer"
        for name, uncertainty in zip(log.input_names, fit.B_uncertainty, strict=True)
        if uncertainty > _MOST_UNCERTAIN
    ]
    if (tied := fit.own_share < _LEAST_OWN_SHARE).any():
        names = listed(np.array(log.state_names + log.input_names)[tied])
        warnings.append(
            f"too little excitation: {names} move almost as one, so that the model may hold for this motion only; "
            "add a random signal of its own to each input"
        )
    return warnings
