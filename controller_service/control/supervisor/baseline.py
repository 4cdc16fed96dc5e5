"""The loop's cost beside what K alone would have paid under the same recovered disturbances and limits.

That simulation is right only while the residuals are disturbances. For any other step K alone's cost is unknown, and it
is charged what the loop paid, so that no saving is claimed.
"""

from typing import Any

import numpy as np

from controller_service.compiled.arrays import Array
from controller_service.compiled.jit import kernel
from controller_service.compiled.linalg import blend, copy, fill, matvec
from controller_service.compiled.state import Matrix, State, Vector
from controller_service.control.filters.limits import limit
from controller_service.control.plant import Plant, propagate
from controller_service.control.supervisor.dynamics import Dynamics, add_errors, is_proven

_RECENT = 1000.0  # steps, which is long beside a gust and short beside a run
_RUNAWAY = 100.0  # times the loop's own cost: K alone has lost the simulated plant
_MOSTLY = 0.25  # the share of recent steps that may be unknown before the recent figure is
_LARGEST_COST = 1e250


class Baseline(State):
    _caches = "windup"

    windup: Matrix  # of a user's base
    # K alone is followed by its difference from the real loop, which needs no w.
    state_difference: Vector
    input_difference: Vector
    shortfall_difference: Vector
    state: Vector
    u: Vector
    previous_u: Vector
    may_diverge: int = 0  # with an input at its limit, or A corrected, nothing says that K is stable
    count: int = 0
    cost: float = 0.0
    k_alone_cost: float = 0.0
    recent_cost: float = 0.0
    recent_k_alone_cost: float = 0.0
    is_known: int = 1
    unknown_steps: int = 0
    recent_unknown: float = 0.0
    # The saving claimed since the supervisor last found all well, in the sum and in the recent mean.
    unconfirmed: float = 0.0
    recent_unconfirmed: float = 0.0
    vouched: float = 0.0  # the saving that was claimed when an audit last had no doubt of it

    @classmethod
    def at_rest(cls, plant: Plant, windup: Array) -> "Baseline":
        size, m = plant.B.shape
        return cls(
            state_difference=np.zeros(size),
            input_difference=np.zeros(m),
            windup=windup,
            shortfall_difference=np.zeros(m * (len(windup) > 0)),
            state=np.zeros(size),
            u=np.zeros(m),
            previous_u=np.clip(plant.u_op, plant.u_min, plant.u_max),
        )

    def summary(self) -> dict[str, Any]:
        costs = {name: getattr(self, name) for name in ("cost", "k_alone_cost", "recent_cost", "recent_k_alone_cost")}
        is_known = bool(self.is_known) and self.recent_unknown < _MOSTLY
        return costs | {"k_alone_unknown_steps": self.unknown_steps, "k_alone_known": is_known}


@kernel
def anchor(baseline: Baseline) -> None:
    """K alone goes on from where the plant really is."""
    fill(baseline.state_difference, 0.0)
    fill(baseline.input_difference, 0.0)
    fill(baseline.shortfall_difference, 0.0)


@kernel
def simulate(
    baseline: Baseline,
    plant: Plant,
    state: Array,
    u: Array,
    shortfall: Array,
    offset: Array,
    dynamics: Dynamics,
    points: Array,
) -> None:
    """Write the real (x, u) and K alone's into the first two `points`."""
    n, alone, alone_u = plant.costed, baseline.state, baseline.u
    propagate(alone, plant.A, baseline.state_difference, plant.B, baseline.input_difference)
    if len(baseline.windup):
        matvec(alone[plant.own :], 1.0, baseline.windup, baseline.shortfall_difference, 1.0)
    add_errors(dynamics, alone, baseline.state_difference)
    copy(baseline.state_difference, alone)
    for i in range(len(alone)):
        if not abs(alone[i]) < 1e50:
            anchor(baseline)
    copy(alone, state)
    blend(alone, 1.0, baseline.state_difference, 1.0)
    matvec(alone_u, 0.0, plant.K, alone, -1.0)
    for i in range(len(u)):
        alone_u[i] = points[1, n + i] = alone_u[i] + offset[i] + plant.u_op[i]
    limit(plant, alone_u, baseline.previous_u)
    copy(baseline.previous_u, alone_u)
    copy(points[0], state[:n])
    copy(points[1, :n], alone[:n])
    baseline.may_diverge = is_proven(dynamics)
    for i in range(len(baseline.shortfall_difference)):
        baseline.shortfall_difference[i] = alone_u[i] - points[1, n + i] - shortfall[i]
    for i in range(len(u)):
        baseline.may_diverge |= alone_u[i] != points[1, n + i]
        points[0, n + i], points[1, n + i] = u[i], alone_u[i] - plant.u_op[i]
        baseline.input_difference[i] = points[1, n + i] - u[i]


@kernel
def accumulate(baseline: Baseline, cost: float, k_alone_cost: float, is_known: bool) -> bool:
    """Returns False for costs that cannot be compared."""
    if not abs(cost) + abs(k_alone_cost) < _LARGEST_COST:
        return False
    has_run_away = baseline.may_diverge and k_alone_cost > _RUNAWAY * (abs(cost) + abs(baseline.recent_cost))
    if has_run_away:
        anchor(baseline)
        confirm(baseline, False)
    is_known = is_known and not has_run_away
    k_alone_cost = k_alone_cost if is_known else cost
    saving = k_alone_cost - cost
    baseline.count += 1
    rate = 1.0 / min(baseline.count, _RECENT)
    baseline.cost += cost
    baseline.k_alone_cost += k_alone_cost
    baseline.recent_cost += rate * (cost - baseline.recent_cost)
    baseline.recent_k_alone_cost += rate * (k_alone_cost - baseline.recent_k_alone_cost)
    baseline.unconfirmed += saving
    baseline.recent_unconfirmed += rate * (saving - baseline.recent_unconfirmed)
    baseline.is_known = is_known
    baseline.unknown_steps += not is_known
    baseline.recent_unknown = max(baseline.recent_unknown + rate * ((not is_known) - baseline.recent_unknown), 1e-200)
    if abs(baseline.recent_cost) + abs(baseline.recent_k_alone_cost) < 1e-280:
        baseline.recent_cost = baseline.recent_k_alone_cost = 0.0
    baseline.recent_unconfirmed *= abs(baseline.recent_unconfirmed) > 1e-280
    return not has_run_away


@kernel
def confirm(baseline: Baseline, was_well: bool) -> None:
    """Unless all was well, the saving claimed since the last call is taken back."""
    if not was_well:
        baseline.k_alone_cost -= max(baseline.unconfirmed, 0.0)
        baseline.recent_k_alone_cost -= max(baseline.recent_unconfirmed, 0.0)
    baseline.unconfirmed = baseline.recent_unconfirmed = 0.0


@kernel
def vouch(baseline: Baseline, was_true: bool) -> None:
    """Unless an audit found it true, the saving claimed since the last call is taken back."""
    if not was_true:
        baseline.k_alone_cost = min(baseline.k_alone_cost, baseline.cost + baseline.vouched)
        baseline.recent_k_alone_cost = min(baseline.recent_k_alone_cost, baseline.recent_cost)
        baseline.unconfirmed = baseline.recent_unconfirmed = 0.0
    baseline.vouched = baseline.k_alone_cost - baseline.cost
