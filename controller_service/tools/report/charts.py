"""The report's charts, each as SVG to be placed in the page. Their words stay text, which a browser can search."""

import io
import textwrap
import warnings
from collections.abc import Callable
from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure
from scipy.special import erfc

from controller_service.service.monitoring.logs import printable
from controller_service.tools.description import signal_names
from controller_service.tools.plots import BLUE, GREY, ORANGE, RED, log_axis, styled_figure
from controller_service.tools.report.measures import Disturbance, exceedance, outline, rms
from controller_service.tools.report.run import Run
from controller_service.tools.runner import Array

MOST_PANELS, MOST_LINES = 12, 6
THIS_LOOP = "this loop"
_WIDTH = 10.4
_WINDOWS = 40


def cost_chart(run: Run) -> str:
    def draw(figure: Figure) -> None:
        total, ratio = figure.subplots(1, 2)
        costs = run.outcome.costs
        for name, baseline in run.baselines.items():
            colour, shared = GREY if name == run.base else ORANGE, min(len(costs), len(baseline.costs))
            _trace(total, run, np.cumsum(baseline.costs), color=colour, linewidth=2, label=name)
            starts = np.unique(np.linspace(0, shared, _WINDOWS, endpoint=False).astype(int))
            ours, theirs = (np.add.reduceat(values[:shared], starts) for values in (costs, baseline.costs))
            shares = np.divide(ours, theirs, out=np.full(len(ours), np.nan), where=theirs > 0)
            edges = _clock(run, run.t[np.append(starts, shared - 1)])
            ratio.stairs(
                shares, edges, baseline=None, color=BLUE if name == run.base else ORANGE, linewidth=1.8, label=name
            )
        _trace(total, run, np.cumsum(costs), color=BLUE, linewidth=2, label=THIS_LOOP)
        total.set(title="Cumulative cost", xlabel=_clock_label(run))
        total.legend(loc="upper left")
        ratio.axhline(1, color=GREY, linestyle="--")
        ratio.set(
            title=f"Cost over {' and over '.join(run.baselines) or run.base}, by period", xlabel=_clock_label(run)
        )
        ratio.set_ylim(0, 1.1 * ratio.get_ylim()[1])
        if len(run.baselines) > 1:
            ratio.legend()

    return _svg(3.2, draw)


