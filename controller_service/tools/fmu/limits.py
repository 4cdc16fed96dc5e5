"""Keep an FMU's inputs within the min and max that it declares, outside which the standard promises nothing."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from controller_service.control.design import Design
from controller_service.errors import InputError
from controller_service.files.source import listed
from controller_service.tools.fmu.signals import Signal
from controller_service.tools.runner import Array


def declared_limits(inputs: Sequence[Signal], loop: Design, warn: Callable[[str], None]) -> dict[str, Any]:
    """The plant's keys that narrow the loop's limits to the FMU's, if they are not within them already."""
    u_min, u_max, (least, most) = loop.u_min, loop.u_max, _ranges(inputs)
    low, high = np.maximum(u_min, least), np.minimum(u_max, most)
    if (empty := low >= high).any():
        cause = f"the FMU takes only {ranges(inputs, empty)}, which leaves the loop no room"
        raise InputError(f"{cause}; check plant.u_min and plant.u_max, or leave that input out of --inputs")
    wider = (np.isfinite(u_min) & (u_min < least)) | (np.isfinite(u_max) & (u_max > most))
    if wider.any():
        warn(f"the config's limits go beyond the FMU's, so they were narrowed to keep {ranges(inputs, wider)}")
    narrowed = {"u_min": (low, u_min), "u_max": (high, u_max)}
    return {
        key: [None if np.isinf(limit) else limit for limit in new.tolist()]
        for key, (new, old) in narrowed.items()
        if (new != old).any()
    }


def check_disturbances(inputs: Sequence[Signal], values: Array, warn: Callable[[str], None]) -> None:
    least, most = _ranges(inputs)
    if (outside := (values < least) | (values > most)).any():
        count = outside.any(axis=1).sum()
        warn(f"{count} row(s) of --disturbance are clipped, since the FMU takes {ranges(inputs, outside.any(axis=0))}")


def within_limits(inputs: Sequence[Signal]) -> Callable[[Array], Array]:
    least, most = _ranges(inputs)
    return lambda u: np.clip(u, least, most)


def ranges(inputs: Sequence[Signal], chosen: Any = True) -> str:
    """In words, for those that have one."""
    picks = zip(inputs, np.broadcast_to(chosen, len(inputs)), strict=True)
    texts = [f"{signal.name} {signal.range_text}" for signal, picked in picks if picked and signal.range_text]
    return listed(texts) if texts else ""


def _ranges(inputs: Sequence[Signal]) -> tuple[Array, Array]:
    least, most = np.array([signal.range for signal in inputs]).reshape(-1, 2).T
    return least, most
