"""One owner for a folder or a file. The system ends a lock when its process dies, so none is ever stale."""

import errno
import os
from collections.abc import Callable
from functools import partial
from pathlib import Path

from controller_service.service.system.host import IS_POSIX, fcntl

Release = Callable[[], None]

_SETTLING_S = 1.0  # two that start together must not both give up, and Windows frees a dead process's locks late


def take_lock(path: Path, stand_in: Path) -> Release:
    """Lock `path`, which exists. Raises BlockingIOError if it has an owner, even in this process.

    Where a folder cannot be locked, or a file not without shutting its readers out, the empty file `stand_in` is.
    """
    return _lock_itself(path) if IS_POSIX else _lock_stand_in(stand_in)


def _lock_itself(path: Path) -> Release:
    """For a folder, this works on a full or read-only disk too."""
    descriptor = os.open(path, os.O_RDONLY if path.is_dir() else os.O_WRONLY)  # NFS locks only for a writer
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError:
        os.close(descriptor)
        raise
    return partial(os.close, descriptor)


def _lock_stand_in(path: Path) -> Release:
    """SQLite comes with Python, and knows each system's file locks. A transaction that never ends writes nothing."""
    import sqlite3

    if not path.exists():
        path.touch()  # whose error names the cause, as SQLite's does not
    database = None
    try:
        database = sqlite3.connect(path, timeout=_SETTLING_S, isolation_level=None, check_same_thread=False)
        database.execute("PRAGMA journal_mode = MEMORY")
        database.execute("BEGIN EXCLUSIVE")
        database.execute("PRAGMA user_version = 1")  # or a file that we may only read would get a shared lock
    except sqlite3.Error as error:
        if database is not None:
            database.close()
        if error.sqlite_errorcode == sqlite3.SQLITE_BUSY:
            raise BlockingIOError(errno.EAGAIN, "it is in use", str(path)) from None
        cause = "must be empty, so move it away" if error.sqlite_errorcode == sqlite3.SQLITE_NOTADB else f"({error})"
        raise OSError(errno.ENOLCK, f"the lock's file {path.name} {cause}", str(path)) from None
    return database.close