def signal_chart(run: Run, *, inputs: bool) -> str:
    """A panel for each entry of the reading, or for each input, since they seldom share a unit."""
    design, field = run.design, "u" if inputs else "x"
    values, names = getattr(run.outcome.trajectory, field), signal_names(design)[inputs]
    shown = sorted(np.argsort(-rms(values - (design.u_op if inputs else design.y_op)), kind="stable")[:MOST_PANELS])
    columns = min(len(shown), 2)
    rows = -(-len(shown) // columns)

    def draw(figure: Figure) -> None:
        for place, i in enumerate(shown):
            axes = figure.add_subplot(rows, columns, place + 1)
            if run.base in run.baselines and not run.baselines[run.base].trajectory.diverged:
                _trace(
                    axes, run, getattr(run.baselines[run.base].trajectory, field)[:, i], color="#bcc2c9", linewidth=0.8
                )
            _trace(axes, run, values[:, i], color=BLUE, linewidth=0.8)
            for limit in (design.u_min[i], design.u_max[i]) if inputs else ():
                if axes.get_ylim()[0] <= limit <= axes.get_ylim()[1]:
                    axes.axhline(limit, color=RED, linestyle="--", linewidth=1)
            axes.set_title(_label(names[i], 48))
            axes.margins(x=0)
            if place >= len(shown) - columns:
                axes.set_xlabel(_clock_label(run))

    return _svg(0.3 + 1.6 * rows, draw)


def disturbance_chart(run: Run, disturbances: list[Disturbance]) -> str:
    def draw(figure: Figure) -> None:
        spectrum, tails = figure.subplots(1, 2)
        dt, names = run.design.config.plant.dt, signal_names(run.design)[0]
        shown = sorted(disturbances[:MOST_LINES], key=lambda each: each.state)
        lines = [spectrum.plot(*each.spectrum(dt or 1))[0] for each in shown]
        for each in shown:
            tails.plot(*exceedance(np.abs(each.scores)))
        lines.append(spectrum.axhline(1, color=GREY, linestyle="--"))
        spectrum.set(title="Spectrum, over white noise's", xlabel="frequency (Hz)" if dt else "cycles a step")
        levels = np.linspace(0, 6, 61)
        tails.plot(levels, erfc(levels / 2**0.5), color=GREY, linestyle="--")
        for axis in (spectrum.xaxis, spectrum.yaxis, tails.yaxis):
            log_axis(axis)
        tails.set(title="Share of steps beyond a size", xlabel="standard deviations", ylim=(0.5 / len(run.w), 1.2))
        labels = [*(_label(names[each.state], 28) for each in shown), "white Gaussian noise"]
        figure.legend(lines, labels, loc="outside lower center", ncols=4)

    return _svg(3.6, draw)


def policy_chart(run: Run) -> str:
    def draw(figure: Figure) -> None:
        sizes, entries = figure.subplots(1, 2)
        clock, names = _clock(run, run.policy_t), signal_names(run.design)[1]
        norms = np.linalg.norm(run.policy, axis=2)
        shown = sorted(np.argsort(-norms.max(axis=0))[:MOST_LINES])
        lines = []
        for i in shown:
            lines += sizes.plot(clock, norms[:, i], linewidth=1.8)
            largest = np.argsort(-np.abs(run.policy[:, i]).max(axis=0))[: MOST_PANELS // len(shown)]
            entries.plot(clock, run.policy[:, i, largest], color=lines[-1].get_color(), linewidth=0.9)
        sizes.set(title="Norm of each input's row of M", xlabel=_clock_label(run), ylim=(0, None))
        entries.set(title="The largest entries of M", xlabel=_clock_label(run))
        figure.legend(lines, [_label(names[i], 28) for i in shown], loc="outside lower center", ncols=4)

    return _svg(3.4, draw)


def latency_chart(run: Run) -> str:
    def draw(figure: Figure) -> None:
        history, tail = figure.subplots(1, 2)
        known = run.latency_us > 0
        latencies, clock = run.latency_us[known], _clock(run, run.t[known])
        spans = np.array_split(np.arange(len(latencies)), min(len(latencies), 200))
        for reduce, label, colour in ((np.max, "slowest", ORANGE), (np.median, "median", BLUE)):
            points = [(clock[span[0]], reduce(latencies[span])) for span in spans]
            history.plot(*zip(*points, strict=True), color=colour, label=label)
        tail.plot(*exceedance(latencies), color=BLUE, linewidth=1.8)
        if budget := run.design.config.budget_us:
            history.axhline(budget, color=RED, linestyle="--", label="budget")
            tail.axvline(budget, color=RED, linestyle="--")
        for axis in (history.yaxis, tail.xaxis, tail.yaxis):
            log_axis(axis)
        history.set(title="Latency by period", xlabel=_clock_label(run), ylabel="µs")
        tail.set(title="Share of steps at least this slow", xlabel="µs")
        figure.legend(loc="outside lower center", ncols=3)

    return _svg(3.4, draw)


def _clock(run: Run, steps: Array) -> Array:
    return steps * (run.design.config.plant.dt or 1)


def _clock_label(run: Run) -> str:
    return "plant time (s)" if run.design.config.plant.dt else "step"


def _trace(axes: Any, run: Run, values: Array, **style: Any) -> None:
    shared = min(len(run.t), len(values))  # a run that diverged is shorter
    axes.plot(*outline(_clock(run, run.t[:shared]), values[:shared]), **style)


def _label(name: str, width: int) -> str:
    return textwrap.wrap(printable(name) or " ", width, max_lines=1, placeholder="…", drop_whitespace=False)[0]


def _svg(height: float, draw: Callable[[Figure], None]) -> str:
    text = io.StringIO()
    with (
        styled_figure(_WIDTH, height) as figure,
        matplotlib.rc_context({"svg.fonttype": "none"}),
        # The browser sets the text, so a glyph that matplotlib lacks is no loss; nor is a log axis with one value.
        warnings.catch_warnings(action="ignore", category=UserWarning),
    ):
        draw(figure)
        figure.savefig(text, format="svg", metadata=dict.fromkeys(("Creator", "Date", "Format", "Type")))
    return text.getvalue()[text.getvalue().index("<svg") :]
