"""Keep one wild sample from moving the hardware or the learner, without a unit or a threshold to set."""

import numpy as np

from controller_service.compiled.arrays import Array
from controller_service.compiled.jit import kernel
from controller_service.compiled.linalg import flush
from controller_service.compiled.state import State, Vector

_HEADROOM = 4.0  # over a channel's recent peak
_PEAK_DECAY = 0.999
_BELIEVED_AFTER = 3.0  # a sensor's glitch spoils two residuals, so a third in a row is real


class Doubt(State):
    peak: Vector
    run: Vector

    @classmethod
    def fresh(cls, size: int) -> "Doubt":
        return cls(peak=np.zeros(size), run=np.zeros(size))


@kernel
def temper(doubt: Doubt, values: Array) -> None:
    """Clip each entry to a few times its recent peak, unless it keeps coming."""
    peak, run = doubt.peak, doubt.run
    for i in range(len(values)):
        bound = _HEADROOM * peak[i]
        run[i] = run[i] + 1.0 if abs(values[i]) > bound else 0.0
        if bound > 0.0 and run[i] < _BELIEVED_AFTER:
            values[i] = min(max(values[i], -bound), bound)
        peak[i] = max(_PEAK_DECAY * peak[i], abs(values[i]))
    flush(peak)
