"""Which cost holds for which sample, kept until the learner has caught up."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from controller_service.compiled.arrays import Array
from controller_service.control.costs.form import Cost, CostKind
from controller_service.control.costs.set_point import aim

_REMEMBERED = 4  # a cost that switches among a few is parsed once


class Parsed(NamedTuple):
    raw: Any
    cost: Cost


class Schedule:
    def __init__(self, configured: CostKind, parse: Callable[[Any], Cost], steady: tuple[Array, Array | None]) -> None:
        self._parse, self._steady = parse, steady
        self._recent: list[Parsed] = []
        self.configured = Parsed(None, self._compile(configured))
        self.changes = [(0, self.configured)]  # from which sample on

    @property
    def latest(self) -> Parsed:
        return self.changes[-1][1]

    def parse(self, raw: Any) -> Parsed:
        for parsed in self._recent:
            if parsed.raw == raw:
                return parsed
        self._recent = [Parsed(raw, self._compile(raw)), *self._recent[: _REMEMBERED - 1]]
        return self._recent[0]

    def _compile(self, raw: Any) -> Cost:
        with np.errstate(all="ignore"):
            cost = self._parse(raw)
            aim(cost, *self._steady)
        return cost

    def hold_from(self, sample: int, parsed: Parsed) -> None:
        if parsed is not self.latest:
            if self.changes[-1][0] == sample:
                self.changes.pop()
            self.changes.append((sample, parsed))

    def release(self, learned: int) -> None:
        """Drop the costs that only samples before `learned` need."""
        while len(self.changes) > 1 and self.changes[1][0] <= learned:
            del self.changes[0]
