"""A study as rows and sentences, for a terminal."""

from controller_service.tools.profile.latency import PERCENTILES
from controller_service.tools.profile.study import Figures

Rows = list[list[str]]

_LATENCY = (*PERCENTILES, "max", "jitter")
_STAGE_NOTES = {
    "send_delay": "the step left late: an earlier reply, or this process, was slow",
    "transport": "sockets, threads and wake-ups",
    "prepare": "learning, after the reply has left",
}


def name_of(run: Figures) -> str:
    return f"{run['n_x']}x{run['n_u']} at {run['rate_hz']:g} Hz"


def heading(study: Figures, run: Figures) -> str:
    deadline = "budget" if run["budget_us"] else "period"
    route = study["transport"] + (", with a journal" if run["journal"] else "")
    statuses = ", ".join(f"{count} {status}" for status, count in run["statuses"].items())
    return (
        f"{name_of(run)} over {route}: {run['steps']} steps ({statuses})\n"
        f"Microseconds from each step's scheduled time. A miss is later than the {deadline}, {run['deadline_us']:g} us."
    )


def latency_rows(study: Figures, run: Figures) -> Rows:
    def row(label: str, figures: Figures) -> list[str]:
        times = [_us(figures["latency_us"][key]) for key in _LATENCY]
        return [label, *times, str(figures["misses"]), str(figures["longest_miss_run"])]

    ratios = [f"{run['over_echo'][key]:.2f}x" if key in run["over_echo"] else "" for key in _LATENCY]
    return [
        ["", *_LATENCY, "misses", "in a row"],
        row("controller", run),
        row(f"bare echo, {study['echo_transport']}", run["echo"]),
        ["over the echo", *ratios, "", ""],
    ]


def stage_rows(run: Figures) -> Rows:
    return [["stage", *run["stages_us"]["transport"], ""]] + [
        [stage.replace("_", " "), *map(_us, times.values()), _STAGE_NOTES.get(stage, "")]
        for stage, times in run["stages_us"].items()
    ]


def sweep_rows(study: Figures) -> Rows:
    keys = ("p50", "p99", "p99.9", "max", "jitter")
    return [["plant", "Hz", *keys, "misses", "in a row", "mean prepare", "echo p50", "echo p99", "held"]] + [
        [
            f"{run['n_x']}x{run['n_u']}",
            f"{run['rate_hz']:g}",
            *(_us(run["latency_us"][key]) for key in keys),
            f"{run['misses'] / run['steps']:.2%}",
            str(run["longest_miss_run"]),
            _us(run["stages_us"]["prepare"]["mean"]),
            *(_us(run["echo"]["latency_us"][key]) for key in keys[:2]),
            "yes" if run["held"] else "no",
        ]
        for run in study["runs"]
    ]


def conclusions(study: Figures) -> list[str]:
    lines = []
    for verdict in study["verdicts"]:
        size, budgets = f"{verdict['n_x']}x{verdict['n_u']}", verdict["budget_us"]
        if budgets:
            lines.append(
                f"{size} holds {verdict['rate_hz']:g} Hz here, and needs {budgets['p99']} us for 99% of steps, "
                f"{budgets['p99.9']} us for 99.9% and {budgets['max']} us for all."
            )
        failed = [run for run in study["runs"] if name_of(run).startswith(f"{size} ") and not run["held"]]
        failed = [run for run in failed if run["rate_hz"] > (verdict["rate_hz"] or 0)]
        if failed:
            run = min(failed, key=lambda run: run["rate_hz"])
            lines.append(f"{size} does not hold {run['rate_hz']:g} Hz: {_advice(run)}.")
    return lines


def _advice(run: Figures) -> str:
    period_us = 1e6 / run["rate_hz"]
    if not run["budget_us"] and run["stages_us"]["prepare"]["p99"] > period_us:
        return "learning takes longer than the period; with --budget-us, replies do not wait for it"
    if run["latency_us"]["p99"] <= period_us:
        return f"it keeps the rate but not the budget, since p99 is {run['latency_us']['p99']:.0f} us"
    if not run["echo"]["held"]:
        return "nor does the bare echo, so the limit is the machine and the transport; try a quiet core, shm or UDP"
    return "the echo does, so look at the stages; a smaller plant or a faster lane may fit"


def _us(value: float | None) -> str:
    return "-" if value is None else f"{value:.1f}" if value < 100 else f"{value:.0f}"
