"""One step: estimate → law → filter, which gives u_t = -K x_t + v_t. Then, after the reply, what the next will need."""

import math

import numpy as np

from controller_service.compiled.jit import brief_entry, entry, kernel
from controller_service.compiled.linalg import copy, matvec
from controller_service.compiled.state import Matrix, State, Vector
from controller_service.control.design import Design
from controller_service.control.estimators.full_state import Estimator, estimate, predict
from controller_service.control.features import Features
from controller_service.control.filters.limits import limit
from controller_service.control.filters.spikes import ACTIONS, SpikeFilter, despike
from controller_service.control.history import History
from controller_service.control.law import Law, evaluate, make_ready, move_on, take_staged
from controller_service.control.plant import Plant
from controller_service.control.samples import Samples, enqueue
from controller_service.control.supervisor.diagnostics import Diagnostics, note
from controller_service.control.validation import LARGEST

OK, FALLBACK, OVERFLOW, NOT_FINITE = range(4)


class Step(State):
    _caches = "x"  # a buffer, which a step that is refused or repeated writes too

    plant: Plant
    estimator: Estimator
    law: Law
    spikes: SpikeFilter
    # Absolute: the state received, the reply, and the input that the plant last took.
    x: Vector
    u: Vector
    applied: Vector
    input: Vector  # `applied`, in deviations
    offset: Vector  # what the cost's set-point adds to K's input
    count: int = 0
    # What is recorded: for the learner, for the statistics, and the last H + 2 steps for the surrogate costs.
    samples: Samples
    diagnostics: Diagnostics
    actions: Matrix
    slow_features: Matrix

    @classmethod
    def at_rest(cls, design: Design) -> "Step":
        plant, plan, n, m = design.plant(), design.plan, design.n_x, design.n_u
        features = Features.empty(n, plan.lags, plan.poles, 2 * plan.lags + 2)
        resting = np.clip(plant.u_op, plant.u_min, plant.u_max)
        return cls(
            plant=plant,
            estimator=Estimator.at_rest(plant, plan.robust),
            law=Law.at_rest(History.empty(design.history_depth, m, design.feature_count), features),
            spikes=SpikeFilter.of(m, *ACTIONS),
            x=np.zeros(n),
            u=resting,
            applied=resting.copy(),
            input=np.zeros(m),
            offset=np.zeros(m),
            samples=Samples.empty(design.backlog, n, *plant.B.shape),
            diagnostics=Diagnostics.fresh(plant),
            actions=np.zeros((plan.lags + 2, m)),
            slow_features=np.zeros((plan.lags + 2, len(features.slow))),
        )


@brief_entry
def respond(step: Step, lost: int) -> int:
    """Answer the state in `x` with `u`, after `lost` missing steps."""
    estimator, law = step.estimator, step.law
    for value in step.x:
        if not math.isfinite(value):
            return NOT_FINITE
    in_range = estimate(estimator, step.x, step.applied, lost, step.count == 0)
    if evaluate(law, estimator.signal, estimator.after_gap & estimator.robust) and estimator.robust:
        despike(step.spikes, law.action)
    in_range &= _add_base(step)
    limit(step.plant, step.u, step.applied)
    return law.fallback if in_range else OVERFLOW


@kernel
def _add_base(step: Step) -> bool:
    """u = -Kx + v, in absolute terms. Returns whether that was within range."""
    u, in_range = step.u, True
    matvec(u, 0.0, step.plant.K, step.estimator.state, -1.0)
    for i in range(len(u)):
        wanted = u[i] + step.law.action[i] + step.offset[i] + step.plant.u_op[i]
        if not abs(wanted) <= LARGEST:
            in_range = False
            wanted = step.applied[i] if math.isnan(wanted) else math.copysign(LARGEST, wanted)
        u[i] = wanted
    return in_range


@entry
def advance(step: Step, adopting: bool) -> int:
    """Record the step just answered. Unless `adopt` is to follow, make the next reply ready too.

    Returns the number of samples so far.
    """
    estimator, law, row = step.estimator, step.law, step.count % len(step.actions)
    copy(step.applied, step.u)
    correct(step)
    note(step.diagnostics, estimator.w, estimator.after_gap)
    enqueue(step.samples, estimator.signal, estimator.state, step.input, estimator.after_gap)
    copy(step.actions[row], law.action)
    copy(step.slow_features[row], law.features.slow)
    step.count += 1
    move_on(law, estimator.signal, estimator.robust)
    if not adopting:
        make_ready(law)
    return step.samples.written


@entry
def adopt(step: Step, learned: int) -> None:
    """Put a staged policy in force, now that the learner is done with `learned` samples."""
    step.samples.released = learned
    take_staged(step.law, step.count)
    make_ready(step.law)


@brief_entry
def correct(step: Step) -> None:
    """Predict the next state, given that the plant took `applied`."""
    for i in range(len(step.input)):
        step.input[i] = step.applied[i] - step.plant.u_op[i]
    predict(step.estimator, step.input)
