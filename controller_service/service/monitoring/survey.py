"""The statistics of a whole server, as `watch` and the Prometheus endpoint gather them."""

import time
from collections.abc import Collection
from contextlib import suppress
from typing import Any, NamedTuple

from controller_client import Connection, ServerTimeout, ServiceError

Stats = dict[str, Any]


_MARGINS_AGE_S, _MARGINS_TIME_S = 1.0, 0.25  # how old they may get, and how long one survey spends on them
_LARGEST_BYTES = 64 * 2**20  # a larger loop's take too long to keep asking for


class Survey(NamedTuple):
    server: Stats
    loops: dict[str, Stats]


def survey(connection: Connection, only: Collection[str] = ()) -> Survey:
    """Ask about one loop at a time, so that a step never waits behind more than one small request."""
    listing = connection.request({"type": "list"})
    loops = {}
    for name in sorted(listing["loops"]):
        if only and name not in only:
            continue
        try:
            loops[name] = connection.request({"type": "stats", "loop": name})
        except ServiceError as error:
            if error.code not in ("unknown_loop", "busy"):  # closed since the listing, or not ready
                raise
    return Survey(listing["server"], loops)


class Margins:
    """Adds each loop's margins to a survey. They take the server milliseconds, so it keeps them for a while."""

    def __init__(self) -> None:
        self._kept: dict[str, tuple[float, Stats | None]] = {}

    def add_to(self, found: Survey, connection: Connection) -> Survey:
        began = time.monotonic()
        self._kept = kept = {name: self._kept.get(name, (-_MARGINS_AGE_S, None)) for name in found.loops}
        for name in sorted(kept, key=lambda name: kept[name][0]):
            if began - kept[name][0] < _MARGINS_AGE_S or time.monotonic() - began > _MARGINS_TIME_S:
                break
            kept[name] = began, None
            if found.loops[name]["memory_bytes"] <= _LARGEST_BYTES:
                with suppress(ServiceError, ServerTimeout):  # closed meanwhile, or an older server's
                    kept[name] = began, connection.request({"type": "margins", "loop": name})["margins"]
        return found._replace(loops={name: stats | {"margins": kept[name][1]} for name, stats in found.loops.items()})


def known(stats: Stats) -> Stats:
    """Blanks the disturbance while the loop has no model that it trusts, since only a model can recover it."""
    state = stats.get("identification")
    if state and state["stage"] != "learning" and state["order"] is None:
        return stats | dict.fromkeys(("disturbance_rms", "disturbance_kurtosis"))
    return stats
