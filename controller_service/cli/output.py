"""What commands print. Results go to standard output and all else to standard error, with users' text kept inert."""

import json
import math
import sys
from collections.abc import Iterable, Sequence
from typing import Any

from controller_service.service.monitoring.logs import printable


def complain(message: str) -> None:
    _tell("error", message)


def warn(message: str) -> None:
    _tell("warning", message)


def note(message: str) -> None:
    _tell("note", message)


def print_json(result: Any) -> None:
    """Print strict JSON, which has null where a number is not finite."""
    print(json.dumps(_finite(result), allow_nan=False))


def print_table(rows: Iterable[Sequence[object]]) -> None:
    """Print rows of equal length in aligned columns."""
    cells = [[printable(str(cell)) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        print("  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip())


def _tell(label: str, message: str) -> None:
    print(f"{label}: " + "\n".join(map(printable, message.split("\n"))), file=sys.stderr)


def _finite(value: Any) -> Any:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
