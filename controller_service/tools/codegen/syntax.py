"""Numbers, tables and users' text, as C."""

import re
import textwrap
from collections.abc import Mapping
from dataclasses import dataclass
from importlib.resources import files
from string import Template

import numpy as np

from controller_service.compiled.arrays import Array
from controller_service.compiled.linalg import NEGLIGIBLE
from controller_service.control.validation import LARGEST
from controller_service.errors import InputError

MARK = "Written by controller-service generate."


@dataclass(frozen=True)
class Precision:
    name: str
    dtype: str
    suffix: str
    largest: float  # a signal beyond it has overflowed
    negligible: float
    tolerance: float  # of the self-test, as a share of an input's swing

    @property
    def epsilon(self) -> float:
        return float(np.finfo(self.dtype).eps)

    def rounded(self, values: Array) -> Array:
        return np.asarray(values, self.dtype).astype(float)

    def inward(self, limits: Array, side: int) -> Array:
        """Upper limits (`side` 1) or lower ones (-1), finite, and rounded so that they allow no more than was given."""
        limits = np.clip(limits, -self.largest, self.largest)
        nearest = limits.astype(self.dtype)
        within = np.nextafter(nearest, np.array(-side * np.inf, self.dtype))
        return np.where(side * (nearest - limits) > 0, within, nearest).astype(float)

    def literal(self, value: float) -> str:
        if not abs(value) <= float(np.finfo(self.dtype).max):
            mend = "rescale the plant's units" + ", or use --precision double" * (self.name == "float")
            raise InputError(f"the law holds the number {value:g}, which a {self.name} cannot; {mend}")
        if abs(value) < float(np.finfo(self.dtype).tiny):
            return "0"
        return str(np.dtype(self.dtype).type(value)) + self.suffix


PRECISIONS = {
    "double": Precision("double", "float64", "", LARGEST, NEGLIGIBLE, 1e-6),
    "float": Precision("float", "float32", "f", 1e18, 1e-30, 5e-3),
}


def in_comment(text: str) -> str:
    """Quoted, on one line, and with nothing that opens or closes a comment or makes a trigraph."""
    visible = "".join(each if each.isprintable() else " " for each in text)
    return '"' + re.sub(r"(?<=\*)(?=/)|(?<=/)(?=\*)|(?<=\?)(?=\?)", " ", visible) + '"'


def defines(constants: Mapping[str, int | float], precision: Precision) -> str:
    spelled = {
        name: precision.literal(value) if isinstance(value, float) else str(int(value))
        for name, value in constants.items()
    }
    return "\n".join(f"#define {name} {value}" for name, value in spelled.items())


def source(name: str, constants: Mapping[str, int | float], tables: Mapping[str, Array], precision: Precision) -> str:
    """The template of a C file, with its constants and its vectors and matrices."""
    widest = max(table.shape[1] for table in tables.values() if table.ndim == 2)
    index = "short" if widest < 2**15 else "int"
    written = [
        _vector(key, table, precision) if table.ndim == 1 else _matrix(key, table, precision, index)
        for key, table in tables.items()
    ]
    parts = {"constants": defines(constants, precision), "matrix": filled("matrix.c", index=index)}
    return filled(name, real=precision.name, tables="\n".join(written), **parts)


def filled(name: str, **values: object) -> str:
    template = files(__package__).joinpath(f"{name}.in").read_text(encoding="utf-8")
    return Template(template).substitute(values, mark=MARK)


def _array(declaration: str, entries: list[str]) -> str:
    body = ", ".join(entries) or "0"  # C has no empty arrays
    if len(line := f"static const {declaration}[] = {{{body}}};") <= 120:
        return line
    lines = textwrap.fill(body, 120, initial_indent="    ", subsequent_indent="    ", break_on_hyphens=False)
    return f"static const {declaration}[] = {{\n{lines}\n}};"


def _vector(name: str, values: Array, precision: Precision) -> str:
    return _array(f"real {name}", [precision.literal(value) for value in values.tolist()])


def _matrix(name: str, matrix: Array, precision: Precision, index: str) -> str:
    if not matrix.any():
        return f"static const matrix {name} = {{0, 0, 0}};"
    spans = [(used[0], used[-1] + 1) if len(used) else (0, 0) for used in map(np.flatnonzero, matrix)]
    values = np.concatenate([row[first:end] for row, (first, end) in zip(matrix, spans, strict=True)])
    return "\n".join(
        [
            _array(f"{index} {name}_SPANS", [str(column) for span in spans for column in span]),
            _vector(f"{name}_VALUES", values, precision),
            f"static const matrix {name} = {{{len(spans)}, {name}_SPANS, {name}_VALUES}};",
        ]
    )
