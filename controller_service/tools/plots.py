"""The look that every plot shares. Figures are made without pyplot, so they need no screen."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.figure import Figure

from controller_service.errors import InputError

# Told apart with any of the common kinds of colour blindness.
BLUE, ORANGE, GREEN, RED, PURPLE, SKY = "#0072b2", "#e69f00", "#009e73", "#d55e00", "#cc79a7", "#56b4e9"
GREY = "#8a9199"  # baselines, such as LQR
_INK = "#30363d"

_STYLE: dict[Any, Any] = {
    "axes.prop_cycle": f"cycler(color={[BLUE, ORANGE, GREEN, RED, PURPLE, SKY]})",
    "axes.edgecolor": GREY,
    "axes.formatter.limits": (-4, 6),
    "axes.formatter.useoffset": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.labelcolor": _INK,
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.titlelocation": "left",
    "axes.titlesize": 10.5,
    "axes.titleweight": "bold",
    "font.size": 9.5,
    "grid.color": "#e8eaed",
    "legend.frameon": False,
    "lines.linewidth": 1.3,
    "savefig.dpi": 130,
    "text.color": _INK,
    "text.parse_math": False,  # a $ in a signal's name is a dollar
    "xtick.color": _INK,
    "ytick.color": _INK,
}


@contextmanager
def styled_figure(width: float, height: float) -> Iterator[Figure]:
    """A figure, sized in inches. Draw and save it inside the block."""
    with matplotlib.rc_context(_STYLE):
        yield Figure(figsize=(width, height), layout="constrained")


def log_axis(axis: Any) -> None:
    """Make `axes.xaxis` or `axes.yaxis` logarithmic, with plain numbers: the usual labels need math text."""
    getattr(axis.axes, f"set_{axis.axis_name}scale")("log")

    def minor_label(value: float, _: int) -> str:
        low, high = sorted(axis.get_view_interval())
        leading = f"{value:e}"[0]
        return f"{value:g}" if high < 3 * low or (high < 100 * low and leading in "25") else ""

    axis.set_major_formatter(lambda value, _: f"{value:g}")
    axis.set_minor_formatter(minor_label)


def save_figure(figure: Figure, path: Path) -> None:
    if path.suffix.lower().removeprefix(".") not in ("png", "svg", "pdf"):
        raise InputError(f"{path}: a plot's name ends in .png, .svg or .pdf")
    figure.savefig(path)
