"""The default learner: the paper's policy class, learned in a way that needs no rate, horizon or units.

Under a quadratic cost the best policy so far is a regression: of the action that hindsight would have chosen, on the
features. Any convex cost gives such a regression through its gradients, as an online Newton step. Once a block of
steps,

- `hindsight` turns the block's gradients into the regression's new terms;
- `experts` solves it three ways, from agile to cautious;
- `gate` mixes the solutions by what their proposals would really have saved. With no evidence the mix is zero: K alone.
"""

import math
from typing import Literal

import numpy as np

from controller_service.compiled import state
from controller_service.compiled.arrays import Array
from controller_service.compiled.jit import implements, kernel
from controller_service.compiled.linalg import blend, copy, dot, fill, flush, matvec, mirror, quadratic_form
from controller_service.control.features import Features, feature_count, record, shift
from controller_service.control.learners.auto.experts import (
    EXPERTS,
    LOADED,
    Experts,
    absorb,
    back_up,
    clear,
    refit,
)
from controller_service.control.learners.auto.gate import Gate, close, weigh
from controller_service.control.learners.auto.hindsight import (
    BLOCK,
    Hindsight,
    forget,
    note_gradients,
    place_queries,
    review,
    step_on,
)
from controller_service.control.learners.interface import (
    FROZEN,
    IN_TIME,
    Learner,
    LearnerKind,
    Plan,
    observe,
    remember,
    update,
)
from controller_service.control.plant import Plant
from controller_service.control.stability import cost_to_go, spectral_radius
from controller_service.control.validation import Vector, as_vector
from controller_service.errors import InputError

_LAGS, _POLES = 8, (0.6, 0.8, 0.9, 0.98)  # the lags follow a few tones, and the slow averages a drifting load
_MOST_LAGS, _LAGGED = 32, 64  # few readings need more lags, which also stand for the states that are not measured
_ECHO_STEPS = 64
_MOST_FEATURES = 768  # larger plants get fewer lags, as a fit takes the cube of this
_WARM_UP = 12  # blocks before so many lags are trusted at all: the first fits are wild, and may be lucky once
_PROBATION = 64  # blocks for which a loaded policy stands, before the gate judges it


