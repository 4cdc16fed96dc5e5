"""What each action should have been, as far as later costs have shown.

The surrogate state y is never truncated: y' = A_K y + Bν + w, for the learner's own action ν. With ψ_t the gradient of
the total cost in ν_t, and 2sΛ its curvature (Λ = R + B'PB; s scales the quadratic model to the real cost), Newton's
method aims ν_t at (2sΛ)⁻¹(2sΛν_t - ψ_t). `moments` is the sum of the bracket times the features.

Within a block, ψ comes from the costate run backwards from the estimate 2sPy. The next block's costate corrects that
estimate, and the trace Σ A_K^k B ⊗ φ carries the correction to all earlier steps, so slow poles are seen in full.

Under a user's base, A_K has the shaping gain G too. That gain acts only on the response to ν, so what it would take of
the base's own state ξ is given back: Gξ is added to ν.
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
    flush,
    matmul,
    matvec,
    quadratic_form,
    vecmat,
)
from controller_service.compiled.state import Matrix, State, Vector
from controller_service.control.learners.interface import signal_weights
from controller_service.control.plant import Plant, propagate

BLOCK = 16  # steps: enough for matrix products to pay, and few enough to follow a change
_STRIP = 96  # columns of the trace that fit the fastest cache
_LEVEL_RATE, _PERTURBATION = 0.05, 0.002  # the noise that measures s has this share of the last 20 steps' cost
_LEAST_CHORD, _LARGEST_FALL, _SECANT_KEEP = 0.25, 0.1, 0.5  # s is the step's divisor, so it may not collapse


class Hindsight(State):
    _caches = "plant base_A P_w moments flat_moments trace_rows strip targets costate scratch"

    plant: Plant
    base_A: Matrix
    W: Matrix
    P: Matrix
    P_w: Matrix
    curvature: Matrix  # Λ
    whitener: Matrix
    A_K_block: Matrix
    impulse: Matrix
    y: Vector
    action: Vector
    alone: Vector  # ξ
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
    cost_scale: float = 1.0
    perturbed: Vector
    perturbation: Vector
    seed: int = 1
    level: float = 0.0
    secant: float = 0.0
    model_secant: float = 0.0
    chord: float = 0.0
    model_chord: float = 0.0
    moments: Matrix
    flat_moments: Vector
    targets: Matrix
    costate: Vector
    scratch: Vector

    @classmethod
    def at_rest(cls, plant: Plant, numbers: dict[str, Array], width: int) -> "Hindsight":
        (size, m), base_A, plant = plant.B.shape, plant.A_K, plant.shaped()
        trace, moments = aligned_zeros(size, m * width), np.zeros((m, width))
        return cls(
            plant=plant,
            base_A=base_A,
            P_w=signal_weights(numbers).copy(),
            alone=np.zeros(plant.shaping.shape[1]),
            A_K_block=np.linalg.matrix_power(plant.A_K, BLOCK),
            impulse=plant.impulse_response(BLOCK)[:, ::-1].transpose(0, 2, 1).reshape(size * m, BLOCK).copy(),
            rows=np.zeros((BLOCK, width)),
            state_gradients=np.zeros((BLOCK, size)),
            trace=trace,
            trace_rows=trace.reshape(size * m, width),
            strip=aligned_zeros(size, _STRIP),
            moments=moments,
            flat_moments=moments.reshape(-1),
            scratch=np.zeros(size + 2 * m),
            **{name: numbers[name].copy() for name in ("W", "P", "curvature", "whitener")},  # type: ignore[arg-type]
            **{name: np.zeros(size) for name in ("y", "estimate", "perturbed", "costate")},  # type: ignore[arg-type]
            **{name: np.zeros(m) for name in ("action", "perturbation")},  # type: ignore[arg-type]
            **{name: np.zeros((BLOCK, m)) for name in ("actions", "input_gradients", "targets")},  # type: ignore[arg-type]
        )


@kernel
def step_on(hindsight: Hindsight, w: Array, drift: Array) -> None:
    plant, following = hindsight.plant, hindsight.costate
    propagate(following, plant.A_K, hindsight.y, plant.B, hindsight.action)
    _disturb(plant, hindsight.y, following, w, drift)
    if len(hindsight.alone):
        matvec(following, 0.0, hindsight.base_A, hindsight.alone, 1.0)
        flush(following)
        _disturb(plant, hindsight.alone, following, w, drift)
    hindsight.energy += quadratic_form(hindsight.P_w, w)


@kernel
def _disturb(plant: Plant, state: Array, predicted: Array, w: Array, drift: Array) -> None:
    copy(state, predicted)
    blend(state, 1.0, w, 1.0)
    if len(plant.L):
        matvec(state[plant.n : plant.queue], 1.0, plant.L, w, 1.0)
    if len(drift) and len(plant.drift_gain):
        matvec(state, 1.0, plant.drift_gain, drift, 1.0)


@kernel
def place_queries(hindsight: Hindsight, proposal: Array, queries: Array) -> None:
    """The surrogate's (x, u); and, unless the cost is the quadratic model itself, a point beside it."""
    plant, n = hindsight.plant, hindsight.plant.costed
    copy(hindsight.action, hindsight.actions[hindsight.filled])
    if len(hindsight.alone):
        matvec(hindsight.action, 1.0, plant.shaping, hindsight.alone, 1.0)
    _signals(plant, hindsight.y, hindsight.action, queries[0])
    if len(queries) == 1:
        return
    propagate(hindsight.costate, plant.A_K, hindsight.perturbed, plant.B, hindsight.perturbation)
    copy(hindsight.perturbed, hindsight.costate)
    hindsight.level += _LEVEL_RATE * (quadratic_form(hindsight.W, queries[0]) - hindsight.level)
    hindsight.level = hindsight.level if hindsight.level > 1e-200 else 0.0
    signs = hindsight.scratch[: len(queries[0]) - n]
    for i in range(len(signs)):
        hindsight.seed = hindsight.seed * 48271 % 2147483647
        signs[i] = 1.0 if hindsight.seed > 1073741823 else -1.0
    size = math.sqrt(_PERTURBATION * hindsight.level / len(signs))
    matvec(hindsight.perturbation, 0.0, hindsight.whitener, signs, size)
    blend(hindsight.perturbation, 1.0, proposal, 0.5)
    _signals(plant, hindsight.perturbed, hindsight.perturbation, queries[1])
    blend(queries[1], 1.0, queries[0], 1.0)


