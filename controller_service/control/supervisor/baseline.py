"""The loop's cost beside what K alone would have paid under the same recovered disturbances and limits."""

import numpy as np

from controller_service.compiled.arrays import Array
from controller_service.compiled.jit import kernel
from controller_service.compiled.linalg import blend, copy, matvec
from controller_service.compiled.state import State, Vector
from controller_service.control.filters.limits import limit
from controller_service.control.plant import Plant, propagate

_RECENT = 1000.0  # steps, which is long beside a gust and short beside a run
_LARGEST_COST = 1e250


class Baseline(State):
    # K alone is followed by its difference from the real loop, which needs no w and so carries across gaps.
    state_difference: Vector
    input_difference: Vector
    state: Vector
    u: Vector
    previous_u: Vector
    count: int = 0
    cost: float = 0.0
    k_alone_cost: float = 0.0
    recent_cost: float = 0.0
    recent_k_alone_cost: float = 0.0

    @classmethod
    def at_rest(cls, plant: Plant) -> "Baseline":
        size, m = plant.B.shape
        return cls(
            state_difference=np.zeros(size),
            input_difference=np.zeros(m),
            state=np.zeros(size),
            u=np.zeros(m),
            previous_u=np.clip(plant.u_op, plant.u_min, plant.u_max),
        )

    def summary(self) -> dict[str, float]:
        return {name: getattr(self, name) for name in ("cost", "k_alone_cost", "recent_cost", "recent_k_alone_cost")}


@kernel
def simulate(baseline: Baseline, plant: Plant, state: Array, u: Array, offset: Array, points: Array) -> None:
    """Write the real (x, u) and K alone's into the first two `points`."""
    n, alone, alone_u = plant.n, baseline.state, baseline.u
    propagate(alone, plant.A, baseline.state_difference, plant.B, baseline.input_difference)
    copy(baseline.state_difference, alone)
    for i in range(len(alone)):
        if not abs(alone[i]) < 1e50:  # within limits, K alone may lose an unstable plant; it starts afresh
            copy(baseline.state_difference, alone[:0])
    copy(alone, state)
    blend(alone, 1.0, baseline.state_difference, 1.0)
    matvec(alone_u, 0.0, plant.K, alone, -1.0)
    for i in range(len(u)):
        alone_u[i] = alone_u[i] + offset[i] + plant.u_op[i]
    limit(plant, alone_u, baseline.previous_u)
    copy(baseline.previous_u, alone_u)
    copy(points[0], state[:n])
    copy(points[1], alone[:n])
    for i in range(len(u)):
        points[0, n + i], points[1, n + i] = u[i], alone_u[i] - plant.u_op[i]
        baseline.input_difference[i] = points[1, n + i] - u[i]


@kernel
def accumulate(baseline: Baseline, cost: float, k_alone_cost: float) -> bool:
    """Returns False for costs too large to add up."""
    if not abs(cost) + abs(k_alone_cost) < _LARGEST_COST:
        return False
    baseline.count += 1
    rate = 1.0 / min(baseline.count, _RECENT)
    baseline.cost += cost
    baseline.k_alone_cost += k_alone_cost
    baseline.recent_cost += rate * (cost - baseline.recent_cost)
    baseline.recent_k_alone_cost += rate * (k_alone_cost - baseline.recent_k_alone_cost)
    if abs(baseline.recent_cost) + abs(baseline.recent_k_alone_cost) < 1e-280:
        baseline.recent_cost = baseline.recent_k_alone_cost = 0.0
    return True
