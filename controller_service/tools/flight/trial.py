"""What another config would have done under a recorded run's disturbances."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from controller_service.control.costs import parse_cost
from controller_service.controller import Controller
from controller_service.errors import InputError
from controller_service.tools.flight.recording import Recording
from controller_service.tools.progress import progress
from controller_service.tools.runner import Plant, run_closed_loop
from controller_service.tools.simulation import LQR, Outcome, centres_of, following, run_baselines


@dataclass(frozen=True)
class Trial:
    """Each cost is the plain sum of the recorded config's cost, so that they compare."""

    steps: int
    recorded_cost: float
    cost: float
    lqr_cost: float | None
    notes: list[str]


def try_config(recording: Recording, config: dict[str, Any]) -> Trial:
    """The plant is always the recorded one, since w is what its model left over. Only the controller changes."""
    design, notes = recording.design, list(recording.notes)
    if design.config.cost_mode != "fixed":
        notes.append(f"the loop's costs were {design.config.cost_mode}; all runs here use the fixed cost of its config")
    if "plant" not in config:
        config = design.config.plain() | config
    controller = Controller(config | {"cost_mode": "fixed", "budget_us": None})
    if (shape := np.shape(controller.K)) != design.K.shape:
        sizes = f"{shape[1]} states and {shape[0]} inputs, and the recorded loop has {design.n_x} and {design.n_u}"
        raise InputError(f"the config has {sizes}; give a config of the same plant")
    known = np.flatnonzero(np.isfinite(recording.w).all(axis=1) & ~np.roll(recording.is_suspect(), -1))
    if not len(known):
        raise InputError("no disturbance can be recovered, since that takes two steps in a row; record a longer run")
    if left_out := len(recording.t) - 1 - len(known):
        notes.append(f"{left_out} steps at gaps, rollbacks and mishaps have no known disturbance, and are left out")
    w, x = recording.w[known], recording.x[known]
    references = None if recording.reference is None else recording.reference[known]
    with progress("simulating", len(w)) as show:
        trajectory = run_closed_loop(Plant.of(design), following(controller, references), w, start=x[0], progress=show)
    if trajectory.diverged:
        notes.append(f"under this config, the state had diverged after {len(trajectory.x)} steps")
    lqr = run_baselines(design, w, notes, x[0], references).get(LQR)
    cost = parse_cost(design.config.cost, design.n_x, design.n_u)
    centres = None if references is None else centres_of(design, references)
    return Trial(
        steps=len(w),
        recorded_cost=float(cost.values(x - design.x_op, recording.u_applied[known] - design.u_op, centres).sum()),
        cost=Outcome.of(design, trajectory, references).total,
        lqr_cost=None if lqr is None else lqr.total,
        notes=notes,
    )
