"""How far each expert is trusted: the mix that would have cost least, given what each really proposed at the time.

Proposals were made before their outcomes were known, so an overfitted expert earns nothing. A saving counts only by as
much as it stands clear of its own noise.
"""

import math

import numpy as np

from controller_service.compiled.arrays import Array
from controller_service.compiled.jit import kernel
from controller_service.compiled.linalg import blend, copy, dot, dot_rows, fill, flush, matmul
from controller_service.compiled.state import Matrix, Stack, State, Vector
from controller_service.control.learners.auto.experts import EXPERTS
from controller_service.control.learners.auto.hindsight import BLOCK

_LARGEST_WEIGHT = 1.5  # above 1, so that the mix can undo an expert's shrinkage
_MEMORY = 5000.0  # steps, between the experts' two
_CAUTION, _SLOW_CAUTION = 0.5, 2.0  # standard errors; the second is added for a loop that hardly settles
_SWEEPS, _SETTLED = 30, 1e-9  # of coordinate descent, which starts from the last weights and so needs few


class Gate(State):
    """The cost of the mix a, over that of K alone, is a' overlap a - gain'a."""

    _caches = "proposed weighted flat_weighted news"

    caution: float  # how many standard errors a saving must clear
    weights: Vector
    overlap: Matrix
    gain: Vector
    noise: Vector
    backup: Matrix  # of the four above
    proposed: Matrix  # a block's proposals, a row for each expert
    weighted: Stack  # the same, times the curvature
    flat_weighted: Matrix
    news: Matrix  # the block's share of the overlap

    @classmethod
    def shut(cls, m: int, margin: float) -> "Gate":
        """`margin` is 1 - ρ(A_K). A loop that settles more slowly than the memory fades gives few real trials."""
        weights, gain, noise = np.zeros((3, EXPERTS))
        (overlap, news), (proposed, weighted) = np.zeros((2, EXPERTS, EXPERTS)), np.zeros((2, EXPERTS, BLOCK * m))
        return cls(
            caution=_CAUTION + _SLOW_CAUTION / (1 + _MEMORY * margin),
            weights=weights,
            overlap=overlap,
            gain=gain,
            noise=noise,
            backup=np.zeros((EXPERTS + 3, EXPERTS)),
            proposed=proposed,
            weighted=weighted.reshape(EXPERTS, BLOCK, m),
            flat_weighted=weighted,
            news=news,
        )


@kernel
def weigh(
    gate: Gate, proposals: Array, moments: Array, curvature: Array, cost_scale: float, extra: float, free: bool
) -> None:
    """Add a block's evidence and, if the weights are `free`, choose them anew."""
    m, keep, weights = len(curvature), extra * (1.0 - BLOCK / _MEMORY), gate.weights
    for j in range(EXPERTS):
        matmul(gate.weighted[j], 0.0, proposals[:, j * m : (j + 1) * m], curvature, cost_scale)
        for row in range(BLOCK):
            copy(gate.proposed[j, row * m : (row + 1) * m], proposals[row, j * m :])
    dot_rows(gate.news, gate.flat_weighted, gate.proposed)
    for j in range(EXPERTS):
        slope = 0.0
        for a in range(m):
            slope += moments[a, j * m + a]
        gate.gain[j] = keep * gate.gain[j] + slope
        blend(gate.overlap[j], keep, gate.news[j], 1.0)
        slope -= 2.0 * dot(gate.news[j], weights)
        gate.noise[j] = math.hypot(keep * gate.noise[j], slope)
        flush(gate.overlap[j])
    flush(gate.gain)
    flush(gate.noise)
    for _ in range(_SWEEPS if free else 0):
        moved = 0.0
        for j in range(EXPERTS):
            before = weights[j]
            gain, noise, own = gate.gain[j], gate.caution * gate.noise[j], gate.overlap[j, j]
            if gain > noise and own > 0.0:
                step = (0.5 * (gain - noise) - dot(gate.overlap[j], weights)) / own
                weights[j] = min(max(weights[j] + step, 0.0), _LARGEST_WEIGHT)
            else:
                weights[j] = 0.0
            moved += abs(weights[j] - before)
        if moved < _SETTLED:
            break


@kernel
def close(gate: Gate) -> None:
    for j in range(EXPERTS):
        fill(gate.overlap[j], 0.0)
        gate.weights[j] = gate.gain[j] = gate.noise[j] = 0.0
