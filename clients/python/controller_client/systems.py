"""Read python-control's and SciPy's linear systems by their attributes, so that neither need be installed."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from controller_client.errors import ServiceError

Array = NDArray[np.float64]
Ratio = tuple[Array, Array]

# Of a matrix's size: a new direction that is smaller is rounding error. Fast sampling magnifies a coefficient's.
_FINEST, _COARSEST, _ROUNDING = 1e-10, 1e-5, 1e-14


def is_system(value: Any) -> bool:
    forms = (("A", "B"), ("num", "den"), ("zeros", "poles", "to_tf"))
    return hasattr(value, "dt") and any(all(hasattr(value, name) for name in form) for form in forms)


def plant_keys(system: Any, others: dict[str, Any]) -> dict[str, Any]:
    """A state-space object's C and D count only if the other keys ask for them."""
    measures = others.get("measures")
    if hasattr(system, "A"):
        names = "ABCD" if measures == "outputs" and others.get("C") is None else "AB"
        return {name: getattr(system, name) for name in names} | _timing(system, others, "plant") | others
    ratios = _ratios(system)
    # The config's check explains that a transfer function has no state, but only if it sees one.
    return (
        _transfer_keys([ratios[0][:1]] if measures == "state" else ratios, system)
        | _timing(system, others, "plant")
        | others
    )


def base_keys(system: Any, others: dict[str, Any]) -> dict[str, Any]:
    if hasattr(system, "A"):
        keys = {name: getattr(system, name) for name in "ABCD"}
    else:
        keys = _transfer_keys(_ratios(system), system)
    if "A" in keys and not np.size(keys["A"]):  # a plain gain is the same in any time
        return {"D": keys["D"]} | others
    is_gain = "den" in keys and len(keys["den"]) == 1
    return keys | ({} if is_gain else _timing(system, others, "base")) | others


def _timing(system: Any, others: dict[str, Any], section: str) -> dict[str, Any]:
    # Continuous time is dt = 0 in python-control and dt = None in SciPy. True means discrete, of unknown period.
    if system.dt is None and hasattr(system, "isdtime") and others.get("time") is None:
        mend = f'make it with dt=0 or with its sample time, or give {section}.time as "continuous" or "discrete"'
        raise ServiceError(f"{section}: the python-control system has dt=None, so it could be of either kind; {mend}")
    keys = {"time": "discrete" if system.dt else "continuous"}
    return keys | {"dt": system.dt} if system.dt and system.dt is not True else keys


def _ratios(system: Any) -> list[list[Ratio]]:
    """By output and input. SciPy has one input, and one denominator for all outputs."""
    if hasattr(system, "to_tf") and not hasattr(system, "num"):
        system = system.to_tf()
    if isinstance(system.den, np.ndarray) and system.den.dtype != object:
        return [[(num, system.den)] for num in np.atleast_2d(system.num)]
    return [list(zip(nums, dens, strict=True)) for nums, dens in zip(system.num, system.den, strict=True)]


def _transfer_keys(ratios: list[list[Ratio]], system: Any) -> dict[str, Any]:
    entries = [ratio for row in ratios for ratio in row]
    for num, den in entries:
        # An entry that has no state-space form goes alone, and the config's check says what is wrong with it.
        is_real = np.isrealobj(num) and np.isrealobj(den) and np.isfinite([*num, *den]).all()
        if len(entries) == 1 or not is_real or len(np.trim_zeros(num, "f")) > len(den):
            return {"num": num, "den": den}
    return dict(zip("ABCD", _realised(ratios, centre=float(bool(system.dt))), strict=True))


def _realised(ratios: list[list[Ratio]], centre: float) -> tuple[Array, Array, Array, Array]:
    """A minimal form, since an integrator that two entries share would otherwise leave a mode beyond control.

    Sampled poles gather at 1, so a discrete system is worked out about that centre.
    """
    size, p, m = sum(len(den) - 1 for row in ratios for _, den in row), len(ratios), len(ratios[0])
    A, B, C, D, at = np.zeros((size, size)), np.zeros((size, m)), np.zeros((p, size)), np.zeros((p, m)), 0
    floor = _FINEST
    for i, j in np.ndindex(p, m):
        n = len(ratios[i][j][1]) - 1
        num, den = (_about(each, centre, n) / ratios[i][j][1][0] for each in ratios[i][j])
        D[i, j], own = num[0], slice(at, at + n)
        if n:
            powers = np.arange(1, n + 1)
            speed = (abs(den[1:]) ** (1 / powers)).max() or 1.0  # which gives the states similar sizes
            floor = max(floor, centre * _ROUNDING / max(speed**n, _ROUNDING / _COARSEST))
            scales = speed ** (powers - 1)
            A[own, own] = speed * np.eye(n, k=-1)
            A[at, own], B[at, j], C[i, own] = -den[1:] / scales, 1.0, (num[1:] - num[0] * den[1:]) / scales
        at += n
    for _ in range(2):  # the part that the inputs reach, and by duality the part that the outputs see
        basis = _reached(A, B, floor)
        A, B, C = (basis.T @ A @ basis).T, (C @ basis).T, (basis.T @ B).T
    return A + centre * np.eye(len(A)), B, C, D


def _about(coefficients: Array, centre: float, degree: int) -> Array:
    """Those of p(z + centre), by Horner's rule."""
    shifted = np.zeros(degree + 1)
    for coefficient in coefficients:
        shifted = np.append(shifted[1:], coefficient) + centre * shifted
    return shifted


def _reached(A: Array, B: Array, floor: float) -> Array:
    """An orthonormal basis of the span of B, AB, A²B and so on."""
    basis, size = np.zeros((len(A), 0)), np.linalg.norm(A)
    waiting = [column / np.linalg.norm(column) for column in B.T if column.any()]
    for vector in waiting:
        rest = vector - basis @ (basis.T @ vector)
        rest -= basis @ (basis.T @ rest)
        if (length := np.linalg.norm(rest)) > floor:
            basis = np.column_stack([basis, rest / length])
            waiting.append(A @ basis[:, -1] / (size or 1.0))
    return basis
