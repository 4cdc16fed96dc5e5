"""What another config would have done under a recorded run's disturbances."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from controller_client.plain import plain_config
from controller_service.control.config import parse_config
from controller_service.controller import Controller
from controller_service.errors import InputError
from controller_service.tools.description import base_name, reading_noun
from controller_service.tools.flight.recording import Recording
from controller_service.tools.progress import progress
from controller_service.tools.simulation import Scenario, centres_of, cost_values, run_baselines


@dataclass(frozen=True)
class Trial:
    """Each cost is the plain sum of the recorded config's cost, so that they compare."""

    steps: int
    recorded_cost: float
    cost: float
    baseline: str
    lqr_cost: float | None  # of the baseline, whatever its name
    notes: list[str]


def try_config(recording: Recording, config: dict[str, Any]) -> Trial:
    """The plant is always the recorded one, since w is what its model left over. Only the controller changes."""
    design, notes = recording.design, list(recording.notes)
    if design.config.plant.is_unknown:
        raise InputError(
            "the recorded loop has no model, so what another config would have done is unknown; "
            "record it until it has found one"
        )
    if design.config.cost_mode != "fixed":
        notes.append(f"the loop's costs were {design.config.cost_mode}; all runs here use the fixed cost of its config")
    if "plant" not in config:
        rivals = dict.fromkeys(("K", "base") if config.keys() & {"K", "base"} else ())  # either replaces the other
        config = recording.opened.config.plain() | rivals | config
    tried = parse_config(plain_config(config | {"cost_mode": "fixed", "budget_us": None}))
    controller = Controller(tried.plain())
    if (controller.n_x, controller.n_u) != (design.n_y, design.n_u):
        sizes = f"{controller.n_x} {'outputs' if tried.plant.n_outputs else 'states'} and {controller.n_u} inputs"
        recorded = f"{design.n_y} {reading_noun(design)}s and {design.n_u} inputs"
        mend = "give a config of the same plant"
        raise InputError(f"the config has {sizes}, and the recorded loop has {recorded}; {mend}")
    is_known = np.isfinite(np.hstack([recording.w, recording.x])).all(axis=1)
    known = np.flatnonzero(is_known & ~np.roll(recording.is_suspect(), -1))
    if not len(known):
        raise InputError("no disturbance can be recovered, since that takes two steps in a row; record a longer run")
    if left_out := len(recording.t) - 1 - len(known):
        notes.append(f"{left_out} steps at gaps, rollbacks and mishaps have no known disturbance, and are left out")
    states, _, w, on_outputs = (part[known] for part in recording.estimates)
    references = None if recording.reference is None else recording.reference[known]
    scenario = Scenario(
        w, on_outputs, start=states[0], earlier=recording.earlier, references=references, model=recording.model
    )
    taking_over = replace(scenario, taken_over=recording.taken_over)  # or a base's integrator would start empty
    with progress("simulating", len(w)) as show:
        outcome = (taking_over if tried.base else scenario).run(design, controller, show)
    if outcome.trajectory.diverged:
        notes.append(f"under this config, the state had diverged after {len(outcome.costs)} steps")
    alone = run_baselines(design, taking_over if design.config.base else scenario, notes).get(base_name(design))
    centres = None if references is None else centres_of(design, references, recording.model)
    x, u = recording.x[known], recording.u_applied[known]
    return Trial(
        steps=len(w),
        recorded_cost=float(cost_values(design, design.config.parsed_cost(), x, states, u, centres).sum()),
        cost=outcome.total,
        baseline=base_name(design),
        lqr_cost=None if alone is None else alone.total,
        notes=notes,
    )
