"""Recognise the columns that say when a sample was taken, and remark on gaps in them."""

import re
import warnings
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

from controller_service.files.cells import without_unit

_UNIT = r"(?:[ _/]+(?:in[ _])?(?:[mnuµ]?s|secs?|seconds?|min|h|utc|unix|epoch|local))?"
_TIME = re.compile(
    rf"(?i:(?:(?:elapsed|unix|epoch|sim|utc)[ _]?)?time(?:[ _]?stamp)?|date(?:[ _/]?time)?|tout|zeit|temps|tiempo"
    rf"|seconds|millis|micros|elapsed){_UNIT}"
)
# Capital T is as often a temperature.
_SHORT_TIME = re.compile(rf"(?:t|X_Value){_UNIT}")  # X_Value is LabVIEW's
_T_IN_SECONDS = re.compile(r"T ?[(\[][mµu]?s(?:ec)?[)\]]")
_COUNTERS = ("", "#", "record", "unnamed: 0", "index", "sample", "step", "row", "k", "n", "no", "no.", "nr", "nr.")


def is_time_name(name: str) -> bool:
    bare = without_unit(name)
    return bool(_TIME.fullmatch(bare) or _SHORT_TIME.fullmatch(bare) or _T_IN_SECONDS.fullmatch(name))


def may_be_clock(name: str) -> bool:
    return is_time_name(name) or name.lower() in _COUNTERS


def is_clock(name: str, values: NDArray[np.float64]) -> bool:
    """Whether a column of numbers in a table with names is time or a row count. A weak name needs the values' word."""
    steps = np.diff(values)
    if _TIME.fullmatch(without_unit(name)):
        # A clock may wrap or be reset now and then, and a file may put the newest row first.
        return bool((steps < 0).sum() <= max(1, steps.size / 10) or (steps <= 0).all())
    if is_time_name(name):
        return bool((steps >= 0).all() and (steps.size == 0 or steps.any()))
    if name.lower() == "record":
        return bool((steps > 0).all() and (values % 1 == 0).all())
    return name.lower() in _COUNTERS and values[0] in (0, 1) and bool((steps == 1).all())


def rises_evenly(values: NDArray[np.float64]) -> bool:
    steps = np.diff(values)
    return bool(steps.size > 2 and steps[0] > 0 and np.allclose(steps, steps[0], rtol=1e-3, atol=0))


def iso_seconds(stamps: Sequence[str]) -> NDArray[np.float64] | None:
    """Seconds since the first stamp. Other forms than ISO 8601 do not say which part is the day, and give None."""
    try:
        with warnings.catch_warnings(action="ignore"):
            times = np.array(stamps, dtype="datetime64[us]")
    except (ValueError, OverflowError):
        return None
    return np.asarray((times - times[np.argmin(np.isnat(times))]) / np.timedelta64(1, "s"), dtype=np.float64)


def irregularities(times: NDArray[np.float64], place: Callable[[int], str]) -> list[str]:
    """Rows are taken as equal steps in order, so say where the time stamps disagree."""
    steps = np.diff(times)
    if (steps < 0).any():
        return [f"time goes backwards at {place(int(np.argmax(steps < 0)) + 1)}; rows were kept in the file's order"]
    usual = np.median(steps) if steps.size else 0
    if usual > 0 and (uneven := np.flatnonzero(abs(steps - usual) > usual / 2)).size:
        where = place(int(uneven[0]) + 1)
        return [f"{uneven.size} time step(s) are uneven, the first at {where}; each row still counts as one step"]
    return []
