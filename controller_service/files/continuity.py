"""Catch a continuous plant that would be taken as discrete, which gives a gain for quite another plant."""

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
    plant = config.get("plant")
    if not isinstance(plant, dict) or "time" in plant:
        return []
    name, rows = ("den", _companion(plant["den"])) if "den" in plant else ("A", plant.get("A"))
    if not looks_continuous(rows):
        return []
    return [
        f"{name} looks continuous, but the plant is taken as discrete because nothing says otherwise; "
        "settle it with --time continuous --dt SECONDS or --time discrete, or set plant.time"
    ]
