"""Warnings about costs that are valid, but seldom mean what their authors expect."""

from typing import Any

import numpy as np

from controller_service.compiled.arrays import Array
from controller_service.control.costs.form import CostKind


def about_x_ref(cost: dict[str, Any], at_rest: Array, has_outputs: bool, has_base: bool) -> list[str]:
    """`at_rest` is the reading at the operating point."""
    signal, mend = "y" if has_outputs else "x", "for an absolute set-point, use step(x, reference=r)"
    wanted = np.ravel(cost.get(f"{signal}_ref") or 0.0)
    if has_base and wanted.any():
        return [f"cost.{signal}_ref: does not move the base's set-point, so learning works against the base; {mend}"]
    if (at_rest * wanted).any():
        return [f"cost.{signal}_ref: is a deviation from plant.{signal}_op, so the loop aims at their sum; {mend}"]
    return [each for term in cost.get("terms") or () for each in about_x_ref(term, at_rest, has_outputs, has_base)][:1]


def about_q(cost: CostKind) -> list[str]:
    """For a loop with outputs, whose states may be those of a transfer function or a fit."""
    if np.any(getattr(cost, "Q", None) or 0) and getattr(cost, "Q_y", None) is None:
        return ["cost.Q: weighs the model's states, on top of Q_y = I; give Q_y to set the weight of the outputs"]
    return []


def about_streamed(raw: dict[str, Any], configured: CostKind, has_outputs: bool) -> list[str]:
    """A streamed cost replaces the config's whole, so a weight that it leaves out goes back to I."""
    lost = [
        key
        for key in ("Q_y" if has_outputs else "Q", "R")
        if raw.get(key) is None and getattr(configured, key, None) is not None
    ]
    found = []
    if lost and raw.get("kind") not in ("box", "polytope", "sum"):
        found.append(
            f"cost: the streamed cost has no {' or '.join(lost)}, so it uses I in place of the config's; "
            "send the weights with it, or move only the set-point with step(x, reference=r)"
        )
    return found
