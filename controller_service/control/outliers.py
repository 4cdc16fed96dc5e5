"""Keep one wild sample from moving the hardware or the learner, without a unit or a threshold to set."""

import numpy as np

from controller_service.compiled.arrays import Array
from controller_service.compiled.jit import kernel
from controller_service.compiled.linalg import flush
from controller_service.compiled.state import State, Vector

_PEAK_DECAY = 0.999


class Doubt(State):
    headroom: float  # over a channel's recent peak
    patience: float  # the number in a row beyond it that are believed
    peak: Vector
    run: Vector

    @classmethod
    def of_disturbances(cls, size: int) -> "Doubt":
        """A sensor's glitch spoils two residuals, so a third in a row is real."""
        return cls(headroom=4.0, patience=3.0, peak=np.zeros(size), run=np.zeros(size))

    @classmethod
    def of_actions(cls, size: int) -> "Doubt":
        """New heights are reached gradually, which gives the guard time if a policy feeds its own echo."""
        return cls(headroom=1.15, patience=24.0, peak=np.zeros(size), run=np.zeros(size))


@kernel
def temper(doubt: Doubt, values: Array) -> None:
    """Clip each entry to its recent peak and the headroom, unless it keeps coming."""
    peak, run = doubt.peak, doubt.run
    for i in range(len(values)):
        bound = doubt.headroom * peak[i]
        run[i] = run[i] + 1.0 if abs(values[i]) > bound else 0.0
        if bound > 0.0 and run[i] < doubt.patience:
            values[i] = min(max(values[i], -bound), bound)
        peak[i] = max(_PEAK_DECAY * peak[i], abs(values[i]))
    flush(peak)
