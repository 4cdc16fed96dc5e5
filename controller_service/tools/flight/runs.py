"""Finds the runs in a state folder, and the one that a user means."""

from dataclasses import dataclass
from pathlib import Path

from controller_service.control.design import Design
from controller_service.errors import InputError
from controller_service.files.source import listed
from controller_service.service.journal import layout
from controller_service.service.journal.checkpoints import first_readable


@dataclass(frozen=True)
class Run:
    """One life of a loop, from `open` to `close`, through any number of restarts."""

    folder: Path
    name: str | None  # None if no checkpoint of it is intact

    def design(self) -> Design:
        damage: list[str] = []
        checkpoint = first_readable(self.folder, layout.list_checkpoints(self.folder), damage)
        if checkpoint is None:
            raise InputError(f"{self.folder} has no intact checkpoint, so it cannot be read ({listed(damage, 3)})")
        return checkpoint.design()


def is_state_folder(path: Path) -> bool:
    return bool(layout.list_runs(path) or layout.list_checkpoints(path))


def find_runs(folder: Path, loop: str | None = None) -> list[Run]:
    """The runs of `loop`, or of every loop, oldest first. `folder` is a state folder, or one run's folder in it."""
    if not folder.is_dir():
        cause = "is a file" if folder.exists() else "does not exist"
        raise InputError(f"{folder} {cause}; name the folder that was given to `serve --state-dir`")
    runs = []
    for path in layout.list_runs(folder) or [folder]:
        if positions := layout.list_checkpoints(path):
            checkpoint = first_readable(path, positions, [])
            runs.append(Run(path, checkpoint.name if checkpoint else None))
    if not runs:
        raise InputError(f"{folder} holds no recording; name the folder that was given to `serve --state-dir`")
    if chosen := [run for run in runs if loop in (None, run.name)]:
        return chosen
    raise InputError(f"{folder} holds no loop named {loop!r}; it has {_names(runs)}")


def choose_run(folder: Path, loop: str | None, notes: list[str]) -> Run:
    """The newest run of the only loop, or of the one named."""
    runs = find_runs(folder, loop)
    if len({run.name for run in runs}) > 1:
        raise InputError(f"{folder} holds several loops; choose one with --loop: {_names(runs)}")
    if len(runs) > 1:
        newest, older = runs[-1].folder.name, listed((run.folder.name for run in runs[-2::-1]), 3)
        notes.append(f"this is the loop's newest run, {newest}; for an older one, name its folder: {older}")
    return runs[-1]


def _names(runs: list[Run]) -> str:
    return listed(dict.fromkeys(f"{run.folder.name} (damaged)" if run.name is None else repr(run.name) for run in runs))
