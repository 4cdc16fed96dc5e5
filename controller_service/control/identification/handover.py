"""Start the loop of a new model from where the old one stands, so that the base's input goes on without a bump."""

import numpy as np

from controller_service.control.step import Step
from controller_service.control.training import Training

_WARM_UP = 128  # recorded steps through which the new filter is run
_COSTS = "count cost k_alone_cost recent_cost recent_k_alone_cost is_known unknown_steps recent_unknown vouched"


def carry_over(old: Training, new: Training, had_own_base: bool) -> None:
    """The old loop has prepared its next step. Both share x, u, the exciter and the schedule of costs."""
    before, after = old.step, new.step
    _copy(before, after, "applied base added offset count")
    _copy(before.supervisor, after.supervisor, "frozen events probed_steps")
    _copy(before.estimator, after.estimator, "restarting")
    _copy(old, new, "offset frozen skipped rollbacks")
    _copy(old.baseline, new.baseline, _COSTS)
    _copy(old.guard, new.guard, "fallbacks")
    after.samples.written = after.samples.released = new.done = before.samples.written
    after.samples.dropped, after.law.history.since[0] = before.samples.dropped, before.count
    new.baseline.previous_u[:] = before.applied
    for reference in (after.reference, new.reference):
        _copy(before.reference, reference, "given value")
        reference.target[: after.plant.n] = (reference.value - after.plant.x_op) * reference.given
    if had_own_base:
        _copy(before.windup, after.windup, "peak resolution miss level is_assumed is_reported")
    _warm_filter(after)
    plant, after.input[:] = after.plant, before.input
    after.estimator.predicted[:] = plant.A @ after.estimator.state + plant.B @ after.input
    _carry_base(before, after, had_own_base)


def _carry_base(before: Step, after: Step, had_own_base: bool) -> None:
    """Its next state; and its present one, in case the input that was applied has yet to be reported."""
    old, new, own = before.estimator, after.estimator, after.plant.own
    new.predicted[own:] = old.predicted[before.plant.own * had_own_base :]
    new.state[own:] = old.state[before.plant.own * had_own_base :]


def _copy(source: object, target: object, names: str) -> None:
    for name in names.split():
        if isinstance(value := getattr(source, name), np.ndarray):
            getattr(target, name)[:] = value
        else:
            setattr(target, name, value)


def _warm_filter(step: Step) -> None:
    plant, state, E = step.plant, step.estimator.state, step.plant.correction()
    n, m = plant.n, len(plant.K)
    with np.errstate(all="ignore"):
        for row in step.exciter.latest(_WARM_UP):
            state[:] = plant.A @ state + plant.B @ row[n : n + m]
            state += E @ (row[:n] - state[:n])
            state[plant.queue + plant.delay * m :] = 0.0
    state[~(abs(state) < 1e100)] = 0.0
