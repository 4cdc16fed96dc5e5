"""The properties of MATLAB's linear models, as plain data. `models` runs in the `worker`.

mat-io only decodes bytes: it calls no constructor or `loadobj`, and a function handle stays a struct of text.
"""

import math
import re
from pathlib import Path
from typing import Any

import numpy as np

from controller_service.files.variables import Shape

MOST_BYTES = 200_000_000  # of a file's objects, without their oversized arrays
# Any model that we can control fits, with room for the channels of its delays.
_LONGEST_SIDE, _MOST_ENTRIES = 1200, 1200**2
_HUGE = 2000**2  # entries
_STAND_IN = "oversized array of "
_IRRELEVANT = re.compile(r"UserData|Notes_?|Name_?|(Input|Output|State)(Name|Unit|Group|Path)_?")
_DEEPEST = 6


class HugeModel(Exception):
    """The file's only object has a matrix of this shape, which can only be its A, so the rest need not be read."""

    @staticmethod
    def check(shape: Shape) -> None:
        if shape == shape[::-1] and math.prod(shape) > _HUGE:
            raise HugeModel(shape)

    def models(self) -> list[Any]:
        return [{"Data_": {"a": stand_in(self.args[0])}}]


def is_oversized(shape: Shape) -> bool:
    return max(shape, default=0) > _LONGEST_SIDE or math.prod(shape) > _MOST_ENTRIES


def stand_in(shape: Shape) -> str:
    return _STAND_IN + " ".join(map(str, shape))


def shape_stood_for(value: Any) -> Shape | None:
    if isinstance(value, str) and value.startswith(_STAND_IN):
        return tuple(map(int, value.removeprefix(_STAND_IN).split()))
    return None


def models(path: Path | str, count: int) -> list[Any]:
    """Of the variables m0, m1 and so on."""
    from matio import load_from_mat

    found = load_from_mat(str(path), raw_data=True)
    return [_plain(found[f"m{index}"], 0) for index in range(count)]


def _plain(value: Any, depth: int) -> Any:
    """An object or a struct is a dict, and an array of them is its count. A cell array is a list of rows."""
    if isinstance(properties := getattr(value, "properties", None), dict):
        fields = properties
    elif hasattr(value, "toarray"):
        return stand_in(value.shape) if is_oversized(value.shape) else value.toarray()
    elif not isinstance(value, np.ndarray):
        return None
    elif value.dtype.kind in "biufc":
        return np.asarray(value)
    elif value.dtype.kind == "U":
        return "".join(value.ravel().tolist())
    elif value.size != 1 and (value.dtype.names or hasattr(value, "classname")):
        return value.size
    elif value.dtype.names:
        fields = {name: value[name].item() for name in value.dtype.names}
    else:
        is_table = value.ndim == 2 and depth < _DEEPEST
        return [[_plain(cell, depth + 1) for cell in row] for row in value] if is_table else None
    wanted = [name for name in fields if depth < _DEEPEST and not _IRRELEVANT.fullmatch(name)]
    return {name: _plain(fields[name], depth + 1) for name in wanted}