@kernel
def _signals(plant: Plant, state: Array, action: Array, point: Array) -> None:
    copy(point[: plant.costed], state)
    copy(point[plant.costed :], action)
    matvec(point[plant.costed :], 1.0, plant.K, state, -1.0)


@kernel
def note_gradients(
    hindsight: Hindsight, queries: Array, gradients: Array, set_point: Array, slope: Array, known: bool
) -> None:
    plant, row, n = hindsight.plant, hindsight.filled, hindsight.plant.costed
    gradient, step = gradients[0], hindsight.scratch[: queries.shape[1]]
    if not known:  # the model stands in for earlier steps' sake, and nothing is learned about this one
        matvec(gradient, 0.0, hindsight.W, queries[0], 2.0 * hindsight.cost_scale)
        fill(hindsight.rows[row], 0.0)
    elif len(queries) > 1:
        copy(step, queries[1])
        blend(step, 1.0, queries[0], -1.0)
        blend(gradients[1], 1.0, gradient, -1.0)
        model_secant = 2.0 * quadratic_form(hindsight.W, step)
        if model_secant > 1e-20 * quadratic_form(hindsight.W, set_point):  # or the step is lost in rounding
            hindsight.secant += dot(gradients[1], step)
            hindsight.model_secant += model_secant
            hindsight.chord += dot(gradient, queries[0]) - dot(slope, queries[0])
            hindsight.model_chord += 2.0 * quadratic_form(hindsight.W, queries[0])
    if known:  # at the best steady state, this much of the gradient is balanced by the dynamics
        blend(gradient, 1.0, slope, -1.0)
    copy(hindsight.input_gradients[row], gradient[n:])
    copy(hindsight.state_gradients[row], gradient[:n])
    vecmat(hindsight.state_gradients[row], 1.0, gradient[n:], plant.K, -1.0)
    if len(plant.shaping):  # the penalty on what is added to the base's input
        added, slope_v = hindsight.scratch[: len(plant.K)], hindsight.scratch[len(plant.K) : 2 * len(plant.K)]
        copy(added, hindsight.action)
        matvec(added, 1.0, plant.shaping, hindsight.y, -1.0)
        matvec(slope_v, 0.0, plant.penalty, added, 2.0 * hindsight.cost_scale)
        blend(hindsight.input_gradients[row], 1.0, slope_v, 1.0)
        vecmat(hindsight.state_gradients[row], 1.0, slope_v, plant.shaping, -1.0)
    for k in range(len(plant.doubt)):
        hindsight.state_gradients[row, k] += 2.0 * hindsight.cost_scale * plant.doubt[k] * hindsight.y[k]
    hindsight.filled += 1


