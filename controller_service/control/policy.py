"""The disturbance-action policy u_t = -K x_t + Σ_i M^[i-1] w_{t-i}, split about the reply.

All of the sum but its first term is known before x_t arrives. `respond` adds that term, so its time does not depend on
H. `advance` and `adopt` run after the reply, and leave the rest of the next sum in `feedforward`.
"""

import math

import numpy as np

from controller_service.compiled.jit import brief_entry, entry, kernel
from controller_service.compiled.linalg import NEGLIGIBLE, blend, copy, fill, flush, matvec
from controller_service.compiled.state import Matrix, State, Vector
from controller_service.control.diagnostics import Diagnostics, note
from controller_service.control.features import Features, act, record, shift
from controller_service.control.history import History
from controller_service.control.learners.interface import Plan
from controller_service.control.outliers import Doubt, temper
from controller_service.control.plant import Plant, limit, propagate
from controller_service.control.samples import Samples, enqueue
from controller_service.control.validation import LARGEST

OK, FALLBACK, OVERFLOW, NOT_FINITE = range(4)
_ROUNDING = 2e-15  # a residual this small, against the sums that made it, is no disturbance


class Policy(State):
    _unsaved = ("x", "magnitudes", "sizes")  # x is a buffer, which a step that is refused or repeated writes too

    plant: Plant
    features: Features
    history: History
    samples: Samples
    diagnostics: Diagnostics
    # Absolute: the state received, the reply, and the input that the plant last took.
    x: Vector
    u: Vector
    applied: Vector
    # Deviations from the operating point.
    state: Vector
    input: Vector
    predicted: Vector
    w: Vector
    lead: Matrix  # M^[0]
    feedforward: Vector
    action: Vector
    offset: Vector
    fallback: int = 0
    steps: int = 0
    blind: int = 1  # residuals still to come that say nothing of w
    after_gap: int = 0
    # The latest H + 2 actions and slow features, which the surrogate costs need.
    actions: Matrix
    slow_features: Matrix
    # A wary policy tempers outliers, and after a gap holds its mean action until the buffer has refilled.
    wary: int
    believed: Vector
    rounding: Vector
    magnitudes: Matrix  # |[A B]|
    sizes: Vector
    w_doubt: Doubt
    action_doubt: Doubt
    mean_action: Vector
    refilling: int = 0

    @classmethod
    def at_rest(cls, plant: Plant, plan: Plan, history: History, samples: Samples) -> "Policy":
        n, (size, m) = plant.n, plant.B.shape
        features = Features.empty(n, plan.lags, plan.poles, 2 * plan.lags + 2)
        lengths = dict.fromkeys(["x", "w", "believed", "rounding"], n) | dict.fromkeys(["state", "predicted"], size)
        lengths |= dict.fromkeys(["input", "feedforward", "action", "offset", "mean_action"], m)
        resting = np.clip(plant.u_op, plant.u_min, plant.u_max)
        return cls(
            plant=plant,
            features=features,
            history=history,
            samples=samples,
            diagnostics=Diagnostics.fresh(plant),
            u=resting,
            applied=resting.copy(),
            lead=np.zeros((m, n)),
            actions=np.zeros((plan.lags + 2, m)),
            slow_features=np.zeros((plan.lags + 2, len(features.slow))),
            magnitudes=abs(np.hstack([plant.A, plant.B])[: n * plan.wary]),
            sizes=np.zeros(size + m),
            wary=int(plan.wary),
            w_doubt=Doubt.of_disturbances(n),
            action_doubt=Doubt.of_actions(m),
            **{name: np.zeros(length) for name, length in lengths.items()},  # type: ignore[arg-type]
        )


@brief_entry
def respond(policy: Policy, lost: int) -> int:
    """Answer the state in `x` with `u`, after `lost` missing steps."""
    plant, u, action = policy.plant, policy.u, policy.action
    for value in policy.x:
        if not math.isfinite(value):
            return NOT_FINITE
    in_range = _recover_disturbance(policy, lost)
    if policy.refilling:
        policy.refilling -= 1
        copy(action, policy.mean_action)
    else:
        copy(action, policy.feedforward)
        matvec(action, 1.0, policy.lead, policy.believed, 1.0)
        if policy.wary:
            temper(policy.action_doubt, action)
    matvec(u, 0.0, plant.K, policy.state, -1.0)
    for i in range(len(u)):
        wanted = u[i] + action[i] + policy.offset[i] + plant.u_op[i]
        if not abs(wanted) <= LARGEST:
            in_range = False
            wanted = policy.applied[i] if math.isnan(wanted) else math.copysign(LARGEST, wanted)
        u[i] = wanted
    limit(plant, u, policy.applied)
    return policy.fallback if in_range else OVERFLOW


