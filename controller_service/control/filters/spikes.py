"""Keep one wild sample from moving the hardware or the learner, without a unit or a threshold to set."""

import numpy as np

from controller_service.compiled.arrays import Array
from controller_service.compiled.jit import kernel
from controller_service.compiled.linalg import flush
from controller_service.compiled.state import State, Vector

_HEADROOM = 4.0  # over a channel's recent peak, which even a heavy tail passes rarely
_PERSISTENCE = 3.0  # a sensor's glitch spoils two residuals, so a third in a row is real
_PEAK_DECAY = 0.999  # a step, so that a peak is remembered for about a thousand


class SpikeFilter(State):
    peak: Vector
    run: Vector

    @classmethod
    def of(cls, size: int) -> "SpikeFilter":
        return cls(peak=np.zeros(size), run=np.zeros(size))


@kernel
def despike(spikes: SpikeFilter, values: Array) -> None:
    """Clip each entry to its recent peak and the headroom, unless it keeps coming."""
    peak, run = spikes.peak, spikes.run
    for i in range(len(values)):
        bound = _HEADROOM * peak[i]
        run[i] = run[i] + 1.0 if abs(values[i]) > bound else 0.0
        if bound > 0.0 and run[i] < _PERSISTENCE:
            values[i] = min(max(values[i], -bound), bound)
        peak[i] = max(_PEAK_DECAY * peak[i], abs(values[i]))
    flush(peak)
