"""A saved policy, as plain values that JSON can hold."""

from typing import Any, Literal

from controller_service.compiled.arrays import Array
from controller_service.control.design import Design
from controller_service.control.validation import Matrix, Model, Vector, Whole, as_matrix, validate
from controller_service.errors import InputError


class SavedPolicy(Model):
    """u = -Kx + Mφ, where φ stacks w_{t-1} to w_{t-lags}, then the slow averages with these poles and a constant."""

    version: Literal[1]
    lags: Whole
    poles: Vector
    K: Matrix
    M: Matrix


class _Loading(Model):
    policy: SavedPolicy


def stored_policy(design: Design, M: Array) -> dict[str, Any]:
    plan = design.plan
    return {"version": 1, "lags": plan.lags, "poles": plan.poles.tolist(), "K": design.K.tolist(), "M": M.tolist()}


def read_policy(design: Design, raw: Any) -> Array:
    saved, plan = validate(_Loading, {"policy": raw}).policy, design.plan
    if (saved.lags, saved.poles) != (plan.lags, plan.poles.tolist()):
        raise InputError(
            f"policy: has {saved.lags} lags and {len(saved.poles)} slow averages, but this loop has {plan.lags} and "
            f"{len(plan.poles)}; load it into a loop with the same learner and memory"
        )
    K = as_matrix(saved.K, design.n_u, design.n_x, "policy.K", "a policy saved from a plant of this size")
    if abs(K - design.K).max() > 1e-6 * abs(design.K).max() + 1e-12:
        raise InputError("policy.K: differs from this loop's gain, and M was learned for it; put it in the config as K")
    return as_matrix(saved.M, design.n_u, design.feature_count, "policy.M", "the M that was saved")
