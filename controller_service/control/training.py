"""The side of a loop that learns: it takes samples from the queue, and stages the policies that come of them.

A sample is handled in two halves. The learner first says where it needs the cost, which can be done before c_t is
known. The cost is then evaluated there, by a kernel or by the user's oracle, and the learner makes its update.
"""

import numpy as np

from controller_service.compiled.jit import entry, kernel
from controller_service.compiled.linalg import blend, copy
from controller_service.compiled.state import Matrix, State, Vector
from controller_service.control.bound import Bound, fit_within
from controller_service.control.costs.form import Cost, evaluate
from controller_service.control.history import History, stage
from controller_service.control.learners.interface import (
    BEHIND,
    FROZEN,
    IN_TIME,
    Learner,
    Plan,
    observe,
    remember,
    signal_weights,
    update,
)
from controller_service.control.plant import Plant
from controller_service.control.reference import Reference, follow
from controller_service.control.samples import (
    AFTER_GAP,
    BREAK,
    CLEAR,
    ROLL_BACK,
    SUSPECT,
    TESTING,
    TRACKING,
    TRIAL,
    UNPROVEN,
    Samples,
)
from controller_service.control.step import Step, adopt, advance
from controller_service.control.supervisor import audit as audits
from controller_service.control.supervisor.audit import Audit, examine_policy, is_overstated, rewind_audit
from controller_service.control.supervisor.baseline import Baseline, accumulate, anchor, confirm, simulate, vouch
from controller_service.control.supervisor.dynamics import Dynamics, is_proven, regress
from controller_service.control.supervisor.guard import Guard, is_troubled, rewind, watch
from controller_service.control.supervisor.mismatch import Mismatch, examine, suspects_b

BASELINE_POINTS = 2
WHOLE_STEP = -1
_CATCH_UP = 128  # late samples whose costs are still evaluated; that may be the very thing that is slow
COMPUTED, GIVEN, MISSING = range(3)  # where the cost's values and gradients come from


class Training(State):
    _caches = "step plant samples history reporting feed level error"

    step: Step
    plant: Plant
    samples: Samples
    history: History
    baseline: Baseline
    mismatch: Mismatch
    dynamics: Dynamics
    guard: Guard
    audit: Audit
    bound: Bound
    reference: Reference  # a twin of the step's, at the sample in hand
    guarded: int
    reporting: int = 1  # whether anyone will read the baseline and the evidence against the model
    offset: Vector  # the one that the sample's input was made with
    queries: Matrix  # the learner's points, as deviations from the set-point
    points: Matrix
    values: Vector
    gradients: Matrix
    source: int = COMPUTED
    done: int = 0
    observed: int = 0
    wanted: int = 0
    frozen: int = 0
    revision: int = 0  # of the learner's policy, and the share of it, when last staged
    share: float = 1.0
    skipped: int = 0
    rollbacks: int = 0
    troubled: int = 0
    feed: Vector
    level: Vector  # the slope at a reference: none
    error: Vector

    @classmethod
    def of(cls, step: Step, plan: Plan, reference: Reference, max_sensitivity: float | None) -> "Training":
        plant, count = step.plant, BASELINE_POINTS + plan.queries
        width, regressed = plant.costed + len(plant.K), plant.n * plan.robust * plant.is_plain
        return cls(
            step=step,
            plant=plant,
            samples=step.samples,
            history=step.law.history,
            baseline=Baseline.at_rest(plant, step.windup.windup),
            mismatch=Mismatch.fresh(plant),
            dynamics=Dynamics.fresh(plant.A[:regressed, :regressed]),
            guard=Guard.over(signal_weights(plan.numbers), plant.n),
            audit=Audit(lenient=audits.STRICT if plant.doubt.any() else audits.LENIENT),
            bound=Bound.of(plant, plan, max_sensitivity),
            reference=reference,
            feed=np.zeros(plant.n),
            level=np.zeros(width),
            error=np.zeros(width),
            guarded=int(plan.robust),
            offset=step.offset.copy(),
            queries=np.zeros((plan.queries, width)),
            points=np.zeros((count, width)),
            values=np.zeros(count),
            gradients=np.zeros((count, width)),
        )


@entry
def train(
    training: Training, learner: Learner, cost: Cost, stop: int, in_time_from: int, ahead: int, last: bool
) -> int:
    """Finish the samples before `stop`, and do the first half of `ahead` more (0 or 1). The `last` call stages.

    With `stop` = WHOLE_STEP, `advance` first and `adopt` afterwards, which spares Python two calls.
    Returns the number of samples before that advance.
    """
    written, is_whole = training.samples.written, stop == WHOLE_STEP
    if is_whole:
        stop = advance(training.step, is_whole)
    _train(training, learner, cost, stop, in_time_from, ahead, last)
    if is_whole:
        adopt(training.step, stop)
    return written


