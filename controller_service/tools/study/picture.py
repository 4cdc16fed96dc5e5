"""A panel for each noise, with each learner's regret against T."""

from pathlib import Path
from typing import Any

import numpy as np

from controller_service.tools.plots import GREY, log_axis, save_figure, styled_figure
from controller_service.tools.study.summary import Curve

_LINES = {"50%": "-", "90%": "--", "99%": ":"}


def draw(path: Path, horizons: list[int], curves: list[Curve]) -> None:
    noises = list(dict.fromkeys(curve.noise for curve in curves))
    columns = min(len(noises), 3 if len(noises) != 4 else 2)
    rows = -(-len(noises) // columns)
    with styled_figure(max(3.7 * columns, 6), 3.1 * rows + 0.5) as figure:
        for place, noise in enumerate(noises):
            axes = figure.add_subplot(rows, columns, place + 1, title=noise, xlabel="T", ylabel="regret")
            _draw_panel(axes, np.array(horizons), [curve for curve in curves if curve.noise == noise])
        handles = figure.axes[0].get_legend_handles_labels()
        figure.legend(*handles, loc="outside lower center", ncols=min(len(handles[0]), 6))
        save_figure(figure, path)


def _draw_panel(axes: Any, horizons: Any, curves: list[Curve]) -> None:
    learners = list(dict.fromkeys(curve.learner for curve in curves))
    for curve in curves:
        label = curve.learner if curve.quantile == "50%" else None
        axes.plot(
            horizons, curve.regret, _LINES[curve.quantile], color=f"C{learners.index(curve.learner)}", label=label
        )
    for quantile, line in _LINES.items():
        axes.plot([], [], line, color=GREY, label=quantile)
    log_axis(axes.xaxis)
    values = np.array([curve.regret for curve in curves])
    values = values[np.isfinite(values)]
    if values.size and values.min() > 0:
        log_axis(axes.yaxis)
    elif values.any():  # a learner can beat every linear gain
        axes.set_yscale("symlog", linthresh=10 ** np.floor(np.log10(np.quantile(abs(values[values != 0]), 0.1))))
        axes.yaxis.set_major_formatter(lambda value, _: f"{value:g}")
