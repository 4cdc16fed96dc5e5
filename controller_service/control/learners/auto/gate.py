"""How far each expert is trusted: the mix that would have cost least, given what each really proposed at the time.

Proposals were made before their outcomes were known, so an overfitted expert earns nothing. A saving counts only by as
much as it stands clear of its own noise.
"""

import math

import numpy as np

from controller_service.compiled.arrays import Array
from controller_service.compiled.jit import kernel
from controller_service.compiled.linalg import dot, fill, flush, matvec
from controller_service.compiled.state import Matrix, State, Vector
from controller_service.control.learners.auto.experts import EXPERTS
from controller_service.control.learners.auto.hindsight import BLOCK

_LARGEST_WEIGHT = 1.5


class Gate(State):
    """The cost of the mix a, over that of K alone, is a' overlap a - gain'a."""

    weights: Vector
    overlap: Matrix
    gain: Vector
    noise: Vector
    scratch: Vector

    @classmethod
    def shut(cls) -> "Gate":
        weights, gain, noise = np.zeros((3, EXPERTS))
        return cls(weights=weights, overlap=np.zeros((EXPERTS, EXPERTS)), gain=gain, noise=noise, scratch=np.zeros(200))


@kernel
def weigh(
    gate: Gate,
    proposals: Array,
    pull: Array,
    curvature: Array,
    stiffness: float,
    extra: float,
    free: bool,
    knobs: Array,
) -> None:
    """Add a block's evidence and, if the weights are `free`, choose them anew."""
    m, keep, weights = len(curvature), extra * (1.0 - BLOCK / knobs[3]), gate.weights
    weighted = gate.scratch[:m]
    for j in range(EXPERTS):
        slope = 0.0
        for a in range(m):
            slope += pull[a, j * m + a]
        gate.gain[j] = keep * gate.gain[j] + slope
        for k in range(EXPERTS):
            gate.overlap[j, k] *= keep
        for row in range(BLOCK):
            matvec(weighted, 0.0, curvature, proposals[row, j * m : (j + 1) * m], stiffness)
            for k in range(EXPERTS):
                overlap = dot(weighted, proposals[row, k * m :])
                gate.overlap[j, k] += overlap
                slope -= 2.0 * overlap * weights[k]
        gate.noise[j] = math.hypot(keep * gate.noise[j], slope)
        flush(gate.overlap[j])
    flush(gate.gain)
    flush(gate.noise)
    for _ in range(30 if free else 0):
        for j in range(EXPERTS):
            gain, noise, own = gate.gain[j], knobs[0] * gate.noise[j], gate.overlap[j, j]
            if gain > noise and own > 0.0:
                toll = noise * (noise / gain) ** knobs[4]
                step = (0.5 * (gain - toll) - dot(gate.overlap[j], weights)) / own
                weights[j] = min(max(weights[j] + step, 0.0), _LARGEST_WEIGHT)
            else:
                weights[j] = 0.0


@kernel
def close(gate: Gate) -> None:
    for j in range(EXPERTS):
        fill(gate.overlap[j], 0.0)
        gate.weights[j] = gate.gain[j] = gate.noise[j] = 0.0
