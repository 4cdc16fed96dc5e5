"""What each action should have been, as far as later costs have shown.

The surrogate state y is never truncated: y' = A_K y + Bν + w, for the learner's own action ν. With ψ_t the gradient of
the total cost in ν_t, and 2sΛ its curvature (Λ = R + B'PB; s scales the quadratic model to the real cost), Newton's
method aims ν_t at (2sΛ)⁻¹(2sΛν_t - ψ_t). `pull` is the sum of the bracket times the features.

Within a block, ψ comes from the costate run backwards from the estimate 2sPy. The next block's costate corrects that
estimate, and the trace Σ A_K^k B ⊗ φ carries the correction to all earlier steps, so slow poles are seen in full.
"""

import math

import numpy as np

from controller_service.compiled.arrays import Array, aligned_zeros
from controller_service.compiled.jit import kernel
from controller_service.compiled.linalg import (
    NEGLIGIBLE,
    blend,
    copy,
    dot,
    fill,
    matmul,
    matvec,
    quadratic_form,
    vecmat,
)
from controller_service.compiled.state import Matrix, State, Vector
from controller_service.control.costs.form import Cost
from controller_service.control.plant import Plant, propagate

BLOCK = 16
_STRIP = 96


class Hindsight(State):
    _unsaved = ("plant", "pull", "flat_pull", "trace_rows", "strip", "targets", "costate", "scratch")

    plant: Plant
    W: Matrix
    P: Matrix
    curvature: Matrix  # Λ
    whitener: Matrix
    A_K_block: Matrix
    impulse: Matrix
    y: Vector
    action: Vector
    # The block so far.
    filled: int = 0
    rows: Matrix  # features, then each expert's proposal
    actions: Matrix
    state_gradients: Matrix
    input_gradients: Matrix
    energy: float = 0.0  # Σ w'Pw
    # What joins it to earlier blocks.
    estimate: Vector
    trace: Matrix
    trace_rows: Matrix
    strip: Matrix
    # s is measured as a secant, along the response to a proposal and a little noise, which are never applied.
    stiffness: float = 1.0
    ripple: Vector
    nudge: Vector
    seed: int = 1
    level: float = 0.0
    bend: float = 0.0
    model_bend: float = 0.0
    rise: float = 0.0
    model_rise: float = 0.0
    pull: Matrix
    flat_pull: Vector
    targets: Matrix
    costate: Vector
    scratch: Vector

    @classmethod
    def at_rest(cls, plant: Plant, numbers: dict[str, Array], width: int) -> "Hindsight":
        size, m = plant.B.shape
        trace, pull = aligned_zeros(size, m * width), np.zeros((m, width))
        return cls(
            plant=plant,
            A_K_block=np.linalg.matrix_power(plant.A_K, BLOCK),
            impulse=plant.impulse_response(BLOCK)[:, ::-1].transpose(0, 2, 1).reshape(size * m, BLOCK).copy(),
            rows=np.zeros((BLOCK, width)),
            state_gradients=np.zeros((BLOCK, size)),
            trace=trace,
            trace_rows=trace.reshape(size * m, width),
            strip=aligned_zeros(size, _STRIP),
            pull=pull,
            flat_pull=pull.reshape(-1),
            scratch=np.zeros(size + m),
            **{name: numbers[name].copy() for name in ("W", "P", "curvature", "whitener")},  # type: ignore[arg-type]
            **{name: np.zeros(size) for name in ("y", "estimate", "ripple", "costate")},  # type: ignore[arg-type]
            **{name: np.zeros(m) for name in ("action", "nudge")},  # type: ignore[arg-type]
            **{name: np.zeros((BLOCK, m)) for name in ("actions", "input_gradients", "targets")},  # type: ignore[arg-type]
        )


@kernel
def step_on(hindsight: Hindsight, w: Array) -> None:
    plant, following = hindsight.plant, hindsight.costate
    propagate(following, plant.A_K, hindsight.y, plant.B, hindsight.action)
    copy(hindsight.y, following)
    blend(hindsight.y, 1.0, w, 1.0)
    hindsight.energy += quadratic_form(hindsight.P, w)


@kernel
def place_probes(hindsight: Hindsight, proposal: Array, probes: Array) -> None:
    """The surrogate's (x, u); and, unless the cost is the quadratic model itself, a point beside it."""
    plant, n = hindsight.plant, hindsight.plant.n
    copy(hindsight.action, hindsight.actions[hindsight.filled])
    _signals(plant, hindsight.y, hindsight.action, probes[0])
    if len(probes) == 1:
        return
    propagate(hindsight.costate, plant.A_K, hindsight.ripple, plant.B, hindsight.nudge)
    copy(hindsight.ripple, hindsight.costate)
    hindsight.level += 0.05 * (quadratic_form(hindsight.W, probes[0]) - hindsight.level)
    hindsight.level = hindsight.level if hindsight.level > 1e-200 else 0.0
    signs = hindsight.scratch[: len(probes[0]) - n]
    for i in range(len(signs)):
        hindsight.seed = hindsight.seed * 48271 % 2147483647
        signs[i] = 1.0 if hindsight.seed > 1073741823 else -1.0
    matvec(hindsight.nudge, 0.0, hindsight.whitener, signs, math.sqrt(0.002 * hindsight.level / len(signs)))
    blend(hindsight.nudge, 1.0, proposal, 0.5)
    _signals(plant, hindsight.ripple, hindsight.nudge, probes[1])
    blend(probes[1], 1.0, probes[0], 1.0)


@kernel
def _signals(plant: Plant, state: Array, action: Array, point: Array) -> None:
    copy(point[: plant.n], state)
    copy(point[plant.n :], action)
    matvec(point[plant.n :], 1.0, plant.K, state, -1.0)


