"""Find the recording among the variables of a NumPy or MATLAB file."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from controller_service.files.source import decoding, listed, mistake
from controller_service.files.timestamps import is_time_name
from controller_service.files.variables import (
    Numbers,
    Unreadable,
    Variables,
    contents,
    dimensions,
    find,
    loaded,
    numbers,
)

_WORTH_A_LOOK = 10_000_000  # entries


@dataclass(frozen=True)
class ArrayTable:
    path: Path
    names: list[str]  # "" where a column has none
    values: NDArray[np.float64]

    def used(self) -> list[int]:
        return list(range(len(self.names)))

    def numbers(self, chosen: Sequence[int], notes: list[str]) -> NDArray[np.float64]:
        """With NaN for each hole."""
        values = self.values[:, list(chosen)]
        values[np.isinf(values)] = np.nan
        return values


def find_signals(
    path: Path, variables: Variables, variable: str | None, columns: Sequence[str] | None, notes: list[str]
) -> ArrayTable:
    prefix = ""
    if variable is not None:
        prefix = variable.lower() + "."
        fields = {name: value for name, value in variables.items() if name.lower().startswith(prefix)}
        if not fields or find(path, variables, variable):
            return _from_matrix(path, variables, variable, notes)
        variables = fields
    # Scalars are settings, such as a sample time.
    arrays = {name: value for name, value in variables.items() if isinstance(value, Numbers) and value.size > 1}
    vectors = {name: value for name, value in arrays.items() if value.size == max(value.shape)}
    if columns and all(find(path, dict(vectors), prefix + word.strip()) for word in columns):
        keys = [str(find(path, dict(vectors), prefix + word.strip())) for word in columns]
        return _from_vectors(path, {key[len(prefix) :]: vectors[key] for key in keys})
    signals = [name for name in arrays if not (name in vectors and is_time_name(name.rpartition(".")[2]))]
    if len(signals) > 1:  # a large array shows only when it is read that it is complex, as a spectrum is
        signals = list(islice((name for name in signals if _is_real(path, name, arrays[name])), 2)) or signals
    unreadable = [name for name, value in variables.items() if isinstance(value, Unreadable)]
    # A record array's fields have an order, as columns do; separate variables have none.
    if len(vectors) == len(variables) > 1 and path.suffix.lower() == ".npy":
        return _from_vectors(path, vectors)
    candidates = signals or unreadable or list(arrays) or list(variables)
    if len(candidates) != 1:
        mend = "choose an array with --variable NAME, or vectors with --columns a,b"
        raise mistake(path, f"holds {contents(variables)}; {mend if candidates else 'save the recording in it'}")
    if len(variables) > 1:
        notes.append(
            f"read {candidates[0]}, and left out {listed(name for name in variables if name != candidates[0])}"
        )
    return _from_matrix(path, variables, candidates[0], notes)


def _is_real(path: Path, name: str, array: Numbers) -> bool:
    with decoding(path, f"{name} is damaged", "save the file again"):
        return array.size > _WORTH_A_LOOK or not isinstance(array.load(), Unreadable)


def _from_vectors(path: Path, vectors: dict[str, Numbers]) -> ArrayTable:
    if len({vector.size for vector in vectors.values()}) > 1:
        raise mistake(path, f"the lengths of {contents(dict(vectors))} differ; choose vectors of one length")
    return ArrayTable(path, list(vectors), np.column_stack([loaded(path, *each).ravel() for each in vectors.items()]))


def _from_matrix(path: Path, variables: Variables, name: str, notes: list[str]) -> ArrayTable:
    values = loaded(path, name, numbers(path, variables, name))
    if values.ndim < 2:
        values = values.reshape(-1, 1)
    elif len(values) == 1 < values.size and path.suffix.lower() == ".mat":
        # MATLAB has no flat arrays, and a row is its usual vector.
        notes.append(f"{name} is a row, and was read as {values.size} samples of one signal")
        values = values.T
    elif values.shape[1] > len(values):
        size = dimensions(values.shape)
        notes.append(f"{name} is {size}, and each row was read as a sample; transpose it if rows are signals")
    return ArrayTable(path, [""] * values.shape[1], values)
