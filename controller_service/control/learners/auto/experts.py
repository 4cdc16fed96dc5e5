"""Three solutions of the regression, which differ in how long they remember and how much evidence they want.

Shrinkage is set feature by feature from the data alone, so it is the same in any units: it falls as samples gather, and
is heavier on distant lags and on states whose past says little about the present.

The fit also supposes that a little of each action comes back in the recovered disturbance, as it does whenever B is not
exact. Without that, a policy fitted to few samples may have a huge gain along B, and feed its own echo.
"""

import math

import numpy as np

from controller_service.compiled.arrays import Array, aligned_zeros
from controller_service.compiled.jit import kernel
from controller_service.compiled.linalg import blend, copy, fill, flush, matmul, mirror, quadratic_form, solve_positive
from controller_service.compiled.state import Matrix, State, Vector
from controller_service.control.features import feature_count
from controller_service.control.learners.auto.hindsight import BLOCK
from controller_service.control.learners.interface import Plan
from controller_service.control.plant import Plant

AGILE, STEADY, CAUTIOUS, LOADED = range(4)
EXPERTS = 4
_SHORT_MEMORY, _LONG_MEMORY = 1000, 30000  # steps: one follows a change of regime, and the other averages noise out
_SHRINKAGE, _RIDGE = (0.01, 0.01, 0.3), (1e-5, 1e-5, 1e-4)  # by expert: against few samples, and collinear features
_SLOW_SHRINKAGE, _SLOW_POWER, _CONSTANT_SHRINKAGE = 8, 1.5, 100.0  # a slow feature has few independent samples
_LEAST_POWER, _POWER_RIDGE = 1e-3, 1e-4  # keep shrinkage finite on a white state, and on one that copies another
_LEAST_FILTERED_POWER = 0.05  # even a white innovation is worth reading, where the base is not the best controller
_TOO_LOUD, _RECENT_KEEP, _RECENT_RATE = 10.0, 0.9, 0.1  # a past this much louder than the last ten blocks is dropped
_HASTY_KEEP, _HASTIEST_KEEP, _HASTE = 0.95, 0.5, 0.01  # a block: the louder that past was, the faster
_LEAST_ECHO, _ECHO_SAMPLES = 1e-3, 10.0  # the share of an action supposed to come back, which falls as samples gather
_EARLY_FITS, _EARLY_FEATURES = 30, 200  # at first every expert is fitted, with a block's pause for so many features
_FEATURES_A_PAUSE, _MANY_FEATURES = 36, 100  # later the pauses are longer, since a fit takes the cube of their number
_BOUND = 100.0  # on the size of M, over that of the gain that hindsight would use


class Sums(State):
    """The regression's normal equations [C X], with C's upper triangle only, forgetting at `keep` a block.

    The backup of that triangle takes the room below the diagonal, upside down, so it costs next to no memory.
    """

    _caches = "latest_keep"

    equations: Matrix
    keep: float
    latest_keep: float = 1.0
    blocks: float = 0.0
    target_energy: float = 0.0  # Σ ν'Λν, over the actions that hindsight would have chosen
    energy: float = 0.0
    energy_norm: float = 0.0  # the root of the sum of squares, which says how many blocks really count
    backup: Matrix  # the diagonal and X
    backup_totals: Vector

    @classmethod
    def empty(cls, d: int, m: int, memory: int) -> "Sums":
        backups = {"backup": np.zeros((d, 1 + m)), "backup_totals": np.zeros(4)}
        return cls(equations=np.zeros((d, d + m)), keep=1 - BLOCK / memory, **backups)  # type: ignore[arg-type]


