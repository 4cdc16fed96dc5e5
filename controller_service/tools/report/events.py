"""The episodes of each status other than "ok": when the supervisor stepped in, a test ran, or steps were lost."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from controller_service.control.supervisor.supervisor import CAUSES
from controller_service.tools.report.plot import Lane
from controller_service.tools.report.run import Run
from controller_service.tools.runner import Array

FAULTS = (*CAUSES[1:], "fallback", "overflow")
_MOST_EPISODES = 5000  # that are drawn apart; beyond that, the nearest are joined
_MEANINGS = {
    "jump": "a reading jumped far beyond anything seen",
    "stuck": "a reading stopped changing",
    "no_effect": "an input lost its effect",
    "saturated": "the base asked for more than the limits allow",
    "fallback": "learning did harm, or faults kept coming, so the base ran alone",
    "overflow": "a signal passed 1e100",
    "identifying": "the base ran alone, with a test signal, to find a model",
    "no_model": "the base ran alone, with no model and no test",
    "predicted": "a lost reading was predicted from the model",
    "gap": "steps were lost before this one",
    "stale": "learning was behind, to hold the latency budget",
    "probing": "no status, but periods in which the supervisor probed an input",
}


@dataclass(frozen=True)
class Episodes:
    """Stretches of steps in a row that had one status."""

    status: str
    starts: Array
    lengths: Array

    @property
    def meaning(self) -> str:
        return _MEANINGS.get(self.status, "a status that this release does not know")

    @property
    def is_fault(self) -> bool:
        return self.status in FAULTS

    def lane(self, run: Run) -> Lane:
        ends = self.starts + self.lengths
        pauses = self.starts[1:] - ends[:-1]
        apart = pauses > (np.sort(pauses)[-_MOST_EPISODES] if len(pauses) >= _MOST_EPISODES else -1)
        starts, ends = self.starts[np.append(True, apart)], ends[np.append(apart, True)]
        return Lane(self.status, "fault" if self.is_fault else "aside", run.clock(starts), run.clock(ends))


def episodes(run: Run) -> list[Episodes]:
    """In the order of their first appearance."""
    found = []
    for status in np.unique(run.status[run.status != "ok"]):
        first, after = _stretches(run.status == status)
        found.append(Episodes(str(status), run.t[first], run.t[after - 1] + 1 - run.t[first]))
    if run.probed_steps:  # no reply tells of a probe, so it is placed only as finely as the count was sampled
        first, after = _stretches(np.diff(run.probed) > 0)
        found.append(Episodes("probing", run.policy_t[first] + 1, run.policy_t[after] - run.policy_t[first]))
    return sorted(found, key=lambda each: each.starts[0])


def _stretches(holds: NDArray[np.bool_]) -> NDArray[np.intp]:
    """Two rows: where each begins, and the place after its end."""
    return np.flatnonzero(np.diff(holds, prepend=False, append=False)).reshape(-1, 2).T
