"""Catch a continuous plant or base that would be taken as discrete, which makes it quite another system."""

from typing import Any

import numpy as np

_LONGEST_INTEGRATOR_CHAIN = 4
_HIGHEST_DEGREE = 1000


def looks_continuous(rows: Any) -> bool:
    """Whether A is unlike any sampled plant's, whose poles exp(λ dt) gather towards +1."""
    try:
        A = np.atleast_2d(np.array(rows, dtype=np.float64))
        poles = np.linalg.eigvals(A)
    except (TypeError, ValueError):  # not a square matrix of numbers, which the config model will explain
        return False
    if A.ndim != 2 or not A.size:
        return False
    if not poles.any():  # a chain of integrators, or of delays
        return len(A) <= _LONGEST_INTEGRATOR_CHAIN
    flips_and_grows = (poles.real <= 0) & (abs(poles) > 1)
    return bool(np.trace(A) <= 0 or flips_and_grows.any())


def _companion(den: Any) -> Any:
    """A matrix whose eigenvalues are the roots."""
    try:
        coefficients = np.trim_zeros(np.array(den, dtype=np.float64).ravel(), "f")
    except (TypeError, ValueError, OverflowError):
        return None
    if not 1 < len(coefficients) <= _HIGHEST_DEGREE:
        return None
    with np.errstate(all="ignore"):
        return np.vstack([-coefficients[1:] / coefficients[0], np.eye(len(coefficients) - 1)[:-1]])


def time_warnings(config: dict[str, Any]) -> list[str]:
    """For a config as it was typed, since a parsed plant always has a time."""
    if not (key := _doubtful_key(config.get("plant"))):
        return []
    return [
        f"{key} looks continuous, but the plant is taken as discrete because nothing says otherwise; "
        "settle it with --time continuous --dt SECONDS or --time discrete, or set plant.time"
    ]


def base_warnings(base: dict[str, Any]) -> list[str]:
    """A PI in s is often stable in z too, where it has lost its integrator. Only a discrete base has its own dt."""
    if "dt" in base or not (key := _doubtful_key(base)):
        return []
    return [
        f"base.{key} looks continuous, but the base is taken as discrete, whatever the plant is; "
        'set base.time to "continuous" or "discrete"'
    ]


def _doubtful_key(system: Any) -> str | None:
    if not isinstance(system, dict) or "time" in system:
        return None
    key, rows = ("den", _companion(system["den"])) if "den" in system else ("A", system.get("A"))
    return key if looks_continuous(rows) else None
