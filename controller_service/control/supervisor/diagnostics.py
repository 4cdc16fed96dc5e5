"""What is measured for the statistics alone: the disturbances' size and tails."""

import math

import numpy as np

from controller_service.compiled.arrays import Array
from controller_service.compiled.jit import kernel
from controller_service.compiled.linalg import flush
from controller_service.compiled.state import State, Vector
from controller_service.control.plant import Plant

_MEMORY = 5000.0  # steps; a fourth moment needs many


class Diagnostics(State):
    count: int = 0
    mean: Vector
    variance: Vector
    fourth_moment: Vector

    @classmethod
    def fresh(cls, plant: Plant) -> "Diagnostics":
        return cls(mean=np.zeros(plant.n), variance=np.zeros(plant.n), fourth_moment=np.zeros(plant.n))

    def summary(self) -> dict[str, float]:
        """The root mean square of |w|, and the kurtosis of the entries, weighted by their variances."""
        variances, mean = self.variance.tolist(), self.mean.tolist()  # quicker than NumPy, on the thread that answers
        weighted = (
            fourth / each for fourth, each in zip(self.fourth_moment.tolist(), variances, strict=True) if each > 1e-60
        )
        variance = sum(variances)
        kurtosis = sum(weighted) / variance if variance else 0.0
        return {"disturbance_rms": math.hypot(variance**0.5, *mean), "disturbance_kurtosis": kurtosis}


@kernel
def note(diagnostics: Diagnostics, w: Array, after_gap: int) -> None:
    if after_gap:
        return
    diagnostics.count += 1
    rate = 1.0 / min(diagnostics.count, _MEMORY)
    mean, variance, fourth_moment = diagnostics.mean, diagnostics.variance, diagnostics.fourth_moment
    for i in range(len(w)):
        mean[i] += rate * (w[i] - mean[i])
        square = min(max((w[i] - mean[i]) ** 2, 1e-140), 1e140)
        variance[i] += rate * (square - variance[i])
        fourth_moment[i] += rate * (square * square - fourth_moment[i])
    flush(mean)