@kernel
def review(hindsight: Hindsight) -> bool:
    """Close the block, and leave its terms in `moments`. Returns False if nothing at all happened in it."""
    plant, costate, targets = hindsight.plant, hindsight.costate, hindsight.targets
    earlier, activity = hindsight.scratch[: len(costate)], hindsight.energy
    hindsight.filled, hindsight.energy = 0, 0.0
    _measure_cost_scale(hindsight)
    matvec(costate, 0.0, hindsight.P, hindsight.y, 2.0 * hindsight.cost_scale)
    for row in range(BLOCK - 1, -1, -1):
        target = targets[row]
        matvec(target, 0.0, hindsight.curvature, hindsight.actions[row], 2.0 * hindsight.cost_scale)
        blend(target, 1.0, hindsight.input_gradients[row], -1.0)
        vecmat(target, 1.0, costate, plant.B, -1.0)
        vecmat(earlier, 0.0, costate, plant.A_K, 1.0)
        copy(costate, hindsight.state_gradients[row])
        blend(costate, 1.0, earlier, 1.0)
        activity += dot(costate, costate) + dot(target, target)
    if activity == 0.0:
        return False
    blend(costate, 1.0, hindsight.estimate, -1.0)
    matvec(hindsight.estimate, 0.0, hindsight.P, hindsight.y, 2.0 * hindsight.cost_scale)
    vecmat(hindsight.flat_moments, 0.0, costate, hindsight.trace, -1.0)
    matmul(hindsight.moments, 1.0, targets.T, hindsight.rows, 1.0)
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
def _measure_cost_scale(hindsight: Hindsight) -> None:
    if hindsight.model_secant > 1e-200:
        # Where a cost is nearly linear its curvature says little, and the chord from the set-point bounds the step.
        chord = hindsight.chord / hindsight.model_chord if hindsight.model_chord > 0.0 else 0.0
        secant = hindsight.secant / hindsight.model_secant
        measured = max(secant, _LEAST_CHORD * chord, _LARGEST_FALL * hindsight.cost_scale)
        hindsight.cost_scale = min(max(measured, 1e-30), 1e30)
    fade = _SECANT_KEEP if hindsight.model_secant > 1e-200 else 0.0
    hindsight.secant, hindsight.model_secant = fade * hindsight.secant, fade * hindsight.model_secant
    hindsight.chord, hindsight.model_chord = fade * hindsight.chord, fade * hindsight.model_chord


@kernel
def forget(hindsight: Hindsight, keep: float) -> None:
    """Weigh earlier steps down. Keeping nothing starts afresh, even from numbers that have overflowed."""
    for k in range(len(hindsight.trace)):
        blend(hindsight.trace[k], keep, hindsight.y[:0], 0.0)
        if not keep:
            fill(hindsight.trace[k], 0.0)
    if not keep:
        for vector in (hindsight.y, hindsight.action, hindsight.estimate, hindsight.perturbed, hindsight.perturbation):
            fill(vector, 0.0)
        fill(hindsight.alone, 0.0)
        hindsight.filled, hindsight.cost_scale = 0, 1.0
        hindsight.energy = hindsight.level = 0.0
        hindsight.secant = hindsight.model_secant = hindsight.chord = hindsight.model_chord = 0.0
