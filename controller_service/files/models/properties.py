"""What a MATLAB model holds, from the private properties that it is saved with.

Each error is the rest of a sentence that begins with the object's name.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from controller_service.control.plant_config import MAX_STATES
from controller_service.control.systems import System
from controller_service.errors import InputError
from controller_service.files.matlab.objects import shape_stood_for
from controller_service.files.sizes import too_large
from controller_service.files.source import listed
from controller_service.files.variables import Array, dimensions, export_advice, matlab_object

_KNOWN = {
    *("Version_", "IOSize_", "TimeUnit_", "SamplingGrid_", "Data_", "Delay", "Ts", "Scaled"),
    *("Variable_", "DisplayFormat_"),  # only for display: a filter in z^-1 is stored padded, as a ratio in z
    *("a", "b", "c", "d", "e", "num", "den", "z", "p", "k"),
    *("Kp", "Ki", "Kd", "Tf", "Ti", "Td", "N", "IFormula", "DFormula"),
}
# A PID's integrator is Ts (a z + b) / (z - 1), by forward Euler, backward Euler or trapezoids.
_FORMULAS = {"F": (0.0, 1.0), "B": (1.0, 0.0), "T": (0.5, 0.5)}
_LONG_DELAY = 4  # steps
_SINGULAR = 1e12  # the condition number of an E that is taken to have no inverse
_IMPROPER = "has more zeros than poles, so it needs the future; give each derivative a filter"


class Ratio(NamedTuple):
    """Highest power first, with no leading zeros."""

    num: Array
    den: Array

    @property
    def degrees(self) -> tuple[int, int]:
        return len(self.num) - 1 if self.num.any() else -1, len(self.den) - 1

    def proper(self) -> "Ratio":
        if len(self.num) > len(self.den):
            raise InputError(_IMPROPER)
        return self


class Roots(NamedTuple):
    zeros: NDArray[np.complex128]
    poles: NDArray[np.complex128]
    gain: float

    @property
    def degrees(self) -> tuple[int, int]:
        return len(self.zeros) if self.gain else -1, len(self.poles)

    def proper(self) -> "Roots":
        if len(self.zeros) > len(self.poles):
            raise InputError(_IMPROPER)
        return self

    def about(self, centre: float) -> Ratio:
        """As polynomials in s - centre."""
        num, den = (np.atleast_1d(np.poly(roots - centre)).real for roots in (self.zeros, self.poles))
        return Ratio(self.gain * num, den)


Entries = list[list[Ratio | Roots]]  # by output and input


class Lti(NamedTuple):
    """Delays are in seconds if Ts is 0, and in steps otherwise."""

    form: System | Entries
    Ts: float
    input_delays: Array
    output_delays: Array
    entry_delays: Array
    gains: dict[str, float] | None = None  # of a PID, in parallel form

    @property
    def time(self) -> str:
        return "discrete" if self.Ts else "continuous"

    @property
    def delays(self) -> Array:
        """From each input to each output."""
        return self.output_delays[:, None] + self.entry_delays + self.input_delays

    @property
    def is_gain(self) -> bool:
        if isinstance(self.form, System):
            return not len(self.form.A)
        return all(max(entry.degrees) == 0 for row in self.form for entry in row)

    @property
    def is_direct(self) -> bool:
        if isinstance(self.form, System):
            return bool(self.form.D.any())
        return any(entry.degrees[0] == entry.degrees[1] for row in self.form for entry in row)


def read_properties(name: str, matlab_class: str, properties: Any, remarks: list[str]) -> Lti:
    try:
        data = properties["Data_"]
        if isinstance(data, int):
            raise InputError(f"is an array of {data} models; save one by itself, as in one = {name}(:, :, 1)")
        for key, value in data.items():
            _refuse_oversized(key, value)
        _refuse_the_rest(name, properties | data, remarks)
        Ts, gains = _real(data["Ts"]).item(), None
        if Ts < 0 and Ts != -1:
            raise ValueError
        delay = data.get("Delay") or {}
        if np.size(delay.get("Internal", [])):
            mend = f"absorbDelay({name})" if Ts else f"absorbDelay(c2d({name}, Ts)) or pade({name}, 3)"
            raise InputError(f"has an InternalDelay; turn it into states in MATLAB with {mend}")
        form: System | Entries
        if matlab_class == "ss":
            form = _state_space(name, data, remarks)
        elif matlab_class in ("tf", "zpk"):
            form = _ratios(data) if matlab_class == "tf" else _roots(data)
        else:
            gains = _gains(data)
            form = [[_pid_ratio(gains, Ts, data)]]
        p, m = form.D.shape if isinstance(form, System) else (len(form), len(form[0]))
        shapes = {"Input": (m,), "Output": (p,), "IO": (p, m)}
        delays = [_real(delay.get(key, np.zeros(shape))).reshape(shape) for key, shape in shapes.items()]
        if min(each.min() for each in delays) < 0 or (Ts and any((each % 1).any() for each in delays)):
            raise ValueError
        if Ts and not isinstance(form, System) and p * m > 1:
            delays[2] += _take_out_delays(form)
        return Lti(form, Ts, delays[0], delays[1], delays[2], gains)
    except InputError:
        raise
    except (AttributeError, LookupError, TypeError, ValueError):
        advice = export_advice(name, matlab_object(matlab_class))
        raise InputError(f"is empty, damaged, or saved in a layout that is not known; {advice}") from None


def _refuse_oversized(key: str, value: Any) -> None:
    shape = value.shape if isinstance(value, np.ndarray) else shape_stood_for(value)
    if shape and max(shape) > MAX_STATES:
        raise InputError(too_large(f"has {dimensions(shape)} entries in {key.upper() if len(key) == 1 else key}"))
    for item in value if isinstance(value, list) else ():
        _refuse_oversized(key, item)


def _holds_something(value: Any) -> bool:
    if isinstance(value, dict | list):
        return any(map(_holds_something, value.values() if isinstance(value, dict) else value))
    return bool(value.any() if isinstance(value, np.ndarray) else value)


def _refuse_the_rest(name: str, properties: dict[str, Any], remarks: list[str]) -> None:
    unit = properties.get("TimeUnit_")
    if _holds_something(unit) and unit != "seconds":
        words = repr(unit) if isinstance(unit, str) else "another unit than seconds"
        raise InputError(f"counts time in {words}; convert it in MATLAB with chgTimeUnit({name}, 'seconds')")
    others = [key for key, value in properties.items() if key not in _KNOWN and _holds_something(value)]
    if any("offset" in key.lower() for key in others):
        mend = f"clear them with {name}.Offsets = [], and give the operating point as x_op, u_op and y_op"
        raise InputError(f"has Offsets; {mend}")
    if others:
        remarks.append(f"has properties that are not known, and were left out: {listed(others)}")


def _finite(value: Any) -> NDArray[Any]:
    if not isinstance(value, np.ndarray):
        raise TypeError
    if not np.isfinite(value).all():
        raise InputError("holds NaN or Inf; save it again with every value")
    return value


def _real(value: Any) -> Array:
    if _finite(value).imag.any():
        raise InputError("has complex coefficients; give a real model")
    return np.array(value.real, np.float64)


def _state_space(name: str, data: dict[str, Any], remarks: list[str]) -> System:
    A, B, C, D, E = (_real(data[key]) for key in "abcde")
    n, (p, m) = len(A), D.shape
    if n and (A.shape, B.shape, C.shape) != ((n, n), (n, m), (p, n)):
        raise ValueError
    if not n:
        return System.static(D)
    if E.size and not np.array_equal(E, np.eye(n)):
        # Units can make E's entries differ by many orders, which is no sign that it is singular.
        even = E / np.maximum(abs(E).max(axis=1, keepdims=True), 1e-300)
        if not np.linalg.cond(even / np.maximum(abs(even).max(axis=0), 1e-300)) < _SINGULAR:
            mend = f"remove its algebraic equations in MATLAB with ss({name}, 'explicit')"
            raise InputError(f"is a descriptor model with a singular E; {mend}")
        A, B = np.hsplit(np.linalg.solve(E, np.hstack([A, B])).astype(np.float64), [n])
        remarks.append("is a descriptor model, so A and B were divided by E; the states keep their meaning")
    return System(A, B, C, D)


def _ratio(num: Array, den: Array) -> Ratio:
    if not den.any():
        raise ValueError
    if not num.any():
        return Ratio(np.zeros(1), np.ones(1))
    return Ratio(np.trim_zeros(num.ravel(), "f"), np.trim_zeros(den.ravel(), "f"))


def _ratios(data: dict[str, Any]) -> Entries:
    rows = zip(data["num"], data["den"], strict=True)
    return [[_ratio(_real(num), _real(den)) for num, den in zip(*row, strict=True)] for row in rows]


def _roots(data: dict[str, Any]) -> Entries:
    def paired(value: Any) -> NDArray[np.complex128]:
        roots = _finite(value).astype(np.complex128).ravel()
        roots = np.where(abs(roots.imag) > 1e-12 * abs(roots), roots, roots.real)
        upper, lower = roots[roots.imag > 0], roots[roots.imag < 0].conj()
        if len(upper) != len(lower) or any(abs(lower - root).min() > 1e-6 * abs(root) for root in upper):
            raise InputError("has a complex root without its conjugate; give a real model")
        return roots

    nothing = Roots(np.zeros(0, np.complex128), np.zeros(0, np.complex128), 0.0)
    rows = zip(data["z"], data["p"], _real(data["k"]), strict=True)
    return [
        [Roots(paired(z), paired(p), float(k)) if k else nothing for z, p, k in zip(*row, strict=True)] for row in rows
    ]


def _take_out_delays(entries: Entries) -> Array:
    """Remove each long run of poles at z = 0, which a minimal form cannot resolve, and return them as delays."""
    steps = np.zeros((len(entries), len(entries[0])))
    for i, j in np.ndindex(steps.shape):
        entry = entries[i][j]
        zeros, poles = entry.degrees
        moving = len(np.trim_zeros(entry.den, "b")) - 1 if isinstance(entry, Ratio) else np.count_nonzero(entry.poles)
        if (count := poles - max(moving, zeros)) >= _LONG_DELAY:
            steps[i, j] = count
            if isinstance(entry, Ratio):
                entries[i][j] = entry._replace(den=entry.den[:-count])
            else:
                entries[i][j] = entry._replace(poles=entry.poles[np.argsort(abs(entry.poles))[count:]])
    return steps


def _gains(data: dict[str, Any]) -> dict[str, float]:
    if "Ti" not in data:
        return {key.lower(): _real(data[key]).item() for key in ("Kp", "Ki", "Kd", "Tf")}
    kp, Ti, Td, N = (float(data[key].item()) for key in ("Kp", "Ti", "Td", "N"))  # Ti and N may be infinite
    if not (Ti > 0 and N > 0 and math.isfinite(kp * Td)):
        raise ValueError
    return {"kp": kp, "ki": kp / Ti, "kd": kp * Td, "tf": Td / N}


def _pid_ratio(gains: dict[str, float], Ts: float, data: dict[str, Any]) -> Ratio:
    """Kp + Ki I + Kd / (Tf + J), where the integrators I and J are 1/s, or follow IFormula and DFormula."""

    def integrator(key: str) -> Ratio:
        if not Ts:
            return Ratio(np.array([0.0, 1.0]), np.array([1.0, 0.0]))
        return Ratio(abs(Ts) * np.array(_FORMULAS[data[key][0].upper()]), np.array([1.0, -1.0]))

    integral, lag = integrator("IFormula"), integrator("DFormula")
    terms = [(gains["ki"] * integral.num, integral.den), (gains["kd"] * lag.den, gains["tf"] * lag.den + lag.num)]
    num, den = np.array([gains["kp"]]), np.ones(1)
    for top, bottom in terms:
        if top.any():
            num, den = np.convolve(num, bottom) + np.convolve(top, den), np.convolve(den, bottom)
    return _ratio(num, den)
