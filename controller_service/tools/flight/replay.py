"""Reruns a journal from its oldest checkpoint, and compares each input with the one that was sent."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from controller_service import __version__
from controller_service.control.loop import Loop
from controller_service.errors import InputError
from controller_service.formats.records import Call, Step
from controller_service.service.journal import layout
from controller_service.service.journal.checkpoints import Checkpoint, first_readable
from controller_service.service.journal.layout import Position
from controller_service.service.journal.playback import Player
from controller_service.service.journal.reader import Damage, Hole, Reader
from controller_service.tools.flight.runs import Run
from controller_service.tools.progress import progress
from controller_service.tools.runner import Array

PROGRESS_EVERY = 1024


class Rerun(NamedTuple):
    step: Step
    serial: int | None
    other_input: Array | None  # what the loop computes now, if that is not what was sent
    loop: Loop
    release: str  # that wrote the step


@dataclass
class Verdict:
    loop: str | None
    run: str
    steps: int = 0
    first_step: int | None = None
    last_step: int | None = None
    different_inputs: int = 0
    different_statuses: int = 0
    first_difference: int | None = None
    largest_difference: float = 0.0  # over the largest recorded size of the same input
    damage: list[str] = field(default_factory=list)
    other_release: str | None = None  # that wrote some of the steps
    other_release_steps: int = 0

    def passes(self, tolerance: float) -> bool:
        close = not self.different_inputs or (tolerance > 0 and self.largest_difference <= tolerance)
        return close and not self.different_statuses and not self.damage


def rerun(run: Run, damage: list[str]) -> Iterator[Rerun]:
    """Each step that can be made again. After a hole or an upgrade, that starts again at the next checkpoint."""
    positions = layout.list_checkpoints(run.folder)
    with progress(f"rerunning {run.folder.name}", len(layout.list_segments(run.folder))) as show:
        while checkpoint := first_readable(run.folder, positions, damage):
            player = Player(loop := checkpoint.loop())
            reader = Reader(run.folder, loop.n_x, loop.n_u, checkpoint.position, checkpoint.serial)
            first_segment = min(layout.list_segments(run.folder), default=0)
            upgrade = _next_release(run, positions, checkpoint)
            for count, record in enumerate(reader):
                if upgrade and reader.position > upgrade:
                    break
                if count % PROGRESS_EVERY == 0:
                    show(reader.position.segment - first_segment)
                try:
                    if isinstance(record, Step):
                        yield Rerun(record, reader.serial, player.respond(record), loop, checkpoint.release)
                        player.follow_up(record)
                    elif isinstance(record, Call):
                        player.call(record)
                except InputError as error:
                    record = Hole(f"the loop refuses a record: {error}")
                if isinstance(record, Damage | Hole):
                    damage.append(f"{record.description}; the next step was {loop.t}")
                if isinstance(record, Hole):
                    break
            else:
                return
            positions = [position for position in positions if position > reader.position or position == upgrade]


def _next_release(run: Run, positions: list[Position], start: Checkpoint) -> Position | None:
    """The first checkpoint that this release wrote, in a run that another began."""
    later = [position for position in positions if position > start.position and start.release != __version__]
    checkpoints = filter(None, (first_readable(run.folder, [position], []) for position in later))
    return next((checkpoint.position for checkpoint in checkpoints if checkpoint.release == __version__), None)


def verify(run: Run) -> Verdict:
    verdict = Verdict(run.name, run.folder.name)
    sizes = differences = np.zeros(())
    for step, _, other_input, loop, release in rerun(run, verdict.damage):
        if release != __version__:
            verdict.other_release = release
            verdict.other_release_steps += 1
        if not verdict.steps:
            verdict.first_step = step.t
        verdict.steps += 1
        verdict.last_step = step.t
        sizes = np.maximum(sizes, np.abs(step.u))
        if other_input is not None:
            verdict.different_inputs += 1
            differences = np.maximum(differences, np.abs(other_input - step.u))
        verdict.different_statuses += loop.status != step.status
        if verdict.first_difference is None and (other_input is not None or loop.status != step.status):
            verdict.first_difference = step.t
    verdict.largest_difference = float(np.max(differences / np.where(sizes > 0, sizes, 1)))
    return verdict