class AutoConfig(LearnerKind):
    kind: Literal["auto"]
    excitation: Vector | None = None

    def excitations(self, m: int) -> Array:
        sizes = as_vector(self.excitation, m, "learner.excitation", "input")
        if self.excitation is not None and (sizes <= 0).any():
            raise InputError(
                "learner.excitation: must be positive; give the largest test signal that each input may get"
            )
        return np.minimum(sizes, self.authorities(m))

    def plan(self, plant: Plant, W: Array, W_is_exact: bool) -> Plan:
        n, (size, m), given, plant = plant.n, plant.B.shape, plant, plant.shaped()
        lags = _LAGS if plant.is_plain else min(max(_LAGGED // n, _LAGS), _MOST_LAGS)
        groups = min(max(_MOST_FEATURES // n, 2), lags + len(_POLES))
        poles = np.array(_POLES[-max(groups // 3, 1) :])
        d = feature_count(n, groups - len(poles), poles)
        signals = plant.signals()
        on_state, on_input = signals.T @ W @ signals, W[-m:, -m:]
        if len(plant.shaping):
            on_state, on_input = on_state + plant.shaping.T @ plant.penalty @ plant.shaping, on_input + plant.penalty
        P = cost_to_go(plant.A_K, on_state + np.diag(plant.doubt) if len(plant.doubt) else on_state)
        curvature = on_input + plant.B.T @ P @ plant.B
        curvature += np.diag(1e-12 * abs(curvature.diagonal()) + (curvature.diagonal() <= 0))
        scale = np.sqrt(curvature.diagonal())
        values, vectors = np.linalg.eigh(curvature / scale / scale[:, None])
        whitener = vectors / np.sqrt(np.maximum(values, 1e-12)) / scale[:, None]
        # How hard hindsight would push against a lasting disturbance on each state; it sizes the bound on M.
        reach = cost_to_go(plant.A_K.T, plant.B @ whitener @ whitener.T @ plant.B.T)
        margin, pushes = np.array(1 - spectral_radius(plant.A_K)), plant.entry() @ whitener
        gains = ((P @ reach) * P).sum(axis=1)[:n] / margin + P.diagonal()[:n]
        numbers = {"W": W, "P": P, "curvature": curvature, "whitener": whitener, "gains": gains, "margin": margin}
        numbers["echo"] = pushes @ pushes.T / m
        if not plant.is_plain:
            numbers |= _through_filter(given, numbers, reach)
        return Plan(
            lags=groups - len(poles),
            poles=poles,
            queries=1 if W_is_exact else 2,
            robust=True,
            words=3 * d * (d + m) + (2 * size * m + 10 * m + BLOCK) * (d + EXPERTS * m) + 3 * size * (size + BLOCK * m),
            numbers=numbers,
        )

    def build(self, plant: Plant, plan: Plan) -> Learner:
        m, d = len(plant.K), feature_count(plant.n, plan.lags, plan.poles)
        features = Features.empty(plant.n, plan.lags, plan.poles, plan.lags + 1)
        return Auto(
            M=np.zeros((m, d)),
            features=features,
            clear_slow=features.slow.copy(),
            hindsight=Hindsight.at_rest(plant, plan.numbers, d + EXPERTS * m),
            experts=Experts.untaught(plant, plan),
            gate=Gate.shut(m, float(plan.numbers["margin"])),
        )


def _through_filter(plant: Plant, numbers: dict[str, Array], reach: Array) -> dict[str, Array]:
    """The numbers that are about w, where that moves more than the reading, and the base may be far from the best."""
    E, P, pushes = plant.correction(), numbers["P"], plant.echoes(_ECHO_STEPS) @ numbers["whitener"]
    amiss = plant.shaping.T @ numbers["curvature"] @ plant.shaping if len(plant.shaping) else 0 * P
    amiss, margin = cost_to_go(plant.A_K, amiss), min(float(numbers["margin"]), 1 - spectral_radius(plant.A_K))
    P_w = E.T @ (P + amiss) @ E
    gains = (E.T @ (P @ reach @ P + amiss) @ E).diagonal() / margin + P_w.diagonal()

    return {
        "P_w": P_w,
        "gains": gains,
        "echo": np.einsum("kia,kja->ij", pushes, pushes) / len(plant.K),
    }


class Auto(Learner):
    features: Features
    hindsight: Hindsight
    experts: Experts
    gate: Gate
    clear_slow: state.Vector  # the slow features, when last remembered
    refilling: int = 0
    probation: int = 0

    def restart(self, M: Array) -> None:
        super().restart(M)
        if not M.any():
            self.features.forget()
        self.probation = -1  # the kernel clears the rest, once it has finished the sample in hand

    def trust(self) -> float:
        return min(float(self.M.any() if self.probation < 0 else sum(self.gate.weights.tolist())), 1.0)


@implements(observe, Auto)
def _observe(learner: Auto, w: Array, drift: Array, after_gap: int, pace: int, queries: Array) -> bool:
    features, hindsight = learner.features, learner.hindsight
    shift(features)
    record(features, w)
    learner.refilling = features.lags if after_gap else max(learner.refilling - 1, 0)
    if pace == FROZEN:
        return False
    step_on(hindsight, w, drift)
    # A fit that fell due while the learner was behind is made as soon as it has caught up, even within a block.
    has_news = learner.probation >= 0 and hindsight.filled == BLOCK and _consolidate(learner)
    has_news |= learner.probation >= 0 and pace == IN_TIME and refit(learner.experts)
    if has_news and not _mix(learner):
        for i in range(len(learner.M)):
            fill(learner.M[i], 0.0)
        learner.probation = -1
    if learner.probation < 0:
        _start_from_policy(learner)
    # While the buffer spans a gap the features are left at zero, so nothing is learned about them.
    row, d, width = hindsight.rows[hindsight.filled], learner.M.shape[1], features.lags * features.n
    fill(row, 0.0)
    if not learner.refilling:
        copy(row[:width], features.noise[features.head * features.n :])
        copy(row[width:d], features.slow)
    matvec(row[d:], 0.0, learner.experts.policies, row[:d], 1.0)
    action, m = hindsight.actions[hindsight.filled], len(learner.M)
    fill(action, 0.0)
    for expert in range(EXPERTS):
        blend(action, 1.0, row[d + expert * m :], learner.gate.weights[expert])
    flush(action)
    place_queries(hindsight, row[d : d + m], queries)
    return True


@implements(update, Auto)
def _update(learner: Auto, queries: Array, gradients: Array, set_point: Array, slope: Array, known: bool) -> None:
    note_gradients(learner.hindsight, queries, gradients, set_point, slope, known)


@implements(remember, Auto)
def _remember(learner: Auto, back: int) -> None:
    if learner.probation < 0:
        return
    mirror(learner.features.slow, learner.clear_slow, back)
    back_up(learner.experts, back)
    for k in range(EXPERTS):
        mirror(learner.gate.overlap[k], learner.gate.backup[k], back)
    for k, vector in enumerate((learner.gate.weights, learner.gate.gain, learner.gate.noise)):
        mirror(vector, learner.gate.backup[EXPERTS + k], back)
    if back:
        scale = learner.hindsight.cost_scale
        forget(learner.hindsight, 0.0)
        learner.hindsight.cost_scale = scale
        _mix(learner)


@kernel
def _consolidate(learner: Auto) -> bool:
    """Learn from a full block. Returns False if nothing at all happened in it."""
    hindsight, experts, gate = learner.hindsight, learner.experts, learner.gate
    energy, d = hindsight.energy, learner.M.shape[1]
    if not review(hindsight):
        return False
    keep = absorb(experts, hindsight.rows, hindsight.moments, hindsight.cost_scale, energy, hindsight.targets)
    if keep < 1.0:
        forget(hindsight, keep)
    learner.probation = max(learner.probation - 1, 0)
    is_free = not learner.probation and (hindsight.plant.is_plain > 0 or experts.blocks >= _WARM_UP)
    proposals, moments = hindsight.rows[:, d:], hindsight.moments[:, d:]
    weigh(gate, proposals, moments, experts.curvature, hindsight.cost_scale, keep, is_free)
    return True


@kernel
def _mix(learner: Auto) -> bool:
    """Make M of the experts' policies. Returns False if the numbers have overflowed."""
    experts, gate, M = learner.experts, learner.gate, learner.M
    m, size = len(M), 0.0
    for i in range(m):
        fill(M[i], 0.0)
        for expert in range(EXPERTS):
            blend(M[i], 1.0, experts.policies[expert * m + i], gate.weights[expert])
        size += dot(M[i], M[i])
    learner.revision += 1
    return math.isfinite(size + quadratic_form(gate.overlap, gate.weights) + dot(gate.gain, gate.weights))


@kernel
def _start_from_policy(learner: Auto) -> None:
    """Forget everything but M, which becomes an expert of its own."""
    m, size = len(learner.M), 0.0
    forget(learner.hindsight, 0.0)
    clear(learner.experts)
    close(learner.gate)
    for i in range(m):
        copy(learner.experts.policies[LOADED * m + i], learner.M[i])
        size += dot(learner.M[i], learner.M[i])
    learner.gate.weights[LOADED] = size > 0.0
    learner.probation = _PROBATION if size > 0.0 else 0
    remember(learner, learner.probation * 0)
    learner.revision += 1
