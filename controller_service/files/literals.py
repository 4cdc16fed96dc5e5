"""Parse a MATLAB-style matrix such as "[1 0.25; -0.5 0.75]". Nothing is evaluated."""

import math
import re

import numpy as np
from numpy.typing import NDArray

from controller_service.errors import InputError
from controller_service.files.cells import is_number, to_float
from controller_service.files.sizes import check_shape
from controller_service.files.source import quoted


def parse_matrix(text: str, key: str = "") -> NDArray[np.float64]:
    """`key` is the config's key that it is for, which limits its size."""
    text = re.sub(r"\.\.\..*\n", " ", re.sub(r"%.*", "", text)).strip().rstrip("; ")
    if diagonal := re.fullmatch(r"diag\s*\((.*)\)", text, re.DOTALL):
        entries = _bracketed(diagonal[1].strip(), key, "the diagonal")
        if 1 not in entries.shape:
            raise InputError('diag() takes a vector; write it as "diag([1 2 3])"')
        return np.diag(entries.ravel())
    return _bracketed(text, key, "the matrix")


def _bracketed(text: str, key: str, name: str) -> NDArray[np.float64]:
    transposed = text.endswith(("]'", "].'"))
    if transposed:
        text = text.rstrip(".'")
    if re.fullmatch(r"\[\s*\[.*\]\s*\]", text, re.DOTALL):
        # Rows as Python or NumPy prints them. In MATLAB, brackets side by side would join into one row.
        if re.search(r"\] +\[", text):
            raise InputError("brackets side by side may be rows or one row; separate the rows with semicolons")
        text = re.sub(r"\]\s*[,;]?\s*\[", ";", text[1:-1].strip().replace("\n", " "))
    if text.startswith("[") != text.endswith("]"):
        raise InputError(f'{quoted(text)} is not one bracketed matrix; write it as "[1 0; 0 1]"')
    lines = [row for row in re.split(r"[;\n]", text.removeprefix("[").removesuffix("]")) if row.strip()]
    if not lines:
        raise InputError("the matrix is empty; give its entries, or remove the key")
    check_shape(key, (len(lines), len(_row(lines[0]))), name)
    rows = [_row(line) for line in lines]
    for number, row in enumerate(rows, 1):
        if len(row) != len(rows[0]):
            raise InputError(f"row {number} has {len(row)} entries but row 1 has {len(rows[0])}; make them equal")
    return np.array(rows).T if transposed else np.array(rows)


def _row(text: str) -> list[float]:
    text = text.strip().removesuffix(",").strip()
    if re.search(r"\d,\d", text) and "." not in text and re.search(r"\d\s+[-+−]?\d|,0\d", text):
        raise InputError(f"the commas in {quoted(text)} may be decimal marks or separators; use decimal points")
    return [_entry(word) for word in re.split(r"\s*,\s*|\s+", text)]


def _entry(word: str) -> float:
    if re.fullmatch(r"[-+]?inf", word, re.IGNORECASE | re.ASCII):  # a limit that is absent
        return float(word)
    if is_number(word) and math.isfinite(value := to_float(word)):
        return value
    cause = f"{quoted(word)} is not a number" if word else "an entry is missing"
    mend = 'write plain numbers, as in "[1 0.25; -0.5 0.75]", or name a file, as in "A.csv" or "plant.mat:A"'
    raise InputError(f"{cause}; {mend}")
