"""One step: estimate → law → filter, which gives u_t = -K x_t + v_t. Then, after the reply, what the next will need."""

import math

import numpy as np

from controller_service.compiled.jit import brief_entry, entry, kernel
from controller_service.compiled.linalg import blend, copy, fill, matvec
from controller_service.compiled.state import Matrix, State, Vector
from controller_service.control.costs.schedule import Schedule
from controller_service.control.design import Design
from controller_service.control.estimators.residual import Estimator, estimate, predict, take_signal
from controller_service.control.exciter import FAILED, Exciter, is_on, take_step
from controller_service.control.features import Features
from controller_service.control.filters.limits import cap, limit
from controller_service.control.filters.shaping import Shaper, freeze_readings, let_go, note_action, shape
from controller_service.control.filters.windup import SETTLE, SHIFT, Windup, note_level, take_over, unwind
from controller_service.control.history import History
from controller_service.control.law import Law, evaluate, make_ready, move_on, take_staged
from controller_service.control.plant import Plant
from controller_service.control.reference import Reference, follow
from controller_service.control.samples import BREAK, TESTING, TRACKING, Samples, enqueue
from controller_service.control.supervisor.diagnostics import Diagnostics, note
from controller_service.control.supervisor.screen import screen
from controller_service.control.supervisor.supervise import supervise
from controller_service.control.supervisor.supervisor import CAUSES, Supervisor
from controller_service.control.supervisor.uptake import Uptake, note_report
from controller_service.control.validation import LARGEST

STATUSES = (*CAUSES, "fallback", "predicted", "identifying", "no_model", "overflow")
FALLBACK, PREDICTED, IDENTIFYING, NO_MODEL, OVERFLOW, NOT_FINITE = range(len(CAUSES), len(STATUSES) + 1)


class Step(State):
    _caches = "authority uptake x"  # x is a buffer, which a step that is refused or repeated writes too

    plant: Plant
    estimator: Estimator
    law: Law
    reference: Reference
    shaper: Shaper
    supervisor: Supervisor
    exciter: Exciter
    windup: Windup
    authority: Vector
    # Absolute: the state received, the reply, and the input that the plant last took.
    x: Vector
    u: Vector
    applied: Vector
    base: Vector  # K's part of the reply
    added: Vector  # and learning's
    input: Vector  # `applied`, in deviations
    offset: Vector  # what the set-point adds to K's input
    feed: Vector  # what the policy reads: the estimator's signal, and the reference's drift
    count: int = 0
    # What is recorded: for the learner, for the statistics, and the last H + 2 steps for the surrogate costs.
    samples: Samples
    diagnostics: Diagnostics
    uptake: Uptake
    actions: Matrix
    slow_features: Matrix

    @classmethod
    def at_rest(cls, design: Design, plant: Plant, costs: Schedule, old: "Step | None" = None) -> "Step":
        """A step that takes the place of an `old` one shares its buffers and its exciter."""
        config, plan, n, m = design.config, design.plan, design.n_y, design.n_u
        features = Features.empty(n, plan.lags, plan.poles, 2 * plan.lags + 2)
        resting = np.clip(plant.u_op, plant.u_min, plant.u_max)
        W = costs.configured.cost.curvature(penalties=False)
        exciter = old.exciter if old else Exciter.of(config.learner.excitations(m), W, config.record_length())
        return cls(
            plant=plant,
            estimator=Estimator.at_rest(plant, design.parts, plan.robust, config.plant.missing == "predict"),
            law=Law.at_rest(History.empty(design.history_depth, m, design.feature_count), features),
            reference=Reference.unset(plant, design.parts, W),
            supervisor=Supervisor.over(plant, design.parts | plan.numbers, config.learner.probe),
            shaper=Shaper.at_rest(plant),
            exciter=exciter,
            windup=Windup.at_rest(plant, design.parts),
            authority=config.learner.authorities(m),
            x=old.x if old else np.zeros(n),
            u=old.u if old else resting,
            applied=resting.copy(),
            base=np.zeros(m),
            added=np.zeros(m),
            input=np.zeros(m),
            offset=costs.latest.cost.offset.copy(),
            feed=np.zeros(n),
            samples=Samples.empty(design.backlog, n, len(plant.A), m, m * (not plant.is_plain)),
            diagnostics=Diagnostics.fresh(plant),
            uptake=old.uptake if old else Uptake.fresh(plant),
            actions=np.zeros((plan.lags + 2, m)),
            slow_features=np.zeros((plan.lags + 2, len(features.slow))),
        )


