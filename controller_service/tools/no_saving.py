"""Why a simulation saved nothing beside its baseline, and a disturbance under which it should."""

import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from controller_service.control.design import Design
from controller_service.control.stability import cost_to_go
from controller_service.control.supervisor.supervisor import CAUSES
from controller_service.tools.description import base_name, signal_names
from controller_service.tools.runner import Array
from controller_service.tools.simulation import Simulation, cost_ratio

CORRELATION, STEPS = 0.95, 10_000  # of the run that is suggested
_NO_SAVING = 0.98  # of the baseline's cost
_OFTEN = 0.1  # of the steps
_SHORT = 2000  # steps
_NEARLY_WHITE = 0.5  # a correlation under which at most a quarter of the variance can be foreseen
_PEAKS = 5  # standard deviations of the base's input that are to fit inside the limits


@dataclass(frozen=True)
class Finding:
    reason: str
    options: Mapping[str, object]  # changes to the command line, in which None takes an option away


def saved_nothing(simulation: Simulation) -> bool:
    alone = simulation.baselines.get(base_name(simulation.design))
    if simulation.outcome.trajectory.diverged or alone is None:
        return simulation.outcome.trajectory.diverged
    ratio = cost_ratio(simulation.outcome.total, alone.total)
    return not simulation.outcome.costs.any() if ratio is None else ratio > _NO_SAVING


def explain(simulation: Simulation, correlation: float | None, applied: str) -> Finding:
    """The first cause that fits. `correlation` is None for a recording, whose signals are not ours to replace."""
    design, run, scenario = simulation.design, simulation.outcome.trajectory, simulation.scenario
    steps, base, counts = len(run.u), base_name(design), Counter(simulation.statuses)
    if design.config.learner.kind == "none":
        return Finding('learner.kind is "none", so nothing is learned', {})
    if design.config.learner.kind == "paper":
        return Finding('the paper\'s learner takes small, cautious steps; learner.kind = "auto" learns sooner', {})
    loads = {} if correlation is None else _foreseeable_load(design, steps)
    if not (scenario.w.any() or (scenario.on_outputs is not None and scenario.on_outputs.any())):
        return Finding("the disturbance is zero, so there is nothing to cancel", loads)
    limited = _share_at_limits(simulation)
    if limited.max() > _OFTEN:
        name = signal_names(design)[1][limited.argmax()]
        where = f"{name} was at a limit in {limited.max():.0%} of the steps, which leaves learning no room"
        return Finding(f"{where}; the disturbance was {applied}", loads)
    if run.diverged:
        return Finding(f"the loop diverged; the disturbance was {applied}", loads)
    if (rehearsal := simulation.rehearsal) and (rehearsal.found_at or steps) > steps / 2:
        longer = {"steps": max(4 * steps, 2 * STEPS)} if correlation is not None and rehearsal.stage != "failed" else {}
        return Finding("most of the run went by without a model, and nothing is learned until there is one", longer)
    if rehearsal and (rehearsal.learning_ratio or 1) < _NO_SAVING:
        longer = {} if correlation is None else {"steps": 4 * steps}
        return Finding("learning has not yet paid back what the test signal cost", longer)
    if correlation is not None and abs(correlation) < _NEARLY_WHITE:
        return Finding(
            f"noise with a correlation of {correlation:g} can hardly be foreseen, and so not cancelled", loads
        )
    if (aside := sum(counts[status] for status in (*CAUSES[1:], "fallback"))) > _OFTEN * steps:
        return Finding(f"the learned action was withdrawn in {aside / steps:.0%} of the steps", loads)
    if (probed := max(simulation.probed.values(), default=0)) > _OFTEN * steps:
        return Finding(f"the supervisor doubted an input, and probed it in {probed / steps:.0%} of the steps", loads)
    if steps < _SHORT:
        return Finding("the run is too short to learn much", {} if correlation is None else {"steps": STEPS})
    return Finding(
        f"learning found little to gain over {base}: the inputs may be too costly or too slow to act on this "
        f"disturbance, or the readings too noisy to foresee it; the disturbance was {applied}",
        loads,
    )


def _share_at_limits(simulation: Simulation) -> Array:
    design, u = simulation.design, simulation.outcome.trajectory.u
    at_rate = np.abs(np.diff(u, axis=0, prepend=u[:1])) >= (1 - 1e-9) * design.du_max
    return np.asarray(((u <= design.u_min) | (u >= design.u_max) | at_rate).mean(axis=0))


def _foreseeable_load(design: Design, steps: int) -> dict[str, object]:
    """A slow load through the inputs has the inputs' units, which the limits give a size to."""
    if (scale := _scale_within_limits(design)) == 0:
        return {}
    routes = dict.fromkeys(("states", "inputs", "outputs", "noise"))
    longer = {"steps": STEPS} if steps < _SHORT else {}
    return routes | {"through_inputs": True, "correlation": CORRELATION, "scale": scale} | longer


def _scale_within_limits(design: Design) -> float | None:
    """A round number, from the steady variance of the base's input under a unit load. None if there are no limits."""
    plant, m = design.plant(), design.n_u
    entry = np.pad(plant.entry(), ((0, len(plant.A) - plant.queue), (0, 0)))
    A = np.block([[plant.A_K, entry], [np.zeros((m, len(entry))), CORRELATION * np.eye(m)]])
    covariance = cost_to_go(A.T, np.diag([0.0] * len(entry) + [1 - CORRELATION**2] * m))
    K = np.pad(plant.K, ((0, 0), (0, m)))
    sizes, changes = (np.sqrt(np.abs(np.diag(gain @ covariance @ gain.T))) for gain in (K, K @ A - K))
    room = np.maximum(np.minimum(design.u_max - design.u_op, design.u_op - design.u_min), 0)
    # To cancel the load, the learned law must match it, however little the base does.
    needs = np.concatenate([np.maximum(sizes, 1), np.maximum(changes, math.sqrt(2 - 2 * CORRELATION))])
    most = float((np.concatenate([room, design.du_max]) / (_PEAKS * needs)).min())
    if not 0 < most < math.inf:
        return None if most else 0.0
    return float(f"{most:.1g}")
