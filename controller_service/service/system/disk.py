"""Files that must last: their blocks, their flushing, and other programs' hold on them."""

import errno
import os
import stat
import time
from collections.abc import Callable
from contextlib import suppress
from io import FileIO
from pathlib import Path
from typing import TypeVar

from controller_service.service.system.host import IS_POSIX, fcntl, has, optional_module
from controller_service.service.system.yielding import uninterrupted

T = TypeVar("T")

_NO_FULL_FLUSH = (errno.ENOTSUP, errno.EOPNOTSUPP, errno.ENOTTY, errno.EINVAL)  # each file system has its own word
_PAUSES_S = () if IS_POSIX else (0.001, 0.004, 0.015, 0.06, 0.2, 0.5)


def flush_to_disk(path: Path) -> None:
    """Make a file or a folder's listing safe from a power cut. Unlike `mmap.flush`, this releases the GIL."""
    if not IS_POSIX and path.is_dir():
        return  # Windows cannot open one this way, and NTFS keeps a log of its folders' changes
    # Windows flushes only for a writer. With O_RDWR, it would take a last byte of 26 for a text's end, and cut it off.
    descriptor = os.open(path, os.O_RDONLY if IS_POSIX else os.O_WRONLY)
    try:
        if not _flush_drive(descriptor):
            os.fsync(descriptor)
    finally:
        os.close(descriptor)


def _flush_drive(descriptor: int) -> bool:
    """On macOS, `fsync` leaves the data in the drive's own cache. False if there is no stronger call for this file."""
    if not has(fcntl, "F_FULLFSYNC"):
        return False
    try:
        fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
    except OSError as error:
        if error.errno not in _NO_FULL_FLUSH:
            raise
        return False
    return True


def reserve(file: FileIO, size: int) -> None:
    """Give a new file all of its blocks, as zeros, so that a full disk is an error now."""
    if has(os, "posix_fallocate"):
        with uninterrupted():  # on tmpfs, a signal undoes it
            os.posix_fallocate(file.fileno(), 0, size)
    else:
        while file.tell() < size:
            file.write(bytes(size - file.tell()))


def patiently(action: Callable[[], T]) -> T:
    """Windows will not delete or rename a file while a reader or a virus scanner has it open, nor the reverse."""
    for pause in _PAUSES_S:
        with suppress(PermissionError):
            return action()
        time.sleep(pause)
    return action()


def is_open_to_all(path: Path) -> bool:
    """Whether every user may read it. Windows keeps that in an access list, and its modes always say yes."""
    return IS_POSIX and bool(path.stat().st_mode & stat.S_IROTH)


def allow_open_files(count: int) -> None:
    """Raise the process's limit towards `count`, where it has one."""
    if (resource := optional_module("resource")) is None:
        return
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted = count if hard == resource.RLIM_INFINITY else min(count, hard)
    if 0 <= soft < wanted:
        resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))
