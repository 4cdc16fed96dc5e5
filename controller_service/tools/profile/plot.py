"""A study as a picture."""

from pathlib import Path
from typing import Any

import numpy as np

from controller_service.tools.plots import BLUE, GREY, ORANGE, RED, log_axis, save_figure, styled_figure
from controller_service.tools.profile.study import Figures
from controller_service.tools.profile.tables import name_of


def plot_study(study: Figures, path: Path) -> None:
    """Details are of the last plant's fastest rate that was held, or else of its slowest."""
    runs = study["runs"]
    last = [run for run in runs if (run["n_x"], run["n_u"]) == (runs[-1]["n_x"], runs[-1]["n_u"])]
    run = max(last, key=lambda run: run["rate_hz"] if run["held"] else -run["rate_hz"])
    layout = [["tail", "stages"], ["timeline", "sweep" if len(runs) > 1 else "timeline"]]
    with styled_figure(11, 7) as figure:
        panels = figure.subplot_mosaic(layout)  # type: ignore[arg-type]
        figure.suptitle(f"{name_of(run)} over {study['transport']}" + (", with a journal" if run["journal"] else ""))
        figure.supxlabel(study["machine"], size=8, color=GREY)
        _tail(panels["tail"], run)
        _stages(panels["stages"], run)
        _timeline(panels["timeline"], run)
        if len(runs) > 1:
            _sweep(panels["sweep"], runs)
        save_figure(figure, path)


def _tail(axes: Any, run: Figures) -> None:
    for figures, label, colour in ((run, "controller", BLUE), (run["echo"], "bare echo", GREY)):
        percentiles, latencies = np.transpose(figures["curve_us"])
        axes.plot(-np.log10(1 - percentiles / 100), latencies, color=colour, label=label)
    nines = range(1, int(axes.get_xlim()[1]) + 1)
    axes.set_xticks([np.log10(2), *nines], ["50", *(f"{100 - 100 / 10**k:.10g}" for k in nines)])
    axes.set(title="Latency from the scheduled time", xlabel="percentile")
    _finish_latency(axes, run)


def _timeline(axes: Any, run: Figures) -> None:
    axes.plot(*np.transpose(run["timeline_us"]), color=BLUE, linewidth=0.9, label="slowest step nearby")
    axes.set(title=f"{run['misses']} of {run['steps']} steps missed", xlabel="seconds")
    _finish_latency(axes, run)


def _finish_latency(axes: Any, run: Figures) -> None:
    axes.axhline(run["deadline_us"], color=RED, linestyle="--", label="budget" if run["budget_us"] else "period")
    axes.set_ylabel("µs")
    log_axis(axes.yaxis)
    axes.legend()


def _stages(axes: Any, run: Figures) -> None:
    stages = run["stages_us"]
    names = [{"prepare": "prepare\n(after the reply)"}.get(name, name.replace("_", " ")) for name in stages]
    colours = [{"prepare": ORANGE, "transport": GREY, "send_delay": GREY}.get(name, BLUE) for name in stages]
    axes.bar_label(axes.barh(names, [times["p50"] for times in stages.values()], color=colours), fmt="%.1f", padding=3)
    axes.invert_yaxis()
    axes.margins(x=0.12)
    axes.grid(axis="y", visible=False)
    axes.set(title="Where the median step's time goes", xlabel="µs")


def _sweep(axes: Any, runs: list[Figures]) -> None:
    def draw(chosen: list[Figures], p99: list[float], **style: Any) -> None:
        axes.plot(*np.transpose(sorted(zip([run["rate_hz"] for run in chosen], p99, strict=True))), **style)

    for size in dict.fromkeys((run["n_x"], run["n_u"]) for run in runs):
        chosen = [run for run in runs if (run["n_x"], run["n_u"]) == size]
        draw(chosen, [run["latency_us"]["p99"] for run in chosen], marker="o", label="{}x{}".format(*size))
    draw(chosen, [run["echo"]["latency_us"]["p99"] for run in chosen], marker=".", color=GREY, label="bare echo")
    draw(runs, [1e6 / run["rate_hz"] for run in runs], color=RED, linestyle="--", marker="_", label="period")
    axes.set(title="p99 at each rate", xlabel="Hz", ylabel="µs")
    log_axis(axes.xaxis)
    log_axis(axes.yaxis)
    axes.legend()