class Experts(State):
    _caches = "least_power system solution predictive"

    n: int
    least_power: float
    policies: Matrix  # one above the other
    backup: Matrix
    short: Sums
    long: Sums
    curvature: Matrix
    half_inverse: Matrix
    gains: Vector
    echo: Matrix  # the covariance of Bν, for actions with ν'Λν = 1
    distance: Vector  # the weight of shrinkage on each lag and slow average
    shrinkage: Vector
    ridge: Vector
    recent_energy: float = 0.0
    blocks: int = 0
    due: int = 0
    fits: int = 0
    system: Matrix
    solution: Matrix
    predictive: Vector

    @classmethod
    def untaught(cls, plant: Plant, plan: Plan) -> "Experts":
        n, m = plant.n, len(plant.K)
        d, whitener = feature_count(n, plan.lags, plan.poles), plan.numbers["whitener"]
        spans = (1 + plan.poles) / (1 - plan.poles)
        return cls(
            n=n,
            least_power=_LEAST_POWER if plant.is_plain else _LEAST_FILTERED_POWER,
            policies=np.zeros((EXPERTS * m, d)),
            backup=np.zeros((EXPERTS * m, d)),
            short=Sums.empty(d, m, _SHORT_MEMORY),
            long=Sums.empty(d, m, _LONG_MEMORY),
            curvature=plan.numbers["curvature"].copy(),
            half_inverse=whitener @ whitener.T / 2,
            echo=plan.numbers["echo"].copy(),
            gains=plan.numbers["gains"].copy(),
            distance=np.concatenate([1.0 + np.arange(plan.lags), _SLOW_SHRINKAGE * spans**_SLOW_POWER]),
            shrinkage=np.array(_SHRINKAGE),
            ridge=np.array(_RIDGE),
            system=aligned_zeros(d, d + m + -(d + m) % 4),
            solution=np.zeros((m, d)),
            predictive=np.zeros(max(n, m)),
        )


@kernel
def absorb(experts: Experts, rows: Array, moments: Array, cost_scale: float, energy: float, targets: Array) -> float:
    """Add a block to the sums. Returns the factor by which the past was weighed down, beyond the usual forgetting."""
    experts.blocks += 1
    target_energy = 0.0
    for target in targets:
        target_energy += 0.5 * quadratic_form(experts.half_inverse, target) / cost_scale
    experts.recent_energy = max(_RECENT_KEEP * experts.recent_energy + _RECENT_RATE * energy, 1e-280)
    least_keep = 1.0
    for sums in (experts.short, experts.long):
        # A past much louder than the present would drown it for several memories.
        loudness = sums.energy / (_TOO_LOUD * sums.blocks * experts.recent_energy) if energy > 0.0 else 0.0
        extra = max(min(_HASTY_KEEP, loudness**-_HASTE), _HASTIEST_KEEP) if loudness > 1.0 else 1.0
        keep, least_keep = sums.keep * extra, min(least_keep, extra)
        sums.latest_keep = keep
        sums.target_energy = max(keep * sums.target_energy + target_energy, 1e-280)
        sums.blocks = keep * sums.blocks + 1.0
        sums.energy = max(keep * sums.energy + energy, 1e-280)
        sums.energy_norm = max(math.hypot(keep * sums.energy_norm, energy), 1e-280)
    _add_terms(experts, rows, moments, cost_scale)
    return least_keep


@kernel
def _add_terms(experts: Experts, rows: Array, moments: Array, cost_scale: float) -> None:
    """Four rows of the equations at a time, so that they are added while still in the fastest cache."""
    d = len(experts.system)
    for first in range(0, d, 4):
        terms = experts.system[: min(4, d - first)]
        matmul(terms[:, first:d], 0.0, rows[:, first : first + len(terms)].T, rows[:, first:d], cost_scale)
        for i in range(first, first + len(terms)):
            for a in range(len(moments)):
                terms[i - first, d + a] = moments[a, i]
            for sums in (experts.short, experts.long):
                blend(sums.equations[i, i:], sums.latest_keep, terms[i - first, i:], 1.0)
                if experts.blocks % 64 == 0:
                    flush(sums.equations[i])


