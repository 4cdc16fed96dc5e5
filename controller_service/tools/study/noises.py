"""The disturbances of a study, and which of the paper's assumptions each meets."""

from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from controller_service.compiled.arrays import Array
from controller_service.control.validation import Model, Number, Positive, Vector
from controller_service.tools.disturbances import NOISES, generate


class _Noise(Model):
    scale: Positive = 1.0
    through_inputs: bool = False

    def signals(self, steps: int, count: int, seed: int) -> Array:
        raise NotImplementedError

    def has_fourth_moment(self) -> bool:
        return True

    def is_white_and_sub_gaussian(self) -> bool:
        return False


class Random(_Noise):
    kind: Literal["gaussian", "laplace"]
    correlation: Annotated[Number, Field(gt=-1, lt=1)] = 0.0

    def signals(self, steps: int, count: int, seed: int) -> Array:
        return generate(self.kind, steps, count, correlation=self.correlation, seed=seed)

    def is_white_and_sub_gaussian(self) -> bool:
        return self.kind == "gaussian" and not self.correlation


class HeavyTailed(_Noise):
    """Moments of order `tail` and above are infinite."""

    kind: Literal["student-t", "pareto"]
    correlation: Annotated[Number, Field(gt=-1, lt=1)] = 0.0
    tail: Annotated[Number, Field(ge=0.5)] | None = None

    def signals(self, steps: int, count: int, seed: int) -> Array:
        return generate(self.kind, steps, count, correlation=self.correlation, seed=seed, tail=self.tail)

    def has_fourth_moment(self) -> bool:
        return (self.tail or NOISES[self.kind].tail) > 4


class Stable(HeavyTailed):
    kind: Literal["alpha-stable"]  # type: ignore[assignment]
    tail: Annotated[Number, Field(ge=0.5, lt=2)] | None = None


class Sinusoids(_Noise):
    """A sum of sines of amplitude 1, in radians a step, with random phases."""

    kind: Literal["sinusoids"]
    frequencies: Vector

    def signals(self, steps: int, count: int, seed: int) -> Array:
        phases = np.random.default_rng(seed).uniform(0, 2 * np.pi, (len(self.frequencies), count))
        times, total = np.arange(steps)[:, None], np.zeros((steps, count))
        for frequency, phase in zip(self.frequencies, phases, strict=True):
            total += np.sin(frequency * times + phase)
        return total


class Recorded(_Noise):
    """Each seed takes a window of the file that starts at random."""

    kind: Literal["recording"]
    file: str
    columns: list[str] | None = None
    variable: str | None = None
    center: bool = False
    # Not part of a trial's key, which has the window's own values.
    missing: Annotated[Literal["refuse", "skip", "fill"], Field(exclude=True)] = "refuse"

    def window(self, values: Array, steps: int, seed: int) -> Array:
        start = int(np.random.default_rng(seed).integers(len(values) - steps + 1))
        return values[start : start + steps]


Noise = Annotated[Random | HeavyTailed | Stable | Sinusoids | Recorded, Field(discriminator="kind")]