@brief_entry
def respond(step: Step, lost: int) -> int:
    """Answer the state in `x` with `u`, after `lost` missing steps."""
    estimator, law, supervisor = step.estimator, step.law, step.supervisor
    for value in step.x:
        if not (math.isfinite(value) or (estimator.predicts and math.isnan(value))):
            return NOT_FINITE
    in_range = estimate(estimator, step.x, step.applied, lost, step.count == 0)
    if estimator.robust and not is_on(step.exciter):
        screen(supervisor, estimator, step.x)
        if supervisor.stuck:
            freeze_readings(step.shaper, supervisor.readings.repeats, estimator.state)
    take_signal(estimator)

    _make_base(step)
    if is_on(step.exciter):
        fill(law.action, 0.0)
        shape(step.shaper, step.exciter.signal, step.added, True)
    else:
        _add_learning(step)
    cap(step.added, step.authority)
    in_range &= _add_action(step)
    limit(step.plant, step.u, step.applied)
    if not in_range:
        return OVERFLOW
    if is_on(step.exciter) or (step.exciter.stage == FAILED and not estimator.robust):
        return IDENTIFYING if is_on(step.exciter) else NO_MODEL
    return supervisor.cause or PREDICTED * (estimator.outage > 0) or FALLBACK * law.fallback


@kernel
def _add_learning(step: Step) -> None:
    estimator, law, supervisor = step.estimator, step.law, step.supervisor
    evaluate(law, step.feed, estimator.after_gap & estimator.robust)
    if estimator.robust:
        supervisor.engaged *= not (law.fallback and step.plant.shaping.size)  # that filter starts anew
        supervise(supervisor, estimator, step.feed, step.base, law.action, law.mean_action)
    if step.plant.is_plain:
        cap(law.action, step.authority)
    if supervisor.trial.withdrawn and supervisor.trial.is_one_way and not supervisor.stuck:
        let_go(step.shaper)
    shape(step.shaper, law.action, step.added, law.fallback or supervisor.saturated or supervisor.trial.failed)


@kernel
def _make_base(step: Step) -> None:
    """-Kx goes to `u`, and the whole of K's input, about the set-point, to `base`."""
    reference = step.reference
    copy(step.feed, step.estimator.signal)
    if reference.given:
        follow(reference)
        blend(step.feed, 1.0, reference.drift, 1.0)
        copy(step.offset, reference.offset)
    if step.windup.takes_over:
        given = reference.value[: step.plant.n * reference.given]
        take_over(step.windup, step.estimator.state, given, step.offset, step.applied)
    matvec(step.u, 0.0, step.plant.K, step.estimator.state, -1.0)
    for i in range(len(step.u)):
        step.base[i] = step.u[i] + step.offset[i] + step.plant.u_op[i]


@kernel
def _add_action(step: Step) -> bool:
    """Returns whether the sum was within range."""
    u, in_range = step.u, True
    for i in range(len(u)):
        wanted = u[i] + step.added[i] + step.offset[i] + step.plant.u_op[i]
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
    is_testing = is_on(step.exciter)
    if len(step.exciter.rows):
        follows = not (estimator.is_break or estimator.outage)
        take_step(step.exciter, estimator.state[: step.plant.n], step.input, step.reference.centre, follows)
    note_level(step.windup, step.applied)
    copy(step.applied, step.u)
    correct(step)
    note(step.diagnostics, estimator.w, estimator.after_gap)
    flags = estimator.after_gap | BREAK * estimator.is_break | step.supervisor.flags | TRACKING * step.reference.given
    flags = flags & ~step.supervisor.flags | TESTING if is_testing else flags
    enqueue(
        step.samples, estimator.signal, estimator.state, step.input, step.reference.value, step.windup.shortfall, flags
    )
    copy(step.actions[row], law.action)
    copy(step.slow_features[row], law.features.slow)
    step.count += 1
    move_on(law, step.feed, estimator.robust, flags)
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
def take_applied(step: Step, lost: int, is_first: int) -> int:
    """The rig has reported the input in force, which is now in `applied`. Returns how a base takes over from it."""
    follows = not (lost or is_first or step.estimator.restarting)
    note_report(step.uptake, step.plant, step.u, step.applied, step.count, follows)
    correct(step)
    step.windup.is_reported = 1
    if len(step.windup.takeover):
        step.windup.takes_over = SETTLE if step.estimator.restarting or is_first else SHIFT * (lost > 0)
    return step.windup.takes_over


@kernel
def correct(step: Step) -> None:
    """Predict the next state, given that the plant took `applied`."""
    for i in range(len(step.input)):
        step.input[i] = step.applied[i] - step.plant.u_op[i]
    predict(step.estimator, step.input)
    if not step.plant.is_plain:
        predicted = step.estimator.predicted
        matvec(predicted[step.plant.own :], 1.0, step.reference.entry, step.reference.target, 1.0)
        unwind(step.windup, step.base, step.added, step.u, step.applied, predicted)
        note_action(step.shaper, step.windup.action)
