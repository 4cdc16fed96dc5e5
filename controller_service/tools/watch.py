"""A server's loops as a terminal table. Whatever came from the server is shown as plain text, never as markup."""

import time
from collections.abc import Collection
from datetime import timedelta
from itertools import islice

from rich.console import Console, Group
from rich.live import Live
from rich.table import Column, Table
from rich.text import Text

from controller_client import Connection, ServerTimeout
from controller_service.service.monitoring.logs import printable
from controller_service.service.monitoring.survey import Margins, Stats, Survey, known, survey
from controller_service.service.system.processes import run_when_idle
from controller_service.service.system.yielding import Yielding

PIPE_WIDTH = 400

# Two-line headings and short figures, so that the table fits 80 columns.
_HEADINGS = (
    "rate\nHz",
    "p50\nus",
    "p99\nus",
    "max\nus",
    "budget\nus",
    "misses",
    "cost",
    "base\nalone",
    "trust",
    "peak\nsens",
    "w\nrms",
    "w\nkurt",
)


def follow(connection: Connection, endpoint: str, only: Collection[str], interval_s: float, found: Survey) -> None:
    """Redraw until interrupted. A server that goes away is waited for."""
    run_when_idle()
    heard, margins = time.monotonic(), Margins()
    with Live(view(endpoint, found), auto_refresh=False, screen=True) as live:
        live.refresh()
        while True:
            time.sleep(interval_s - time.monotonic() % interval_s)
            try:
                found, heard, silent_s = margins.add_to(survey(connection, only), connection), time.monotonic(), None
            except ServerTimeout:
                silent_s = time.monotonic() - heard
            with Yielding():
                live.update(view(endpoint, found, silent_s, live.console.height, live.console.width), refresh=True)


def view(
    endpoint: str, found: Survey, silent_s: float | None = None, height: int | None = None, width: int = 80
) -> Group:
    """Where the loops do not all fit in `height` lines, those in trouble come first."""
    uptime = timedelta(seconds=round(found.server["uptime_s"]))
    count = f"{len(found.loops)} loop{'' if len(found.loops) == 1 else 's'}"
    title = _text(f"{endpoint}   up {uptime}   {count}", "bold")
    if silent_s is not None:
        title.append(f"   no answer for {silent_s:.0f} s; these figures are old", "bold red")
    if not found.loops:
        return Group(title, Text("No loop to show yet."))
    names = list(found.loops)
    warnings = [_text(f"{name}: {text}", "yellow") for name in names for text in _warnings(found.loops[name])]
    footer = []
    if height is not None:
        wrapped = (line for warning in warnings for line in warning.wrap(Console(), width))
        warnings = list(islice(wrapped, height // 3))
        room = max(height - 5 - len(warnings), 1)
        if len(names) > room:
            footer = [Text(f"and {len(names) - room} more; choose with --loop", "dim")]
            names = sorted(names, key=lambda name: not _in_trouble(found.loops[name]))[:room]
    numbers = (Column(heading, justify="right", no_wrap=True) for heading in _HEADINGS)
    table = Table(Column("loop", overflow="ellipsis"), *numbers, box=None, padding=(0, 1, 0, 0), pad_edge=False)
    for name in names:
        table.add_row(*_row(name, known(found.loops[name])))
    return Group(title, table, *footer, *warnings)


def _row(name: str, stats: Stats) -> list[Text]:
    budget, latency = stats["budget_us"], stats["recent_latency_us"]
    cost, alone = stats["recent_cost"], stats["recent_k_alone_cost"] if stats.get("k_alone_known", True) else None

    def time_cell(key: str) -> Text:
        if not stats["latency_us"]["count"]:
            return Text("-")
        return Text(_short(latency[key]), "" if budget is None else "green" if latency[key] <= budget else "red")

    label = _text(name, "yellow" if _in_trouble(stats) else "")
    label.no_wrap = True
    return [
        label,
        Text(_short(stats["rate_hz"])),
        *map(time_cell, ("p50", "p99", "max")),
        Text(_short(budget)),
        Text(_short(None if budget is None else stats["misses"]), "red" if stats["misses"] else ""),
        Text(_short(cost), "green" if cost is not None and alone is not None and cost < alone else ""),
        Text("?" if alone is None else _short(alone)),
        Text("-" if stats["trust"] is None else f"{stats['trust']:.2f}"),
        Text(_short((stats.get("margins") or {}).get("peak_sensitivity"))),
        Text(_short(stats["disturbance_rms"])),
        Text(_short(stats["disturbance_kurtosis"])),
    ]


def _warnings(stats: Stats) -> list[str]:
    warnings = list(stats["warnings"])
    if progress := _identifying(stats.get("identification")):
        warnings.append(progress)
    if stats["status"] != "ok" and not (progress and stats["status"] == "identifying"):
        warnings.append(f"the last reply's status was {stats['status']}")
    if stats["frozen"]:
        warnings.append("learning is frozen")
    for lane in stats["udp"]:
        if drops := ", ".join(f"{count} {reason}" for reason, count in lane["dropped"].items() if count):
            warnings.append(f"datagrams dropped: {drops}")
    return warnings


def _identifying(state: Stats | None) -> str | None:
    if not state or state["stage"] in ("learning", "failed"):
        return None
    fit = f"; the last fit was off by {max(state['errors']):.0%}" if state["errors"] else ""
    steps = f"{state['tested_steps']:,} of at most {state['most_steps']:,} steps"
    return f"identifying ({state['stage']}): {steps} tested{fit}"


def _in_trouble(stats: Stats) -> bool:
    late = stats["budget_us"] is not None and (stats["recent_latency_us"]["p99"] or 0) > stats["budget_us"]
    return bool(late or stats["warnings"])


def _text(text: str, style: str) -> Text:
    return Text(printable(text), style)


def _short(value: float | None) -> str:
    if value is None:
        return "-"
    if 100 <= abs(value) < 99_999:
        return f"{value:.0f}"
    if value == 0 or 0.01 <= abs(value) < 100:
        return f"{value:.3g}"
    return f"{value:.1e}".replace("e+0", "e").replace("e-0", "e-").replace("e+", "e")
