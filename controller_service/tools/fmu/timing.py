"""Choose a step that an FMU can take, and check that it does take it."""

import math
from collections.abc import Callable

from controller_service.errors import InputError
from controller_service.files.source import mistake
from controller_service.tools.fmu.model import Model

_ROUNDING = 1e-5  # of a step, as when a third of a millisecond is written out
_HARMLESS = 0.01  # of a step; B errs by as much
_FREE_SLIPS = 2  # a step that is left out, and the one that makes up for it
_SINGLE_PRECISION = 2.0**-22  # of the time, for an FMU that keeps it so


def choose_step(model: Model, given: object, warn: Callable[[str], None]) -> float:
    """`given` is the user's, or None."""
    internal, default = model.internal_step, model.experiment("stepSize")
    dt = given or default or internal
    if not isinstance(dt, int | float) or not 0 < dt < math.inf:
        raise InputError("neither the FMU nor plant.dt gives a step size above 0; give one in seconds with --dt")
    if internal and not _is_multiple(dt, internal):
        cause = f"moves in fixed steps of {internal:.9g} s (fixedInternalStepSize), so it cannot step by {dt:.9g} s"
        counts = sorted({max(math.floor(dt / internal), 1), math.ceil(dt / internal)})
        if given:
            choices = " or ".join(f"{count * internal:.9g}" for count in counts)
            raise mistake(model.path, f"{cause}; make --dt or plant.dt a whole multiple of that, such as {choices}")
        dt = counts[-1] * internal
        warn(f"the FMU {cause}, which is its default; {dt:.9g} s is used")
    elif default and not internal and not model.takes_any_step and not _is_multiple(dt, default):
        warn(
            f"the FMU cannot vary its step, and {dt:.9g} s is no multiple of its default of {default:.9g} s; "
            "if it moves in such steps only, the results are wrong"
        )
    return dt


class Clock:
    """Follows the time that an FMU reports, which the standard allows to differ from the time that was asked for.

    A fixed-step solver may slip now and then, by the rounding of its time: the standard's own examples do so every
    100,000 steps. That is only noted. An odd first step, or frequent ones, mean that `dt` does not suit the FMU.
    """

    def __init__(self, start: float, dt: float) -> None:
        self._start, self._dt, self._last = start, dt, start
        self._steps = self._slips = 0
        self._first_slip = ""

    @property
    def warning(self) -> str | None:
        return f"the FMU's time slipped at {self._slips} step(s), {self._first_slip}" if self._slips else None

    def fault(self, reported: float | None) -> str | None:
        """Call after each step."""
        # Some FMUs never fill it in. One that only takes longer steps gives itself away as soon as it moves.
        if reported is None or (self._last == self._start and reported in (self._start, 0)):
            return None
        began, advance, self._last = self._last, reported - self._last, reported
        self._steps += 1
        if abs(advance - self._dt) <= _HARMLESS * self._dt + _SINGLE_PRECISION * abs(reported):
            return None
        odd = f"asked to step by {self._dt:.9g} s, it advanced by {advance:.6g} s"
        self._slips, self._first_slip = self._slips + 1, self._first_slip or f"first at time {began:g}: {odd}"
        if self._steps > 1 and self._slips <= _FREE_SLIPS + _HARMLESS * self._steps:
            return None
        example = f", such as {advance:.6g}" if advance > 0 else ""
        return f"{odd}; make --dt or plant.dt a whole multiple of its solver's step{example}"


def _is_multiple(dt: float, step: float) -> bool:
    return step <= _HARMLESS * dt or abs(math.remainder(dt, step)) <= _ROUNDING * dt
