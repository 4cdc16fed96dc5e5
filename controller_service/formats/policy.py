"""A saved policy, as plain values that JSON can hold."""

from typing import Any, Literal

from controller_service.compiled.arrays import Array
from controller_service.control.design import Design
from controller_service.control.validation import Matrix, Model, Vector, Whole, as_matrix, validate
from controller_service.errors import InputError


class SavedPolicy(Model):
    """u = -Kx + Mφ, where φ stacks w_{t-1} to w_{t-lags}, then the slow averages with these poles and a constant.

    Version 2 is for a loop with outputs or a base. K is then the gain on its whole state, and L that of its filter.
    """

    version: Literal[1, 2]
    lags: Whole
    poles: Vector
    K: Matrix
    M: Matrix
    L: Matrix | None = None


class _Loading(Model):
    policy: SavedPolicy


def stored_policy(design: Design, M: Array) -> dict[str, Any]:
    plan = design.plan
    gains = {name: gain.tolist() for name, gain in _gains(design).items()}
    return {
        "version": 1 + bool(design.parts),
        "lags": plan.lags,
        "poles": plan.poles.tolist(),
        **gains,
        "M": M.tolist(),
    }


def _gains(design: Design) -> dict[str, Array]:
    """Those that M was learned for."""
    return {name: design.parts[name] for name in "KL" if name in design.parts} or {"K": design.K}


def read_policy(design: Design, raw: Any) -> Array:
    saved, plan = validate(_Loading, {"policy": raw}).policy, design.plan
    if (saved.lags, saved.poles) != (plan.lags, plan.poles.tolist()):
        raise InputError(
            f"policy: has {saved.lags} lags and {len(saved.poles)} slow averages, but this loop has {plan.lags} and "
            f"{len(plan.poles)}; load it into a loop with the same learner and memory"
        )
    for name, gain in _gains(design).items():
        (rows, columns), given = gain.shape, getattr(saved, name) or []
        theirs = as_matrix(given, rows, columns, f"policy.{name}", "a policy saved from such a loop")
        if abs(theirs - gain).max() > 1e-6 * abs(gain).max() + 1e-12:
            mend = (
                "use the plant, base and cost that it was saved with" if design.parts else "put it in the config as K"
            )
            raise InputError(f"policy.{name}: differs from this loop's gain, and M was learned for it; {mend}")
    return as_matrix(saved.M, design.n_u, design.feature_count, "policy.M", "the M that was saved")