@kernel
def refit(experts: Experts) -> bool:
    """Solve for any experts whose turn it is. Large plants fit less often, and so do long memories once filled."""
    if experts.blocks < max(experts.due, 1):
        return False
    d = len(experts.system)
    pause = min(d // _FEATURES_A_PAUSE, 3 + d // _MANY_FEATURES)
    experts.due = experts.blocks + 1 + (d // _EARLY_FEATURES if experts.fits < _EARLY_FITS else pause)
    experts.fits += 1
    for expert in range(LOADED):
        if expert == AGILE or experts.fits < _EARLY_FITS or experts.fits % 6 == 3 * (expert - STEADY):
            _fit(experts, experts.short if expert == AGILE else experts.long, expert)
    return True


@kernel
def _fit(experts: Experts, sums: Sums, expert: int) -> None:
    C, system, n, d, m = sums.equations, experts.system, experts.n, len(experts.system), len(experts.solution)
    samples = BLOCK * ((sums.energy / sums.energy_norm) ** 2 if sums.energy > 1e-270 else sums.blocks)
    _measure_predictive_power(experts, C, samples)
    for j in range(d):
        copy(system[j, j:], C[j, j:])
        system[j, j] = C[j, j] * (1.0 + experts.ridge[expert]) or 1.0
    echo = (_LEAST_ECHO + _ECHO_SAMPLES / samples) * sums.target_energy
    for group in range(len(experts.distance)):
        load = experts.shrinkage[expert] * d / samples * experts.distance[group]
        for i in range(n):
            blend(system[group * n + i, group * n + i : (group + 1) * n], 1.0, experts.echo[i, i:], echo)
            system[group * n + i, group * n + i] += load * C[i, i] / (experts.predictive[i] + experts.least_power)
    system[d - 1, d - 1] *= 1.0 + experts.shrinkage[expert] * _CONSTANT_SHRINKAGE * d / samples
    if solve_positive(system, experts.solution):
        policy = experts.policies[expert * m : (expert + 1) * m]
        matmul(policy, 0.0, experts.half_inverse, experts.solution, 1.0)
        _bound(experts, C, policy)


@kernel
def _measure_predictive_power(experts: Experts, C: Array, samples: float) -> None:
    """For each state, the share of its older disturbances' variance that the newest disturbance explains."""
    n, system, groups = experts.n, experts.system, len(experts.distance)
    for i in range(n):
        copy(system[i, i : groups * n], C[i, i:])
        system[i, i] = C[i, i] * (1.0 + _POWER_RIDGE + n / samples) or 1.0
    fill(experts.predictive, 0.0)
    if solve_positive(system[:n, : groups * n], experts.solution[:0]):
        for k in range(n):
            for group in range(1, groups):
                for i in range(n):
                    experts.predictive[i] += system[k, group * n + i] ** 2
    for i in range(n):
        experts.predictive[i] /= (groups - 1) * C[i, i] or 1.0


@kernel
def _bound(experts: Experts, C: Array, policy: Array) -> None:
    """Scale the policy into a ball, measured with each feature at its usual size."""
    column, size, radius = experts.predictive[: len(policy)], 0.0, 0.0
    for j in range(len(C) - 1):
        for a in range(len(policy)):
            column[a] = policy[a, j]
        size += C[j, j] * quadratic_form(experts.curvature, column)
    for i in range(experts.n):
        radius += _BOUND**2 * C[i, i] * experts.gains[i]
    for a in range(len(policy)):
        if size > radius:
            blend(policy[a, :-1], math.sqrt(radius / size), column[:0], 0.0)
        flush(policy[a])


@kernel
def back_up(experts: Experts, back: int) -> None:
    """Copy all that has been learned to the backup, or `back` from it."""
    d = len(experts.system)
    for i in range(len(experts.policies)):
        mirror(experts.policies[i], experts.backup[i], back)
    for sums in (experts.short, experts.long):
        C, totals = sums.equations, sums.backup_totals
        for i in range(d):
            mirror(C[i, i + 1 : d], C[d - 1 - i, : d - 1 - i], back)
            mirror(C[i, i : i + 1], sums.backup[i, :1], back)
            mirror(C[i, d:], sums.backup[i, 1:], back)
        if back:
            sums.blocks, sums.target_energy, sums.energy, sums.energy_norm = totals[0], totals[1], totals[2], totals[3]
            experts.recent_energy = sums.energy / max(sums.blocks, 1.0)
            experts.blocks *= sums.blocks > 0.0
        else:
            totals[0], totals[1], totals[2], totals[3] = sums.blocks, sums.target_energy, sums.energy, sums.energy_norm


@kernel
def clear(experts: Experts) -> None:
    for i in range(len(experts.policies)):
        fill(experts.policies[i], 0.0)
    for sums in (experts.short, experts.long):
        for i in range(len(sums.equations)):
            fill(sums.equations[i], 0.0)
        sums.blocks = sums.target_energy = sums.energy = sums.energy_norm = 0.0
    experts.recent_energy = 0.0
    experts.blocks = experts.due = experts.fits = 0
