"""Read python-control's and SciPy's linear systems by their attributes, so that neither need be installed."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from controller_client.errors import ServiceError

Array = NDArray[np.float64]
Ratio = tuple[Array, Array]

# Of a matrix's size: a new direction that is smaller is rounding error. Fast sampling magnifies a coefficient's.
_FINEST, _COARSEST, _ROUNDING = 1e-10, 1e-5, 1e-14
_AGREEMENT = 1e-4  # of the largest gain at a frequency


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

    Sampled poles gather at 1, so a discrete system is worked out about that centre. Its dead times are kept apart, in
    a line of past values of each input, since poles at 0 would not survive the move.
    """
    p, m = len(ratios), len(ratios[0])
    dens = [[np.trim_zeros(den, "b") if centre else den for _, den in row] for row in ratios]
    delays = np.array([[len(ratios[i][j][1]) - len(dens[i][j]) for j in range(m)] for i in range(p)])
    at = int(delays.max(axis=0).sum())
    size, floor = at + sum(len(den) - 1 for row in dens for den in row), _FINEST
    whole, lines = np.zeros((size + p, size + m)), np.split(np.arange(at), delays.max(axis=0).cumsum()[:-1])
    taps = [[size + j, *line] for j, line in enumerate(lines)]  # the column of each input, and of its past values
    for tap in taps:
        whole[tap[1:], tap[:-1]], whole[tap[1:], tap[1:]] = 1.0, -centre
    for i, j in np.ndindex(p, m):
        n, lead = len(dens[i][j]) - 1, dens[i][j][0]
        den, own, powers = _about(dens[i][j], centre, n) / lead, slice(at, at + n), np.arange(1, n + 1)
        speed = (abs(den[1:]) ** (1 / powers)).max(initial=0) or 1.0  # which gives the states similar sizes
        scales = speed ** (powers - 1)
        if n:
            floor = max(floor, centre * _ROUNDING / max(speed**n, _ROUNDING / _COARSEST))
            whole[own, own] = speed * np.eye(n, k=1)
            whole[own, at], whole[size + i, at] = -den[1:] / scales, 1.0
        for delay, part in _parts(ratios[i][j][0], n, int(delays[i, j])):
            num = _about(part, centre, n) / lead
            whole[own, taps[j][delay]] += (num[1:] - num[0] * den[1:]) / scales
            whole[size + i, taps[j][delay]] += num[0]
        if n and (gain := abs(whole[own, taps[j]]).max() / speed):  # the outputs' units must not pass for rounding
            whole[own, taps[j]] /= gain
            whole[size + i, at] = gain
        at += n
    A, B, C = _reduced(whole[:size, :size], whole[:size, size:], whole[size:, :size], floor)
    return A + centre * np.eye(len(A)), B, C, whole[size:, size:]


def _reduced(A: Array, B: Array, C: Array, floor: float) -> tuple[Array, Array, Array]:
    """What is rounding is a judgement, so a smaller form is taken only if it has the same response."""
    speeds = abs(np.linalg.eigvals(A)) if len(A) else np.zeros(0)
    speeds = speeds[speeds > 1e-6 * speeds.max(initial=0)]
    points = np.exp(1.2j) * (np.geomspace(speeds.min(), speeds.max(), 5) if speeds.size else np.ones(1))

    def response(A: Array, B: Array, C: Array) -> Any:
        return np.array([C @ np.linalg.solve(s * np.eye(len(A)) - A, B) for s in points])

    due = response(A, B, C)
    for least in (floor, np.sqrt(floor * _FINEST), _FINEST):
        a, b, c = A, B, C
        for _ in range(2):  # the part that the inputs reach, and by duality the part that the outputs see
            basis = _reached(a, b, least)
            a, b, c = (basis.T @ a @ basis).T, (c @ basis).T, (basis.T @ b).T
        if (abs(response(a, b, c) - due) <= _AGREEMENT * abs(due).max(axis=(1, 2), keepdims=True)).all():
            return a, b, c
    return A, B, C


def _parts(num: Array, degree: int, delay: int) -> Iterator[tuple[int, Array]]:
    """num / z^delay, as a sum of polynomials of at most that degree, each over its own power of z."""
    rising = np.trim_zeros(np.asarray(num, np.float64), "f")[::-1]
    for power in range(0, len(rising), degree + 1):
        yield max(delay - power, 0), np.pad(rising[power : power + degree + 1][::-1], (0, max(power - delay, 0)))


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