@kernel
def _train(
    training: Training, learner: Learner, cost: Cost, stop: int, in_time_from: int, ahead: int, last: bool
) -> None:
    samples, points, guard, reference = training.samples, training.points, training.guard, training.reference
    while training.done < stop + ahead:
        row, is_too_old = training.done % len(samples.w), training.done < in_time_from - _CATCH_UP
        if not training.observed:
            pace = FROZEN if training.frozen or is_too_old else BEHIND if training.done < in_time_from else IN_TIME
            _observe(training, learner, row, pace)
        set_point = reference.centre if reference.given else cost.set_point
        for k in range(BASELINE_POINTS, len(points)):
            copy(points[k], reference.origin if reference.given and len(reference.origin) else set_point)
            blend(points[k], 1.0, training.queries[k - BASELINE_POINTS], 1.0)
        if training.done == stop:
            break
        known = training.source != MISSING and not is_too_old
        if known and training.source == COMPUTED:
            centre = set_point[: len(set_point) * reference.given]
            for k in range(
                0 if training.reporting else BASELINE_POINTS, len(points) if training.wanted else BASELINE_POINTS
            ):
                training.values[k] = evaluate(cost, points[k], centre, training.gradients[k], training.error)
        _judge(training, row, known)
        if training.wanted:
            slope = training.level if reference.given else cost.set_point_gradient
            update(learner, training.queries, training.gradients[BASELINE_POINTS:], set_point, slope, known)
        training.skipped += not (training.wanted and known)
        copy(training.offset, cost.offset)
        training.done += 1
        training.observed = 0
    share = 0.0 if guard.fallback or (training.troubled and not training.frozen) else guard.share
    share *= 0.0 if training.audit.remaining else training.audit.share
    if last and learner.revision != training.revision and len(training.bound.base):
        fit_within(training.bound, learner.M)
    share = min(share, training.bound.share)
    if last and (learner.revision != training.revision or share != training.share):
        training.revision, training.share = learner.revision, share
        stage(training.history, learner.M, share)


@kernel
def _observe(training: Training, learner: Learner, row: int, pace: int) -> None:
    """The half of a sample that needs no cost."""
    samples, reference, baseline, flags = (
        training.samples,
        training.reference,
        training.baseline,
        training.samples.flags[row],
    )
    if flags & (CLEAR | ROLL_BACK | UNPROVEN):
        confirm(baseline, not flags & (ROLL_BACK | UNPROVEN))
    if flags & (CLEAR | ROLL_BACK) and not training.frozen:
        remember(learner, flags & ROLL_BACK)
        rewind(training.guard, flags & ROLL_BACK)
        rewind_audit(training.audit, flags & ROLL_BACK)
        training.rollbacks += (flags & ROLL_BACK) > 0
    copy(training.feed, samples.w[row])
    if flags & TRACKING:
        reference.given = 1
        copy(reference.value, samples.reference[row])
        follow(reference)
        copy(training.offset, reference.offset)
        blend(training.feed, 1.0, reference.drift, 1.0)
    if flags & (BREAK | SUSPECT | TESTING):
        anchor(baseline)
    if training.reporting:
        state, u, shortfall = samples.state[row], samples.u[row], samples.shortfall[row]
        simulate(baseline, training.plant, state, u, shortfall, training.offset, training.dynamics, training.points)
    pace, drift = (
        FROZEN if flags & (SUSPECT | TESTING) else pace,
        reference.drift[: len(reference.drift) * reference.given],
    )
    training.wanted = observe(learner, training.feed, drift, flags & (AFTER_GAP | SUSPECT), pace, training.queries)
    training.observed = 1


@kernel
def _judge(training: Training, row: int, known: bool) -> None:
    """Compare the sample's cost with K alone's, and its disturbance with the model."""
    samples, real, alone = training.samples, training.values[0], training.values[1]
    w, flags = samples.w[row], samples.flags[row]
    is_odd, is_known = flags & (AFTER_GAP | SUSPECT | TRIAL), not flags & (SUSPECT | TESTING)
    if training.reporting and training.plant.is_plain:
        examine(training.mismatch, training.plant, w, samples.state[row], samples.u[row], is_odd)
    if training.guarded:
        if training.plant.is_plain:
            regress(training.dynamics, training.plant, w, samples.state[row], is_odd)
        training.troubled = is_troubled(training.guard, flags & SUSPECT)
        is_known = is_known and not (training.troubled or suspects_b(training.mismatch) or is_proven(training.dynamics))
        is_known = is_known and not is_overstated(training.audit)
    counted = known and accumulate(training.baseline, real, alone, is_known)
    if training.guarded and not training.frozen and not flags & (SUSPECT | TESTING):
        watch(training.guard, training.mismatch, w, real if counted else 0.0, alone if counted else 0.0)
        if counted and not training.plant.is_plain:
            verdict = examine_policy(training.audit, training.guard.level, training.guard.settling, real, alone)
            training.guard.fallbacks += verdict == audits.CONVICTED
            if verdict != audits.UNDECIDED:
                vouch(training.baseline, verdict == audits.CONFIRMED)
