"""Brings an open run back: its newest intact checkpoint, and then every good record after it."""

import os
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from controller_service.control.loop import Loop
from controller_service.errors import InputError
from controller_service.formats import records
from controller_service.formats.records import Call, Step
from controller_service.service.journal import layout
from controller_service.service.journal.checkpoints import Checkpoint
from controller_service.service.journal.playback import Player
from controller_service.service.journal.reader import Damage, Hole, Reader
from controller_service.service.journal.space import Space


@dataclass(frozen=True)
class Recovered:
    loop: Loop
    serial: int
    steps: int
    damage: list[str]
    adopted: bool  # learning was under way, and recovery finished it: the journal has yet to say so


def recover(checkpoint: Checkpoint) -> Recovered:
    loop = checkpoint.loop()
    player, damage, steps = Player(loop), [], 0
    refused, first_refusal = 0, ""
    reader = Reader(checkpoint.path.parent, loop.n_x, loop.n_u, checkpoint.position, checkpoint.serial)
    for record in reader:
        try:
            if isinstance(record, Step):
                player.respond(record)
                player.follow_up(record)
                steps += 1
            elif isinstance(record, Call):
                player.call(record)
            elif isinstance(record, Damage | Hole):  # go on: the loop takes the missing steps as lost samples
                damage.append(f"{record.description}; the next step was {loop.t}")
        except InputError as error:
            refused, first_refusal = refused + 1, first_refusal or str(error)
    if refused:
        damage.append(f"{refused} records did not fit the loop and were left out; the first: {first_refusal}")
    adopted = player.handed_over
    player.finish_learning()
    return Recovered(loop, reader.serial or 0, steps, damage, adopted)


def tidy(run: Path, space: Space) -> None:
    """Give back what a killed server had reserved. Damaged bytes stay, as evidence."""
    with suppress(OSError):
        for path in run.glob("*" + layout.UNFINISHED_SUFFIX):
            if layout.segment_number(path.name) is not None:
                space.delete(path)
        for number in layout.list_segments(run)[-3:]:  # a retiring one, the current one and the spare
            path = layout.segment_path(run, number)
            data = path.read_bytes()
            written = len(data.rstrip(b"\0"))
            size = written + records.CRC.size + len(records.END_MARK)
            if not written:
                space.delete(path)
            elif size < len(data):
                os.truncate(path, size)
                space.shrink(path, size)
