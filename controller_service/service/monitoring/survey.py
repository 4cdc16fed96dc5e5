"""The statistics of a whole server, as `watch` and the Prometheus endpoint gather them."""

import os
from collections.abc import Collection
from contextlib import suppress
from typing import Any, NamedTuple

from controller_client import Connection, ServiceError

Stats = dict[str, Any]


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


def known(stats: Stats) -> Stats:
    """Blanks the disturbance while the loop has no model that it trusts, since only a model can recover it."""
    state = stats.get("identification")
    if state and state["stage"] != "learning" and state["order"] is None:
        return stats | dict.fromkeys(("disturbance_rms", "disturbance_kurtosis"))
    return stats


def yield_processor() -> None:
    """Let the server and the rigs displace this thread, and those that it starts, the moment that they wake."""
    with suppress(OSError):
        if hasattr(os, "SCHED_IDLE"):
            os.sched_setscheduler(0, os.SCHED_IDLE, os.sched_param(0))
        elif hasattr(os, "nice"):
            os.nice(19)
