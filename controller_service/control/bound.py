"""Keep every policy that is put in force within `learner.max_sensitivity`.

The sensitivity is affine in the policy, so its size is convex in the share of the policy that is applied. The base
meets the bound. The shares that do so are therefore all those from 0 up to a largest, which is the one taken.
"""

import math
from typing import Any

import numpy as np

from controller_service.compiled.arrays import Array
from controller_service.compiled.jit import kernel
from controller_service.compiled.linalg import matmul, solve_positive
from controller_service.compiled.state import Matrix, Stack, State
from controller_service.control.learners.interface import Plan
from controller_service.control.margins import COARSE, Response, Spectrum
from controller_service.control.plant import Plant

_HALVINGS, _LEAST_SHARE = 12, 1e-9  # a share of zero would mean a fallback


class Bound(State):
    """A complex matrix X + iY is held as the real one [X -Y; Y X], which has the same singular values."""

    _caches = "most base onward echo basis policy driven learned trial room"

    most: float
    share: float = 1.0  # of the learner's present policy
    base: Stack
    onward: Stack
    echo: Stack
    basis: Stack  # its real and its imaginary part
    policy: Matrix
    driven: Matrix
    learned: Matrix
    trial: Matrix
    room: Matrix

    @classmethod
    def of(cls, plant: Plant, plan: Plan, most: float | None) -> "Bound":
        n, m = plant.n, len(plant.K)
        stacks: dict[str, Any] = dict.fromkeys(("base", "onward", "echo", "basis"), np.zeros((0, 0, 0)))
        if most is not None and plan.lags:
            response = Response.of(plant, plan, COARSE)
            stacks = {name: _as_real(getattr(response, name)) for name in ("base", "onward", "echo")}
            stacks["basis"] = np.stack([response.basis.real, response.basis.imag], axis=1)
        squares = {name: np.zeros((2 * m, 2 * m)) for name in ("driven", "learned", "trial", "room")}
        return cls(most=most or math.inf, policy=np.zeros((2 * m, 2 * n)), **stacks, **squares)  # type: ignore[arg-type]


def _as_real(spectrum: Spectrum) -> Array:
    return np.block([[spectrum.real, -spectrum.imag], [spectrum.imag, spectrum.real]])


@kernel
def fit_within(bound: Bound, M: Array) -> None:
    """Find the share for this policy."""
    share, m, n = 1.0, len(M), bound.policy.shape[1] // 2
    for k in range(len(bound.base)):
        for i in range(m):
            for j in range(n):
                real = imaginary = 0.0
                for group in range(bound.basis.shape[2]):
                    real += M[i, group * n + j] * bound.basis[k, 0, group]
                    imaginary += M[i, group * n + j] * bound.basis[k, 1, group]
                bound.policy[i, j] = bound.policy[m + i, n + j] = real
                bound.policy[m + i, j], bound.policy[i, n + j] = imaginary, -imaginary
        matmul(bound.driven, 0.0, bound.policy, bound.echo[k], 1.0)
        matmul(bound.learned, 0.0, bound.onward[k], bound.driven, 1.0)
        if not _is_within(bound, k, share):
            low = 0.0
            for _ in range(_HALVINGS):
                middle = 0.5 * (low + share)
                low, share = (middle, share) if _is_within(bound, k, middle) else (low, middle)
            share = low
    bound.share = max(share, _LEAST_SHARE)


@kernel
def _is_within(bound: Bound, k: int, share: float) -> bool:
    """Whether most² I - S'S is positive definite."""
    trial, room = bound.trial, bound.room
    for i in range(len(trial)):
        for j in range(len(trial)):
            trial[i, j] = bound.base[k, i, j] + share * bound.learned[i, j]
            room[i, j] = bound.most**2 * (i == j)
    matmul(room, 1.0, trial.T, trial, -1.0)
    return solve_positive(room, trial[:0])
