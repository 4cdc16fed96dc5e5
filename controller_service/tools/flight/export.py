"""Writes a recording as CSV, npz or .mat. A file appears whole or not at all."""

import csv
import io
import json
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import scipy.io
from numpy.typing import NDArray

from controller_service.errors import InputError
from controller_service.service.monitoring.logs import printable
from controller_service.tools.description import config_as_given
from controller_service.tools.flight.recording import Recording
from controller_service.tools.progress import progress

VERSION = 1
_ARRAYS = ("t", "time", "x", "u", "u_applied", "w", "cost", "status", "latency_us", "policy_t", "policy")
_MAT_VARIABLE_BYTES = 2**31 - 2**10
_CSV_BATCH = 4096


def export(recording: Recording, path: Path) -> list[Path]:
    """Write in the format that the name ends in, and return the files written."""
    return WRITERS[path.suffix.lower()](recording, path)


def _write_csv(recording: Recording, path: Path) -> list[Path]:
    states, inputs = recording.state_names, recording.input_names
    singles = ("t", "time", "status", "latency_us", "cost")
    signals = {"x": states, "u": inputs, "u_applied": inputs, "w": states}
    signals |= {} if recording.reference is None else {"reference": states}
    heading = [
        *singles,
        *(_column(signal, i, name) for signal, names in signals.items() for i, name in enumerate(names)),
    ]
    _write_table(path, heading, [getattr(recording, name) for name in (*singles, *signals)])
    if not recording.policy.size:
        return [path]
    policy_path = path.with_suffix(f".policy{path.suffix}")
    heading = ["t", *(f"M_{row + 1}_{column + 1}" for row, column in np.ndindex(recording.policy.shape[1:]))]
    _write_table(policy_path, heading, [recording.policy_t, recording.policy])
    return [path, policy_path]


def _column(signal: str, index: int, name: str) -> str:
    """Our prefix keeps a name from being a formula, and a semicolon would start a new cell in some locales."""
    if name in (f"x{index + 1}", f"y{index + 1}", f"u{index + 1}"):
        return f"{signal}_{index + 1}"
    return f"{signal}_{printable(name).replace(';', '_')}"


def _write_table(path: Path, heading: list[str], blocks: Sequence[NDArray[Any]]) -> None:
    rows = len(blocks[0])
    encoding = "ascii" if "".join(heading).isascii() else "utf-8-sig"  # without the mark, Excel guesses a code page
    with (
        _replacing(path) as file,
        io.TextIOWrapper(file, encoding, newline="") as text,
        progress(f"writing {printable(path.name)}", rows) as show,
    ):
        writer = csv.writer(text, lineterminator="\n")
        writer.writerow(heading)
        for start in range(0, rows, _CSV_BATCH):
            batch = [block[start : start + _CSV_BATCH] for block in blocks]
            columns = [column for part in batch for column in part.reshape(len(part), -1).T.tolist()]
            writer.writerows(zip(*columns, strict=True))
            show(start)


def _write_npz(recording: Recording, path: Path) -> list[Path]:
    with _replacing(path) as file:
        np.savez(file, **_variables(recording))
    return [path]


def _write_mat(recording: Recording, path: Path) -> list[Path]:
    variables = _variables(recording)
    for name in _ARRAYS:
        if variables[name].nbytes > _MAT_VARIABLE_BYTES:
            raise InputError(f"{name} is over the 2 GB that a .mat variable holds; use --first and --last, or .npz")
    for name in ("t", "policy_t"):  # MATLAB rounds whatever is multiplied by an integer
        variables[name] = variables[name].astype(np.float64)
    for name in ("state_names", "input_names"):
        variables[name] = variables[name].astype(object)  # a cell array
    with _replacing(path) as file:
        scipy.io.savemat(file, variables, oned_as="column")  # type: ignore[arg-type]  # it takes open files too
    return [path]


def _variables(recording: Recording) -> dict[str, Any]:
    design = recording.model
    arrays = _ARRAYS if recording.reference is None else (*_ARRAYS, "reference")
    variables = {name: getattr(recording, name) for name in arrays}
    if not design.config.plant.is_unknown:
        variables |= {"A": design.A, "B": design.B, "K": design.K}
    if design.config.plant.n_outputs and not design.config.plant.is_unknown:
        variables |= dict(zip("CD", design.config.plant.sensors(), strict=True))
    return variables | {
        "version": VERSION,
        "loop": recording.name,
        "state_names": np.array(recording.state_names),
        "input_names": np.array(recording.input_names),
        "config": json.dumps(config_as_given(recording.opened)),
    }


@contextmanager
def _replacing(path: Path) -> Iterator[BinaryIO]:
    unfinished = path.with_name(f".export-{os.getpid()}.partial")
    try:
        with unfinished.open("wb") as file:
            yield file
        unfinished.replace(path)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None
    finally:
        unfinished.unlink(missing_ok=True)


WRITERS = {".csv": _write_csv, ".npz": _write_npz, ".mat": _write_mat}