@kernel
def _recover_disturbance(policy: Policy, lost: int) -> bool:
    """w_{t-1} = x_t - A x_{t-1} - B u_{t-1}, where that is known. Returns whether x was within range."""
    plant, state, w, believed = policy.plant, policy.state, policy.w, policy.believed
    n, m = plant.n, len(policy.u)
    delay = (len(state) - n) // m
    copy(state, policy.predicted)
    in_range = True
    for i in range(n):
        deviation = policy.x[i] - plant.x_op[i]
        state[i] = 0.0 if abs(deviation) < NEGLIGIBLE else min(max(deviation, -LARGEST), LARGEST)
        w[i] = state[i] - policy.predicted[i]
        in_range &= abs(deviation) <= LARGEST and abs(w[i]) <= LARGEST
    if lost:
        policy.blind = max(policy.blind, 1 + delay)
        for j in range(delay * m):  # the plant is taken to have held its input
            state[n + j] = policy.applied[j % m] - plant.u_op[j % m]
    if not in_range:
        policy.blind = 2 + delay
    policy.after_gap = policy.blind > 0 and policy.steps > 0
    if policy.blind:
        policy.blind -= 1
        fill(w, 0.0)
        if policy.wary:  # `believed` keeps its last value, so that the slow averages keep a steady load
            policy.refilling = policy.features.lags * policy.after_gap
            return in_range
    copy(believed, w)
    if policy.wary:
        for i in range(n):
            believed[i] = w[i] if abs(w[i]) > policy.rounding[i] else 0.0
        temper(policy.w_doubt, believed)
    flush(believed)
    return in_range


@entry
def advance(policy: Policy, adopting: bool) -> int:
    """Record the step just answered. Unless `adopt` is to follow, make the next reply ready too.

    Returns the number of samples so far.
    """
    plant, features, state, u = policy.plant, policy.features, policy.state, policy.input
    for i in range(len(u)):
        u[i] = policy.u[i] - plant.u_op[i]
    note(policy.diagnostics, policy.w, policy.after_gap)
    enqueue(policy.samples, policy.believed, state, u, policy.after_gap)
    row = policy.steps % len(policy.actions)
    copy(policy.actions[row], policy.action)
    copy(policy.slow_features[row], features.slow)
    policy.steps += 1
    record(features, policy.believed)
    shift(features)
    copy(policy.applied, policy.u)
    propagate(policy.predicted, plant.A, state, plant.B, u)
    if policy.wary:
        blend(policy.mean_action, 0.98, policy.action, 0.02)
        flush(policy.mean_action)
        _bound_rounding(policy)
    if not adopting:
        _ready(policy)
    return policy.samples.written


@kernel
def _bound_rounding(policy: Policy) -> None:
    """How much of the next residual may be rounding error."""
    plant, sizes, size = policy.plant, policy.sizes, len(policy.state)
    for j in range(size):
        sizes[j] = abs(policy.state[j])
    for j in range(len(policy.input)):
        sizes[size + j] = abs(policy.input[j]) + abs(plant.u_op[j])
    for i in range(plant.n):
        policy.rounding[i] = abs(plant.x_op[i])
    matvec(policy.rounding, _ROUNDING, policy.magnitudes, sizes, _ROUNDING)


@entry
def adopt(policy: Policy, learned: int) -> None:
    """Put a staged policy in force, now that the learner is done with `learned` samples."""
    history = policy.history
    policy.samples.released = learned
    if history.staged:
        history.staged = 0
        history.newest += 1
        slot = history.newest % len(history.since)
        history.since[slot] = policy.steps
        policy.fallback = history.fallback[slot]
        if policy.fallback:
            fill(policy.mean_action, 0.0)
        for i in range(len(policy.lead)):
            copy(policy.lead[i], history.policies[slot, i])
    _ready(policy)


@kernel
def _ready(policy: Policy) -> None:
    history = policy.history
    act(policy.features, history.policies[history.newest % len(history.since)], policy.feedforward)


@brief_entry
def correct(policy: Policy) -> None:
    """The plant took `applied` in place of the last reply."""
    plant = policy.plant
    for i in range(len(policy.input)):
        policy.input[i] = policy.applied[i] - plant.u_op[i]
    propagate(policy.predicted, plant.A, policy.state, plant.B, policy.input)
