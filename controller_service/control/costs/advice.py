"""Warnings about costs that are valid, but seldom mean what their authors expect."""

from typing import Any

import numpy as np

from controller_service.compiled.arrays import Array
from controller_service.control.costs.form import CostKind


def about_x_ref(cost: dict[str, Any], x_op: Array) -> list[str]:
    terms = cost.get("terms") or ()
    if cost.get("x_ref") is not None and (x_op * np.ravel(cost["x_ref"])).any():
        return [
            "cost.x_ref: is a deviation from plant.x_op, so the loop aims at their sum; "
            "for an absolute set-point, use step(x, reference=r)"
        ]
    return [warning for term in terms for warning in about_x_ref(term, x_op)][:1]


def about_streamed(raw: dict[str, Any], configured: CostKind, x_op: Array) -> list[str]:
    """A streamed cost replaces the config's whole, so a weight that it leaves out goes back to I."""
    lost = [key for key in ("Q", "R") if raw.get(key) is None and getattr(configured, key, None) is not None]
    found = about_x_ref(raw, x_op)
    if lost and raw.get("kind") not in ("box", "polytope", "sum"):
        found.append(
            f"cost: the streamed cost has no {' or '.join(lost)}, so it uses I in place of the config's; "
            "send the weights with it, or move only the set-point with step(x, reference=r)"
        )
    return found
