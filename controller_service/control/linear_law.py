"""A policy and its base as one linear controller, in the form of a config's `base`.

It is the path of `step.py` without the limits and the supervisor. Its state is the loop's prediction, the response δ of
the shaping filter, the past innovations and their slow averages.
"""

import numpy as np

from controller_service.compiled.arrays import Array
from controller_service.control.learners.interface import Plan
from controller_service.control.plant import Plant
from controller_service.control.reference import Reference
from controller_service.control.systems import System


def linear_law(plant: Plant, plan: Plan, M: Array) -> System:
    """From e = reference - y to u."""
    return _closed_form(plant, plan, M)[0]


def offset_law(plant: Plant, plan: Plan, M: Array, offset: Array, reference: Reference) -> tuple[System, Array]:
    """The same law, and the constant that it adds to u once it has settled, while the reference stays where it is."""
    law, constants = _closed_form(plant, plan, M)
    target, push = (reference.value - plant.x_op) * reference.given, np.zeros(len(plant.A))
    if len(reference.entry):
        push[plant.own :] = reference.entry @ target
    given = np.concatenate([target, reference.drift * plant.is_plain, [1.0], offset, push])
    drive, direct = np.split(constants @ given, [len(law.A)])
    settled = np.linalg.lstsq(np.eye(len(law.A)) - law.A, drive, rcond=1e-11)[0] if drive.any() else drive
    return law, direct + law.C @ settled


def _closed_form(plant: Plant, plan: Plan, M: Array) -> tuple[System, Array]:
    """The law; and the matrix from the constants to its next state and its output.

    They are the reference, its drift, one, what is added to the input, and what is added to the next state.
    """
    n, (size, m), lags, poles = (
        plant.n,
        plant.B.shape,
        plan.lags * bool(M.any()),
        plan.poles[: len(plan.poles) * M.any()],
    )
    shaped, kept = size * bool(plant.shaping.size and M.any()), max(lags - 1 + bool(len(poles)), 0)
    widths = [size, shaped, kept * n, len(poles) * n, n, n, n, 1, m, size]
    predicted, response, past, slow, error, target, drift, one, offset, push = np.split(
        np.eye(sum(widths)), np.cumsum(widths[:-1])
    )

    w = target - error - predicted[:n]
    state, newest_first = predicted + plant.correction() @ w, np.vstack([w + drift, past])
    averages, passing = [], newest_first[lags * n :]
    for pole, average in zip(poles, slow.reshape(len(poles), n, len(one.T)), strict=True):
        gain = np.sqrt(1 - pole**2)
        averages.append(pole * average + gain * passing)
        passing = gain * average - pole * passing
    features = np.vstack([newest_first[: lags * n], *averages, one[: len(poles)]])
    added = M[:, : len(features)] @ features - (plant.shaping @ response if shaped else 0.0)
    u = offset - plant.K @ state + added
    responded = plant.A_K @ response + plant.B @ added if shaped else response
    rows = np.vstack([plant.A @ state + plant.B @ u + push, responded, newest_first[: kept * n], *averages, u])

    order = len(rows) - m
    seen = _seen(rows[:order, :order], rows[order:, :order])
    rows = rows[[*seen, *range(order, order + m)]]
    (A, C), (B, D) = (np.split(part, [len(seen)]) for part in (rows[:, seen], rows[:, order : order + n]))
    return System(A, B, C, D), rows[:, order + n :]


def _seen(A: Array, C: Array) -> list[int]:
    """The states from which some chain of entries leads to the output. With nothing learned, that leaves the base."""
    seen, feeds = C.any(axis=0), A != 0
    while ((wider := seen | feeds[seen].any(axis=0)) != seen).any():
        seen = wider
    return np.flatnonzero(seen).tolist()
