"""Describe charts as data, for `plots.js` to draw in the browser."""

import base64
import json
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from controller_service.service.monitoring.logs import printable
from controller_service.tools.report.markup import Html, tag
from controller_service.tools.runner import Array

TIME = "time"
_LARGEST_SINGLE = 1e30


class Line(NamedTuple):
    name: str
    style: str  # classes of `page.css`; a "trace" is drawn as a band where it is dense
    x: Array  # ascending
    y: Array


class Lane(NamedTuple):
    """The episodes of one status, on the time axis."""

    name: str
    style: str
    starts: Array
    ends: Array


@dataclass(frozen=True)
class Chart:
    """Later lines lie on top. A chart with no lines shows the lanes."""

    title: str
    x_label: str
    lines: Sequence[Line]
    view: str = ""  # charts with the same view zoom together, and those of TIME are shaded by the lanes
    log_x: bool = False
    log_y: bool = False
    levels: Sequence[tuple[float, str]] = ()  # marked where they are in range
    includes: Sequence[float] = ()  # values that the y axis always reaches
    decades: float = 7  # the most that a logarithmic y axis shows
    opens_to: float | None = None  # the end of the x range that is shown at first
    height: int = 180


@dataclass
class Plots:
    """The charts of one page, in the order in which they stand on it."""

    time: tuple[float, float]
    lanes: Sequence[Lane]
    _charts: list[dict[str, Any]] = field(default_factory=list)
    _arrays: dict[tuple[str, bool, float, float], int] = field(default_factory=dict)

    def figure(self, charts: Sequence[Chart], caption: str) -> Html:
        """Charts on the time axis are stacked, so that their times line up. Others stand in pairs."""
        kind = "stack" if len(charts) == 1 or any(chart.view == TIME for chart in charts) else "pairs"
        return tag("figure", tag("div", *map(self._place, charts), kind=kind), tag("figcaption", caption))

    def data(self) -> Html:
        events = [
            lane._asdict() | {"starts": self._keep(lane.starts, wide=True), "ends": self._keep(lane.ends, wide=True)}
            for lane in self.lanes
        ]
        arrays = [dict(zip(("bytes", "wide", "centre", "scale"), key, strict=True)) for key in self._arrays]
        text = json.dumps({"time": self.time, "events": events, "charts": self._charts, "arrays": arrays})
        inert = text.replace("<", "\\u003c")  # or a signal's name could end the element
        return Html(f'<script type="application/json" id="charts">{inert}</script>')

    def _place(self, chart: Chart) -> Html:
        lines = [
            {"name": printable(name), "style": style, "x": self._keep(x, wide=True), "y": self._keep(y, wide=False)}
            for name, style, x, y in chart.lines
        ]
        self._charts.append(vars(chart) | {"title": None, "lines": lines})
        return tag("div", tag("div", tag("h3", chart.title), kind="head"), kind="chart")

    def _keep(self, values: Array, *, wide: bool) -> int:
        """Equal arrays are stored once. Singles are taken from a centre, so a ripple on a large value survives."""
        values = np.where(np.isfinite(values), values, np.nan)
        known, centre, scale = values[~np.isnan(values)], 0.0, 1.0
        if known.size and not wide:
            centre = float(known[np.abs(known).argmin()])
            scale = float(np.abs(known - centre).max()) / _LARGEST_SINGLE or 1.0
        packed = ((values - centre) / scale).astype("<f8" if wide else "<f4").tobytes()
        return self._arrays.setdefault((base64.b64encode(packed).decode(), wide, centre, scale), len(self._arrays))