@kernel
def note_gradients(hindsight: Hindsight, probes: Array, gradients: Array, cost: Cost, known: bool) -> None:
    plant, row, n = hindsight.plant, hindsight.filled, hindsight.plant.n
    gradient, step = gradients[0], hindsight.scratch[: probes.shape[1]]
    if not known:  # the model stands in for earlier steps' sake, and nothing is learned about this one
        matvec(gradient, 0.0, hindsight.W, probes[0], 2.0 * hindsight.stiffness)
        fill(hindsight.rows[row], 0.0)
    elif len(probes) > 1:
        copy(step, probes[1])
        blend(step, 1.0, probes[0], -1.0)
        blend(gradients[1], 1.0, gradient, -1.0)
        model_bend = 2.0 * quadratic_form(hindsight.W, step)
        if model_bend > 1e-20 * quadratic_form(hindsight.W, cost.set_point):  # or the step is lost in rounding
            hindsight.bend += dot(gradients[1], step)
            hindsight.model_bend += model_bend
            hindsight.rise += dot(gradient, probes[0]) - dot(cost.set_point_gradient, probes[0])
            hindsight.model_rise += 2.0 * quadratic_form(hindsight.W, probes[0])
    if known:  # at the best steady state, this much of the gradient is balanced by the dynamics
        blend(gradient, 1.0, cost.set_point_gradient, -1.0)
    copy(hindsight.input_gradients[row], gradient[n:])
    copy(hindsight.state_gradients[row], gradient[:n])
    vecmat(hindsight.state_gradients[row], 1.0, gradient[n:], plant.K, -1.0)
    hindsight.filled += 1


@kernel
def review(hindsight: Hindsight) -> bool:
    """Close the block, and leave its terms in `pull`. Returns False if nothing at all happened in it."""
    plant, costate, targets = hindsight.plant, hindsight.costate, hindsight.targets
    earlier, activity = hindsight.scratch[: len(costate)], hindsight.energy
    hindsight.filled, hindsight.energy = 0, 0.0
    _measure_stiffness(hindsight)
    matvec(costate, 0.0, hindsight.P, hindsight.y, 2.0 * hindsight.stiffness)
    for row in range(BLOCK - 1, -1, -1):
        target = targets[row]
        matvec(target, 0.0, hindsight.curvature, hindsight.actions[row], 2.0 * hindsight.stiffness)
        blend(target, 1.0, hindsight.input_gradients[row], -1.0)
        vecmat(target, 1.0, costate, plant.B, -1.0)
        vecmat(earlier, 0.0, costate, plant.A_K, 1.0)
        copy(costate, hindsight.state_gradients[row])
        blend(costate, 1.0, earlier, 1.0)
        activity += dot(costate, costate) + dot(target, target)
    if activity == 0.0:
        return False
    blend(costate, 1.0, hindsight.estimate, -1.0)
    matvec(hindsight.estimate, 0.0, hindsight.P, hindsight.y, 2.0 * hindsight.stiffness)
    vecmat(hindsight.flat_pull, 0.0, costate, hindsight.trace, -1.0)
    matmul(hindsight.pull, 1.0, targets.T, hindsight.rows, 1.0)
    _fade_trace(hindsight)
    matmul(hindsight.trace_rows, 1.0, hindsight.impulse, hindsight.rows, 1.0)
    return True


@kernel
def _fade_trace(hindsight: Hindsight) -> None:
    """trace = A_K^BLOCK trace, in strips that stay in the fastest cache."""
    trace, faded = hindsight.trace, hindsight.strip
    for first in range(0, trace.shape[1], _STRIP):
        part = trace[:, first : first + _STRIP]
        matmul(faded[:, : part.shape[1]], 0.0, hindsight.A_K_block, part, 1.0)
        for k in range(len(trace)):
            old, new = trace[k, first : first + _STRIP], faded[k]
            for j in range(len(old)):
                old[j] = 0.0 if abs(new[j]) < NEGLIGIBLE else new[j]


@kernel
def _measure_stiffness(hindsight: Hindsight) -> None:
    if hindsight.model_bend > 1e-200:
        # Where a cost is nearly linear its curvature says little, and the chord from the set-point bounds the step.
        chord = hindsight.rise / hindsight.model_rise if hindsight.model_rise > 0.0 else 0.0
        measured = max(hindsight.bend / hindsight.model_bend, 0.25 * chord, 0.1 * hindsight.stiffness)
        hindsight.stiffness = min(max(measured, 1e-30), 1e30)
    fade = 0.5 if hindsight.model_bend > 1e-200 else 0.0
    hindsight.bend, hindsight.model_bend = fade * hindsight.bend, fade * hindsight.model_bend
    hindsight.rise, hindsight.model_rise = fade * hindsight.rise, fade * hindsight.model_rise


@kernel
def forget(hindsight: Hindsight, keep: float) -> None:
    """Weigh earlier steps down. Keeping nothing starts afresh, even from numbers that have overflowed."""
    for k in range(len(hindsight.trace)):
        blend(hindsight.trace[k], keep, hindsight.y[:0], 0.0)
        if not keep:
            fill(hindsight.trace[k], 0.0)
    if not keep:
        for vector in (hindsight.y, hindsight.action, hindsight.estimate, hindsight.ripple, hindsight.nudge):
            fill(vector, 0.0)
        hindsight.filled, hindsight.stiffness = 0, 1.0
        hindsight.energy = hindsight.level = 0.0
        hindsight.bend = hindsight.model_bend = hindsight.rise = hindsight.model_rise = 0.0
