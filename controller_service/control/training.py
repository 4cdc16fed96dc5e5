"""The side of a loop that learns: it takes samples from the queue, and stages the policies that come of them.

A sample is handled in two halves. The learner first says where it needs the cost, which can be done before c_t is
known. The cost is then evaluated there, by a kernel or by the user's oracle, and the learner makes its update.
"""

import numpy as np

from controller_service.compiled.jit import entry, kernel
from controller_service.compiled.linalg import blend, copy
from controller_service.compiled.state import Matrix, State, Vector
from controller_service.control.costs.form import Cost, evaluate
from controller_service.control.history import History, stage
from controller_service.control.learners.interface import BEHIND, FROZEN, IN_TIME, Learner, Plan, observe, update
from controller_service.control.plant import Plant
from controller_service.control.samples import Samples
from controller_service.control.step import Step, adopt, advance
from controller_service.control.supervisor.baseline import Baseline, accumulate, simulate
from controller_service.control.supervisor.guard import Guard, watch
from controller_service.control.supervisor.mismatch import Mismatch, examine

BASELINE_POINTS = 2
WHOLE_STEP = -1
_CATCH_UP = 128  # late samples whose costs are still evaluated; that may be the very thing that is slow
COMPUTED, GIVEN, MISSING = range(3)  # where the cost's values and gradients come from


class Training(State):
    _caches = "step plant samples history reporting"

    step: Step
    plant: Plant
    samples: Samples
    history: History
    baseline: Baseline
    mismatch: Mismatch
    guard: Guard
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

    @classmethod
    def of(cls, step: Step, plan: Plan) -> "Training":
        plant, count = step.plant, BASELINE_POINTS + plan.queries
        width = plant.n + len(plant.K)
        return cls(
            step=step,
            plant=plant,
            samples=step.samples,
            history=step.law.history,
            baseline=Baseline.at_rest(plant),
            mismatch=Mismatch.fresh(plant),
            guard=Guard.over(plan.numbers.get("P", np.zeros((0, 0))), plant.n),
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
    samples, points, guard = training.samples, training.points, training.guard
    while training.done < stop + ahead:
        row, is_too_old = training.done % len(samples.w), training.done < in_time_from - _CATCH_UP
        if not training.observed:
            if training.reporting:
                simulate(training.baseline, training.plant, samples.state[row], samples.u[row], training.offset, points)
            pace = FROZEN if training.frozen or is_too_old else BEHIND if training.done < in_time_from else IN_TIME
            training.wanted = observe(learner, samples.w[row], samples.after_gap[row], pace, training.queries)
            training.observed = 1
        count = len(points) if training.wanted else BASELINE_POINTS
        for k in range(BASELINE_POINTS, len(points)):
            copy(points[k], cost.set_point)
            blend(points[k], 1.0, training.queries[k - BASELINE_POINTS], 1.0)
        if training.done == stop:
            break
        known = training.source != MISSING and not is_too_old
        if known and training.source == COMPUTED:
            first = 0 if training.reporting else BASELINE_POINTS
            evaluate(cost, points[first:count], training.values[first:], training.gradients[first:])
        real, alone = training.values[0], training.values[1]
        counted = known and accumulate(training.baseline, real, alone)
        w, after_gap = samples.w[row], samples.after_gap[row]
        if training.reporting:
            examine(training.mismatch, training.plant, w, samples.state[row], samples.u[row], after_gap)
        if training.guarded and not training.frozen:
            watch(guard, training.mismatch, w, real if counted else 0.0, alone if counted else 0.0)
        if training.wanted:
            update(learner, training.queries, training.gradients[BASELINE_POINTS:], cost, known)
        training.skipped += not (training.wanted and known)
        copy(training.offset, cost.offset)
        training.done += 1
        training.observed = 0
    share = 0.0 if guard.fallback else guard.share
    if last and (learner.revision != training.revision or share != training.share):
        training.revision, training.share = learner.revision, share
        stage(training.history, learner.M, share)
