"""Linear systems in state space, and the ways to get one from what users write."""

from typing import Any, NamedTuple

import numpy as np

from controller_service.compiled.arrays import Array
from controller_service.errors import InputError


class System(NamedTuple):
    A: Array
    B: Array
    C: Array
    D: Array

    @classmethod
    def static(cls, D: Array) -> "System":
        return cls(np.zeros((0, 0)), np.zeros((0, D.shape[1])), np.zeros((len(D), 0)), D)


def side_by_side(systems: list[System]) -> System:
    """Each with its own inputs and outputs."""
    from scipy.linalg import block_diag

    return System(*(block_diag(*parts) for parts in zip(*systems, strict=True)))


def from_transfer_function(num: list[Any], den: list[Any], section: str) -> System:
    """The controllable canonical form, with its states scaled to similar sizes."""
    from scipy.linalg import matrix_balance

    top, bottom = (np.trim_zeros(np.array(each, np.float64), "f") for each in (num, den))
    if not len(bottom):
        raise InputError(f"{section}.den: is all zeros; give the denominator's coefficients, highest power first")
    if len(top) > len(bottom):
        mend = "check the order, highest power first, or give each derivative a filter"
        raise InputError(f"{section}.num: is of a higher degree than den, so the system needs the future; {mend}")
    n = len(bottom) - 1
    with np.errstate(all="ignore"):
        top, bottom = np.pad(top, (n + 1 - len(top), 0)) / bottom[0], bottom / bottom[0]
        whole = np.eye(n + 1, k=-1)
        whole[0], whole[n] = np.append(-bottom[1:], 1.0), np.append(top[1:] - top[0] * bottom[1:], top[0])
    if not abs(whole).max() < 1e100:
        raise InputError(f"{section}.den: its first coefficient is too small beside the others; rescale the units")
    even = np.asarray(matrix_balance(whole, permute=False)[0], np.float64)
    return System(even[:n, :n], even[:n, n:], even[n:, :n], even[n:, n:])


def held(A: Array, B: Array, dt: float) -> tuple[Array, Array]:
    """A and B for one step of a continuous system whose input is held between samples."""
    from scipy.linalg import expm

    n, m = B.shape
    step = np.asarray(expm(np.block([[A, B], [np.zeros((m, n + m))]]) * dt))
    return step[:n, :n].copy(), step[:n, n:].copy()


def tustin(system: System, dt: float) -> System:
    """The bilinear transform, which adds no lag to a continuous controller."""
    A, B, C, D = system
    inverse = np.asarray(np.linalg.inv(np.eye(len(A)) - A * dt / 2), np.float64)
    return System(2 * inverse - np.eye(len(A)), inverse @ B * dt, C @ inverse, D + C @ inverse @ B * dt / 2)
