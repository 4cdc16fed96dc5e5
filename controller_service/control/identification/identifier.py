"""When a loop tests its plant, and what comes of each fit.

A fit is slow, so the loop's driver runs it aside. While it `is_fitting`, the driver passes its `job` to
`redesign.judge`. It gives the outcome to `Loop.take_fit` once it `is_due`, and waits for it then
if the run is to be reproducible.
"""

from typing import Any, NamedTuple

from controller_service.compiled.arrays import Array
from controller_service.control.design import Design
from controller_service.control.exciter import FAILED, FIT, FITTING, LEARNING, STAGES, TESTING, Exciter
from controller_service.control.identification.redesign import Found, Outcome, plant_keys
from controller_service.control.training import Training

_POOR = 0.75  # of the worst input's error, for another to be named with it
_FALLBACKS = 3  # that put a model in doubt, even if the trouble did not cease under the base alone
_GRACE, _LONGEST_GRACE = 2048, 2**20  # steps before a model may be doubted; each new test doubles it


class Job(NamedTuple):
    rows: Array
    is_last: bool


class Identifier:
    def __init__(self, opened: Design, exciter: Exciter) -> None:
        self._opened, self.exciter, self._lengths = opened, exciter, opened.config.test_lengths()
        self.found: Found | None = None
        self.errors: list[float] | None = None
        self.counts = {"tests": 0, "fits": 0, "models": 0, "fallbacks": 0, "doubt_from": _GRACE}
        if opened.config.plant.is_unknown:
            self.begin()

    def begin(self) -> None:
        self.exciter.begin(self._lengths[0])
        self.errors = None
        self.counts["tests"] += 1

    def freeze(self, frozen: bool) -> None:
        """A test ends at once when learning is stopped, and begins anew when it is started again."""
        if frozen and self.exciter.stage not in (LEARNING, FAILED):
            self.exciter.stage, self.errors, self.exciter.signal[:] = FAILED, None, 0.0
        elif not frozen and self.exciter.stage == FAILED and self.errors is None:
            self.begin()

    @property
    def is_fitting(self) -> bool:
        return self.exciter.stage == FITTING

    @property
    def is_due(self) -> bool:
        return self.is_fitting and self.exciter.age >= FIT

    @property
    def serial(self) -> int:
        """Tells this fit from the one before it."""
        return self.exciter.written - self.exciter.age

    def job(self) -> Job:
        exciter = self.exciter
        return Job(exciter.latest(self.serial - exciter.first, exciter.age), exciter.tested >= self._lengths[-1])

    def take(self, outcome: Outcome, training: Training) -> None:
        exciter, counts, later = self.exciter, self.counts, [n for n in self._lengths if n > self.exciter.tested]
        self.errors, self.found, exciter.age = outcome.errors, outcome.model or self.found, 0
        counts["fits"] += 1
        counts["models"] += outcome.model is not None
        if outcome.model is None and later:
            exciter.go_on(later[0], outcome.holds or exciter.holds.tolist(), outcome.base_cost)
            return
        exciter.stage = FAILED if outcome.model is None else LEARNING
        counts["fallbacks"] = training.guard.fallbacks
        counts["doubt_from"] = exciter.written + min(_GRACE << min(counts["tests"] - 1, 20), _LONGEST_GRACE)

    def review(self, training: Training) -> None:
        """Test again if there is evidence against the model in use. Call when the learner is at rest."""
        exciter, guard = self.exciter, training.guard
        if exciter.stage not in (LEARNING, FAILED) or training.frozen or exciter.written < self.counts["doubt_from"]:
            return
        is_harmful = guard.fallbacks > self.counts["fallbacks"] + 1 and guard.share * training.audit.share < 1
        is_harmful |= guard.fallbacks >= self.counts["fallbacks"] + _FALLBACKS
        is_wrong = exciter.stage == LEARNING and (training.mismatch.suspect.any() or training.dynamics.is_wrong())
        if is_harmful or is_wrong:
            training.step.supervisor.begin_policy()
            self.begin()

    def model(self) -> dict[str, Any] | None:
        if self.found is not None:
            return plant_keys(self._opened, self.found)
        return None if self._opened.config.plant.is_unknown else self._opened.config.plant.plain()

    def summary(self) -> dict[str, Any]:
        exciter = self.exciter
        return {
            "stage": STAGES[exciter.stage],
            "tested_steps": exciter.tested,
            "most_steps": self._lengths[-1],
            "signal": (exciter.excitation * exciter.gains[exciter.holds].max() * (exciter.stage == TESTING)).tolist(),
            "errors": self.errors,
            "order": self.found and len(self.found.A),
        } | {name: self.counts[name] for name in ("tests", "fits", "models")}

    def warnings(self) -> list[str]:
        if self.exciter.stage != FAILED or not self.errors:
            return []
        names, worst = self._opened.config.plant.input_names, max(self.errors)
        poor = [i for i, error in enumerate(self.errors) if error >= _POOR * worst]
        inputs = ", ".join(repr(names[i]) if names else str(i + 1) for i in poor[:8])
        cause = f"the test signal on input {inputs} was too small to learn from (the response is off by {worst:.0%})"
        if self.exciter.gains[self.exciter.holds].max() == 1:
            mend = "raise learner.excitation for it"
        else:
            mend = "a larger one would cost too much beside the disturbance, so test at a quieter time or give a model"
        return [f"no model was found, so the loop keeps to what it had: {cause}; {mend}"]
