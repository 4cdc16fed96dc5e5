"""The demo's plot."""

from pathlib import Path

import numpy as np

from controller_service.tools.demo.grid import STEP_S
from controller_service.tools.plots import BLUE, GREEN, GREY, save_figure, styled_figure
from controller_service.tools.runner import Array
from controller_service.tools.simulation import Simulation

_CLOSE_UP_S = 60


def draw(simulation: Simulation, wind: Array, path: Path) -> None:
    learned, pid = simulation.outcome, simulation.baselines["PID"]
    minutes = np.arange(len(wind)) * STEP_S / 60
    last = slice(-round(_CLOSE_UP_S / STEP_S), None)
    with styled_figure(10, 4.2) as figure:
        axes = figure.subplot_mosaic(
            [["wind", "cost"], ["frequency", "cost"]], width_ratios=[3, 2], height_ratios=[2, 3]
        )
        axes["wind"].plot(minutes[last], wind[last], color=GREEN)
        axes["wind"].set(title="Wind power, which the controller is not told", ylabel="MW off schedule")
        axes["wind"].tick_params(labelbottom=False)
        for run, name, colour in ((pid, "tuned PID", GREY), (learned, "the same PID, with learning", BLUE)):
            axes["frequency"].plot(minutes[last], run.trajectory.x[last, 0], color=colour)
            axes["cost"].plot(minutes, np.cumsum(run.costs), color=colour, linewidth=2, label=name)
        axes["frequency"].set(
            title="Grid frequency, the only measurement", ylabel="Hz", xlabel="minutes (the end of the run)"
        )
        axes["cost"].set(title=f"Cumulative cost: {learned.total / pid.total:.2f} of the PID's", xlabel="minutes")
        axes["cost"].legend(loc="upper left")
        save_figure(figure, path)
