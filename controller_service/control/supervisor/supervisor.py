"""Decides, at each step and from measurements alone, how much of the learned action may reach the plant.

The policy takes all that the model cannot explain for a disturbance. That is wrong when a sensor sticks, a hand holds
the plant or a drive trips, and a simulation fed with the same residuals cannot tell. So there are two checks.

- `screen.py` judges the reading, before the law.
- `supervise.py` judges the action, after it.

A lasting jump or a larger action may also be a real change of load, so either gets a `trial`. The flags of each step's
sample tell the learner what to leave out, and what to unlearn.
"""

import math

import numpy as np

from controller_service.compiled.arrays import Array
from controller_service.compiled.state import Integers, State, Vector
from controller_service.control.filters.envelope import Envelope
from controller_service.control.learners.interface import signal_weights
from controller_service.control.plant import Plant
from controller_service.control.supervisor.probe import Probe
from controller_service.control.supervisor.readings import (
    Readings,
)
from controller_service.control.supervisor.trial import (
    Trial,
)

CAUSES = ("ok", "jump", "stuck", "no_effect", "saturated")
FINE, JUMP, STUCK, NO_EFFECT, SATURATED = range(len(CAUSES))

# The swell fades at the first rate. The crest fades half as fast as the filter's slowest mode, between the two.
SWELL_KEEP, _SLOWEST_CREST = 0.97, 0.998


class Supervisor(State):
    _caches = "plant may_probe crest_keep"

    # Parameters
    plant: Plant
    may_probe: int
    crest_keep: float
    frozen: int = 0
    # What it judges by
    readings: Readings
    envelope: Envelope
    trial: Trial
    base_level: Vector  # the recent size of K's part of each input
    wild_peak: Vector  # of the latest few residuals, while they are wild
    crest: float = 0.0  # the largest of their sizes, and of the latest ones
    swell: float = 0.0
    clear_peak: Vector  # the usual peaks, and the signal, at the last clear point
    clear_signal: Vector
    # For how many steps each thing has been so
    stuck: int = 0
    wild: int = 0
    calm: int = 0
    saturated: int = 0
    quiet: int = 0
    engaged: int = 0  # in the fade-in
    # The action that was sent, without any probe: the last, its long mean and its mean square
    held: Vector
    steady: Vector
    square: Vector
    # What it has found
    flags: int = 0  # for this step's sample
    cause: int = FINE
    events: Integers  # by cause
    probed_steps: int = 0
    latest_cause: int = FINE
    latest_place: int = 0  # the state or the input at fault
    since_event: int = 0

    @classmethod
    def over(cls, plant: Plant, numbers: dict[str, Array], may_probe: bool) -> "Supervisor":
        n, m, P = plant.n, len(plant.K), signal_weights(numbers)
        curvature = numbers.get("curvature", np.zeros((m, m))).copy()
        lengths = dict.fromkeys(["base_level", "held", "steady", "square"], m)
        lengths |= dict.fromkeys(["wild_peak", "clear_peak", "clear_signal"], n)
        return cls(
            plant=plant,
            may_probe=int(may_probe),
            crest_keep=min(max(math.sqrt(numbers.get("filter_radius", 0.0)), SWELL_KEEP), _SLOWEST_CREST),
            readings=Readings.unseen(P, n),
            envelope=Envelope(curvature=curvature, drift=np.zeros(m)),
            trial=Trial(probe=Probe.of(plant, P, numbers)),
            events=np.zeros(len(CAUSES), np.int64),
            **{name: np.zeros(length) for name, length in lengths.items()},  # type: ignore[arg-type]
        )

    def begin_episode(self) -> None:
        """What was the matter with the last one is over."""
        self.trial.dismiss()
        self.readings.repeats[:] = self.readings.move[:] = self.readings.stillness = 0.0
        self.stuck = self.wild = self.saturated = 0

    def begin_policy(self) -> None:
        self.begin_episode()
        self.envelope.forget()
        self.held[:] = self.steady[:] = self.square[:] = self.trial.strikes = 0
