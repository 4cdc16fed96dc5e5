"""The names in a state folder. Anything named otherwise is the user's, and is never read or deleted.

    run-000007-rig-1/                       one run of a loop, from `open` to `close`
        00000003.journal                    a segment of its records
        00000003-0000012345.checkpoint      its state at byte 12345 of segment 3
        closed                              present once the run has ended
    server.lock                             empty; only on a system that cannot lock the folder itself

A loop's name is any text, so the folder has only a hint of it. The number makes the folder unique.
"""

import os
import re
from pathlib import Path
from typing import NamedTuple

CLOSED, LOCK = "closed", "server.lock"
UNFINISHED_SUFFIX = ".partial"

_RUN = re.compile(r"run-([0-9]{6,18})(-[A-Za-z0-9_-]*)?")
_SEGMENT = re.compile(r"([0-9]{8,18})\.journal")
_CHECKPOINT = re.compile(r"([0-9]{8,18})-([0-9]{10})\.checkpoint")


class Position(NamedTuple):
    """A place between two records. Offset 0 is before the segment, which need not exist."""

    segment: int
    offset: int


def run_folder(state_folder: Path, number: int, name: str) -> Path:
    hint = "-".join(re.findall(r"[A-Za-z0-9_]+", name))[:40]
    return state_folder / f"run-{number:06d}-{hint}".rstrip("-")


def segment_path(run: Path, number: int) -> Path:
    return run / f"{number:08d}.journal"


def checkpoint_path(run: Path, position: Position) -> Path:
    return run / f"{position.segment:08d}-{position.offset:010d}.checkpoint"


def list_runs(state_folder: Path) -> dict[Path, int]:
    """Each run's folder with its number, oldest first."""
    found = sorted((int(match[1]), state_folder / match[0]) for match in _matches(state_folder, _RUN))
    return {folder: number for number, folder in found if folder.is_dir()}


def list_segments(run: Path) -> list[int]:
    return sorted(int(match[1]) for match in _matches(run, _SEGMENT))


def list_checkpoints(run: Path) -> list[Position]:
    return sorted(Position(int(match[1]), int(match[2])) for match in _matches(run, _CHECKPOINT))


def segment_number(file_name: str) -> int | None:
    """The segment that a file of ours is, or points into. None for any other file."""
    match = _SEGMENT.fullmatch(file_name) or _CHECKPOINT.fullmatch(file_name.removesuffix(UNFINISHED_SUFFIX))
    return int(match[1]) if match else None


def is_closed(run: Path) -> bool:
    return (run / CLOSED).exists()


def _matches(folder: Path, pattern: re.Pattern[str]) -> list[re.Match[str]]:
    try:
        return [match for name in os.listdir(folder) if (match := pattern.fullmatch(name))]
    except (FileNotFoundError, NotADirectoryError):
        return []
