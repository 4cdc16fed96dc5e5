"""An FMU's variables as named numbers."""

import math
import re
from dataclasses import dataclass
from itertools import product
from typing import Any

from controller_service.errors import InputError
from controller_service.files.source import quoted

_REAL_TYPES = ("Real", "Float64", "Float32")
OTHER_TYPES = ("String", "Binary", "Clock")
_MOST_ELEMENTS = 100_000  # of an array; a larger one is no signal of a loop, and is left out
_UNBOUNDED = 1e30  # exporters write the largest float, or Modelica's 1e60, for no bound


@dataclass(frozen=True)
class Signal:
    """One number of the FMU: a scalar variable, or an element of an FMI 3 array."""

    name: str
    variable: Any  # FMPy's description of it
    index: int
    size: int

    @property
    def is_real(self) -> bool:
        return self.variable.type in _REAL_TYPES

    @property
    def is_structural(self) -> bool:
        return bool(self.variable.causality == "structuralParameter")

    @property
    def takes_start(self) -> bool:
        """Whether a value set before initialisation is the one that it starts with."""
        return bool(self.variable.initial == "exact" and self.variable.variability != "constant")

    @property
    def range(self) -> tuple[float, float]:
        least, most = self.attribute("min", -math.inf), self.attribute("max", math.inf)
        return least if least > -_UNBOUNDED else -math.inf, most if most < _UNBOUNDED else math.inf

    @property
    def range_text(self) -> str:
        least, most = self.range
        if math.isinf(least):
            return "" if math.isinf(most) else f"at most {most:g}"
        return f"at least {least:g}" if math.isinf(most) else f"from {least:g} to {most:g}"

    def attribute(self, name: str, default: float) -> float:
        """Its min, max or nominal, which its declared type may give."""
        text = getattr(self.variable, name) or getattr(self.variable.declaredType, name, None)
        try:
            return default if text is None else float(text)
        except ValueError:
            raise InputError(f"the FMU gives no number as the {name} of {self.name}; export it again") from None

    def start_values(self) -> list[float] | None:
        """Of its whole variable, or None if they were written for an array of another size."""
        start = [_number(word) for word in (self.variable.start or "0").split()]
        if len(start) == self.size:
            return start
        return start[:1] * self.size if len(set(start)) == 1 else None

    def parse(self, word: str) -> float:
        """A value for it, from --set."""
        try:
            value = _number(word)
        except ValueError:
            value = math.nan
        if not math.isfinite(value) or not (self.is_real or _is_of_type(value, self.variable.type)):
            raise InputError(f"--set {self.name}: {quoted(word)} is not a value of the type {self.variable.type}")
        if not self.range[0] <= value <= self.range[1]:
            raise InputError(f"--set {self.name}: the FMU declares that it is {self.range_text}, and {value:g} is not")
        return value


def elements(variable: Any, shape: tuple[int, ...]) -> list[Signal]:
    size = math.prod(shape)
    if variable.type in OTHER_TYPES or not 0 < size <= _MOST_ELEMENTS:
        return []
    if not shape:
        return [Signal(variable.name, variable, 0, 1)]
    places = product(*(map(str, range(1, length + 1)) for length in shape))
    return [Signal(f"{variable.name}[{','.join(place)}]", variable, i, size) for i, place in enumerate(places)]


def _number(word: str) -> float:
    """A number or a truth value, as FMI writes them."""
    return float({"true": "1", "false": "0"}.get(word.strip().lower(), word))


def _is_of_type(value: float, kind: str) -> bool:
    """ctypes would wrap a whole number that is out of range, with no complaint."""
    if kind == "Boolean":
        return value in (0, 1)
    bits = int(re.sub(r"\D", "", kind) or 32)
    least = 0 if kind.startswith("UInt") else -(2 ** (bits - 1))
    return value.is_integer() and least <= value < least + 2**bits
