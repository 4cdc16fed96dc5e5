"""Rehearse a loop with no model: the config that its controller is left with, and how its identification went."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from controller_service.control.config import LoopConfig, parse_config
from controller_service.control.design import Design
from controller_service.control.identification.redesign import base_of
from controller_service.errors import InputError
from controller_service.tools.runner import Array

_KEPT = {"dt", "u_min", "u_max", "du_max", "u_op", "input_names", "missing"}
_ON_OUTPUTS = {"Q": "Q_y", "q": "q_y", "x_ref": "y_ref", "x_min": "y_min", "x_max": "y_max", "F": "F_y"}


def without_model(design: Design) -> LoopConfig:
    """Not even the delay is told. An LQR or LQG becomes a base, like one that a user would bring."""
    config = design.config
    plant = config.plant.model_dump(include=_KEPT, exclude_defaults=True) | {"n_y": design.n_y, "n_u": design.n_u}
    plant |= {"y_op": design.y_op.tolist(), "output_names": config.plant.reading_names()}
    keys: dict[str, Any] = config.plain() | {"plant": plant, "K": None, "noise": None}
    if config.base is None:
        keys["base"] = {name: matrix.tolist() for name, matrix in zip("ABCD", base_of(design)[0], strict=True)}
    if not config.plant.n_outputs and "cost" in keys:
        keys["cost"] = _on_outputs(keys["cost"])
    try:
        return parse_config(keys)
    except InputError as error:
        raise InputError(f"with the model hidden, the readings are outputs, and {error}") from None


def _on_outputs(cost: dict[str, Any]) -> dict[str, Any]:
    if np.any(cost.get("N") or 0):
        raise InputError(
            "cost.N: with the model hidden, the readings are outputs, and no cost weighs an output times an input; "
            "leave N out, and give the gain that `check` prints as K to keep the same base"
        )
    renamed = {_ON_OUTPUTS.get(key, key): value for key, value in cost.items() if key != "N"}
    return renamed | ({"terms": list(map(_on_outputs, cost["terms"]))} if "terms" in cost else {})


@dataclass(frozen=True)
class Rehearsal:
    """Ratios are over the base's cost at the same steps. Without a model, the test is the whole run."""

    found_at: int | None  # the first step that was answered with a model
    order: int | None
    error: float | None  # of the worst input, in the fit that gave the first model, or else in the last
    test_ratio: float | None
    learning_ratio: float | None
    settled_ratio: float | None  # over the second half of the steps with a model
    stage: str  # at the end
    tests: int
    why_not: str | None

    def rows(self) -> list[tuple[str, str]]:
        model = f"none was found: {self.why_not}"
        if self.found_at is not None:
            model = f"found at step {self.found_at:,}, of order {self.order}, with an error of {self.error:.1%}"
            model += f"; the plant was tested {self.tests} times in all" * (self.tests > 1)
        rows = [("model", model)]
        if self.test_ratio is not None:
            rows.append(("cost without a model", f"{self.test_ratio:.3f} of the base's, test signal included"))
        if self.learning_ratio is not None:
            later = "" if self.settled_ratio is None else f", and {self.settled_ratio:.3f} over the second half of that"
            rows.append(("cost once learning", f"{self.learning_ratio:.3f} of the base's{later}"))
        return rows


def why_no_model(identification: dict[str, Any]) -> str:
    errors, tested = identification["errors"], identification["tested_steps"]
    fit = f", and the last fit was off by {max(errors):.0%}" if errors else ""
    if identification["stage"] == "failed":
        return f"the test ended after {tested:,} steps{fit}; the warning says what to change"
    most = identification["most_steps"]
    return f"the run ended after {tested:,} of at most {most:,} steps of test signal{fit}; run for more steps"


def ratio_over(costs: Array, base_costs: Array | None, steps: slice) -> float | None:
    if base_costs is None or len(base_costs) != len(costs):
        return None
    ours, theirs = float(costs[steps].sum()), float(base_costs[steps].sum())
    return ours / theirs if 0 <= ours < np.inf and 0 < theirs < np.inf else None


def judge_rehearsal(
    first: tuple[int, dict[str, Any]] | None, last: dict[str, Any], costs: Array, base_costs: Array | None
) -> Rehearsal:
    """`first` has the step of the first model and the statistics then. `last` has those at the end."""
    start, then = first or (len(costs), last)
    return Rehearsal(
        found_at=start if first else None,
        order=then["order"],
        error=max(then["errors"]) if then["errors"] else None,
        test_ratio=ratio_over(costs, base_costs, slice(start)),
        learning_ratio=ratio_over(costs, base_costs, slice(start, None)),
        settled_ratio=ratio_over(costs, base_costs, slice((start + len(costs)) // 2, None)),
        stage=last["stage"],
        tests=last["tests"],
        why_not=None if first else why_no_model(last),
    )
