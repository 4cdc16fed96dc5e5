"""Keep one wild sample from moving the hardware or the learner, without a unit or a threshold to set."""

import numpy as np

from controller_service.compiled.arrays import Array
from controller_service.compiled.jit import kernel
from controller_service.compiled.linalg import flush
from controller_service.compiled.state import State, Vector

_PEAK_DECAY = 0.999  # a step, so that a peak is remembered for about a thousand
# The headroom, and how many in a row beyond it are believed.
DISTURBANCES = 4.0, 3.0  # a sensor's glitch spoils two residuals, so a third in a row is real
ACTIONS = 1.15, 24.0  # new heights are reached gradually, which gives the guard time if a policy feeds its own echo


class SpikeFilter(State):
    headroom: float  # over a channel's recent peak
    persistence: float
    peak: Vector
    run: Vector

    @classmethod
    def of(cls, size: int, headroom: float, persistence: float) -> "SpikeFilter":
        return cls(headroom=headroom, persistence=persistence, peak=np.zeros(size), run=np.zeros(size))


@kernel
def despike(spikes: SpikeFilter, values: Array) -> None:
    """Clip each entry to its recent peak and the headroom, unless it keeps coming."""
    peak, run = spikes.peak, spikes.run
    for i in range(len(values)):
        bound = spikes.headroom * peak[i]
        run[i] = run[i] + 1.0 if abs(values[i]) > bound else 0.0
        if bound > 0.0 and run[i] < spikes.persistence:
            values[i] = min(max(values[i], -bound), bound)
        peak[i] = max(_PEAK_DECAY * peak[i], abs(values[i]))
    flush(peak)
