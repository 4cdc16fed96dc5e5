"""The state folder of a running server: its lock, its journals, and the thread that does their slow work."""

import itertools
import logging
import math
import os
import queue
import threading
import time
from contextlib import suppress
from pathlib import Path

from controller_service import __version__
from controller_service.control.loop import Loop
from controller_service.errors import InputError
from controller_service.service.journal import layout
from controller_service.service.journal.checkpoints import describe_loop, first_readable
from controller_service.service.journal.journal import Job, Journal
from controller_service.service.journal.layout import Position
from controller_service.service.journal.recovery import recover, tidy
from controller_service.service.journal.run_files import RunFiles
from controller_service.service.journal.space import Space
from controller_service.service.monitoring.logs import log_event
from controller_service.service.system.disk import allow_open_files
from controller_service.service.system.locks import Release, take_lock
from controller_service.service.system.mapping import survive_bus_errors

MAINTENANCE_INTERVAL_S = 0.5
OPEN_FILES = 8192  # each loop maps up to three segments, and each map holds a descriptor


class Store:
    def __init__(self, folder: Path, limit_mb: float = 1024) -> None:
        if not 1 <= limit_mb < math.inf:
            raise InputError(f"--state-limit-mb is {limit_mb:g}; give at least 1")
        self._folder = folder.absolute()
        self._unlock = _lock_folder(folder)
        self._runs = layout.list_runs(self._folder)
        self._numbers = itertools.count(max(self._runs.values(), default=0) + 1)
        self._space = Space(int(limit_mb * 1e6))
        self._space.count_existing(list(self._runs))
        self._journals: set[Journal] = set()
        self._jobs: queue.SimpleQueue[Job | None] = queue.SimpleQueue()
        survive_bus_errors()
        allow_open_files(OPEN_FILES)
        self._thread = threading.Thread(target=self._work, name="disk", daemon=True)
        self._thread.start()

    def recover(self) -> list[Journal]:
        """The loops that were open, each at its next step. Call once, before `create`."""
        journals: dict[str, Journal] = {}
        for run in reversed(self._runs):
            if layout.is_closed(run):
                continue
            try:
                if journal := self._recover_run(run, taken=journals):
                    journals[journal.name] = journal
            except OSError as error:
                raise InputError(f"cannot read {run}: {error.strerror}; mend that, or move it elsewhere") from None
        return list(reversed(journals.values()))

    def create(self, name: str, loop: Loop) -> Journal:
        """Start a new run. Any thread may call."""
        journal = self._journal(layout.run_folder(self._folder, next(self._numbers), name), name, loop, None)
        journal.begin()
        self._journals.add(journal)
        return journal

    def close(self) -> None:
        """Leave every open loop ready for the next start. No other thread may be inside a loop."""
        if not self._thread.is_alive():
            return
        for journal in self._journals.copy():
            if not journal.closed:
                journal.suspend()
        self._jobs.put(None)
        self._thread.join()
        self._unlock()

    def _journal(self, run: Path, name: str, loop: Loop, resumed_from: Position | None) -> Journal:
        files = RunFiles(run, self._space, describe_loop(name, loop.design), resumed_from)
        return Journal(name, loop, files, self._space, self._jobs.put)

    def _recover_run(self, run: Path, taken: dict[str, Journal]) -> Journal | None:
        damage: list[str] = []
        checkpoint = first_readable(run, layout.list_checkpoints(run)[::-1], damage)
        if checkpoint is None and (damage or layout.list_segments(run)):
            message = "a loop cannot be resumed, since it has no intact checkpoint; its folder is left as it is"
            log_event("loop_lost", message, logging.ERROR, folder=run, damage=damage)
            return None
        if checkpoint is None or checkpoint.name in taken:  # killed inside `open`, or its `close` was not recorded
            with suppress(OSError):
                (run / layout.CLOSED).touch()
            self._space.release(run)
            return None
        name, recovered = checkpoint.name, recover(checkpoint)
        damage += recovered.damage
        for description in damage:
            log_event("journal_damaged", description, logging.WARNING, loop=name, folder=run)
        journal = self._journal(run, name, recovered.loop, checkpoint.position)
        tidy(run, self._space)
        journal.resume(recovered.serial, recovered.steps, damage)
        if recovered.adopted:
            journal.call("adopt")
        if checkpoint.release != __version__:
            journal.checkpoint()  # where a replay can start to expect this release's inputs
        self._journals.add(journal)
        log_event("loop_recovered", "a loop was resumed", loop=name, t=recovered.loop.t, replayed=recovered.steps)
        return journal

    def _work(self) -> None:
        # Loops are maintained one by one across the interval, so that their checkpoints do not all fall together.
        turns: list[Journal] = []
        next_turn = spacing = 0.0
        while self._do_job(timeout=max(0, next_turn - time.monotonic())):
            if time.monotonic() < next_turn:
                continue
            if not turns:
                self._journals -= {journal for journal in self._journals.copy() if journal.closed}
                turns = list(self._journals)
                spacing = MAINTENANCE_INTERVAL_S / max(1, len(turns))
            next_turn = time.monotonic() + spacing
            if turns:
                _run(turns.pop().maintain)

    def _do_job(self, timeout: float) -> bool:
        """Return whether to go on."""
        with suppress(queue.Empty):
            if (job := self._jobs.get(timeout=timeout)) is None:
                return False
            _run(job)
        return True


def _run(job: Job) -> None:
    try:
        job()
    except Exception as error:  # a fault of ours in one loop's files must not end every loop's flushing
        log_event("store_fault", "the disk thread met an unexpected error", logging.ERROR, error=error)


def _lock_folder(folder: Path) -> Release:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        os.listdir(folder)
    except OSError as error:
        cause = "it is a file" if isinstance(error, FileExistsError) else error.strerror
        raise InputError(f"cannot use {folder} as the state folder: {cause}; choose another --state-dir") from None
    try:
        return take_lock(folder, folder / layout.LOCK)
    except BlockingIOError:
        raise InputError(f"another server is using {folder}; stop it, or choose another --state-dir") from None
    except OSError as error:
        mend = "--state-dir must be on a local disk that you may write to"
        raise InputError(f"cannot lock {folder}: {error.strerror}; {mend}") from None
