"""What every benchmark shares: how long to run, taking turns, and a row of the table."""

from dataclasses import dataclass
from statistics import median

from controller_service.tools.profile.latency import Tally

HEADER = "| name | measure | figures | ratio | target | verdict |\n|---|---|---|---|---|---|"


@dataclass(frozen=True)
class Effort:
    factor: float

    def of(self, count):
        return max(1, round(count * self.factor))

    def turns(self, sides, rounds):
        """Each side once a round, with the order reversed every other round, so that drift favours none."""
        sides = list(sides)
        for number in range(self.of(rounds)):
            yield from reversed(sides) if number % 2 else sides


class Turns(Tally):
    """Latencies over all turns, and turn by turn too: one stall of the machine can set the p99 of the whole."""

    def __init__(self, deadline_us):
        super().__init__(deadline_us)
        self._turns = []

    def next_turn(self):
        self._turns.append(Tally(self.deadline_us))
        return self

    def record(self, *step):
        super().record(*step)
        self._turns[-1].record(*step)

    def typical_p99(self):
        return median(turn.latency.summary()["p99"] for turn in self._turns)


@dataclass(frozen=True)
class Result:
    """The ratio is `top` over `bottom`, and the target is `at_most` or `at_least`."""

    measure: str
    top: float
    bottom: float
    unit: str
    at_most: float | None = None
    at_least: float | None = None
    remark: str = ""

    @property
    def met(self):
        ratio = self.top / self.bottom
        return ratio <= self.at_most if self.at_least is None else ratio >= self.at_least

    def row(self, name):
        figures = f"{figure(self.top)} / {figure(self.bottom)} {self.unit}".strip()
        target = f"≤ {self.at_most:g}" if self.at_least is None else f"≥ {self.at_least:g}"
        cells = [name, self.measure, figures + (f"; {self.remark}" if self.remark else "")]
        cells += [figure(self.top / self.bottom), target, "met" if self.met else "**missed**"]
        return f"| {' | '.join(cells)} |"


def figure(value):
    return f"{value:,.0f}" if value >= 100 else f"{value:#.3g}"
