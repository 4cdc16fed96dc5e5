"""Waiting on several sockets, and those that have a path for an address."""

import errno
import os
import re
import select
import socket
import tempfile
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any, Protocol

import zmq

from controller_service.errors import InputError
from controller_service.service.system.host import IS_POSIX, has
from controller_service.service.system.locks import take_lock

HAS_IPC = has(socket, "AF_UNIX") and zmq.has("ipc")
CAN_PASS_SOCKETS = IS_POSIX  # to a child, as a descriptor
READABLE = getattr(select, "POLLIN", 1)

_LONGEST_FOLDER = 70  # leaves room in the 103 bytes of the shortest ipc path, which is macOS's


class Poller(Protocol):
    def register(self, descriptor: int, events: int, /) -> None: ...

    def unregister(self, descriptor: int, /) -> None: ...

    def poll(self, milliseconds: int, /) -> list[tuple[int, int]]: ...


class _Selecting:
    """As much of `select.poll` as the server needs. On Windows it takes only sockets, and at least one."""

    def __init__(self) -> None:
        self._descriptors: list[int] = []

    def register(self, descriptor: int, events: int, /) -> None:
        self._descriptors.append(descriptor)

    def unregister(self, descriptor: int, /) -> None:
        self._descriptors.remove(descriptor)

    def poll(self, milliseconds: int, /) -> list[tuple[int, int]]:
        return [(ready, READABLE) for ready in select.select(self._descriptors, [], [], milliseconds / 1000)[0]]


def new_poller() -> Poller:
    return select.poll() if has(select, "poll") else _Selecting()


def passing(descriptor: int) -> dict[str, Any]:
    """The options of `Popen` that hand a socket to the child, if that can be done."""
    return {"pass_fds": [descriptor]} if CAN_PASS_SOCKETS else {}


def make_private_folder() -> Path:
    """A temporary one that only this user can open, with room for an ipc path in it."""
    is_too_long = HAS_IPC and len(os.fsencode(tempfile.gettempdir())) > _LONGEST_FOLDER
    return Path(tempfile.mkdtemp(prefix="controller-", dir="/tmp" if is_too_long else None))


def claim_ipc_path(path: str, held: ExitStack) -> None:
    """Until `held` closes. libzmq deletes whatever is at the path, be it a live server's socket or a user's file."""
    if not HAS_IPC:
        raise InputError("ipc:// needs Unix sockets, as on Linux and macOS; here, use tcp://127.0.0.1:PORT")
    if len(os.fsencode(path)) > zmq.IPC_PATH_MAX_LEN:
        raise InputError(f"an ipc path holds at most {zmq.IPC_PATH_MAX_LEN} bytes; choose a shorter one than {path}")
    if path.startswith(("*", "@")):  # a fresh path, or an abstract name, which the kernel keeps to one owner
        return
    if os.path.lexists(path) and not Path(path).is_socket():
        raise InputError(f"{path} exists and is not a socket, and binding would delete it; choose another path")
    taken = InputError(f"another server is listening at ipc://{path}; stop it, or choose another path")
    # The lock settles two servers that start together; the probe finds programs that take no lock.
    lock = Path(f"{path}.lock")
    with lock.open("ab") as file:
        is_ours = file.tell() == 0
    try:
        held.callback(take_lock(lock, lock))
    except BlockingIOError:
        raise taken from None
    if is_ours:
        held.callback(lock.unlink, missing_ok=True)
    with socket.socket(socket.AF_UNIX) as probe:
        probe.setblocking(False)
        if probe.connect_ex(path) not in (errno.ENOENT, errno.ECONNREFUSED):
            raise taken
    held.callback(Path(path).unlink, missing_ok=True)  # libzmq leaves the socket's file behind


def tell_systemd_ready() -> None:
    """If it is waiting for that, under Type=notify."""
    if (address := os.environ.pop("NOTIFY_SOCKET", None)) and has(socket, "AF_UNIX"):
        with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as notifier, suppress(OSError):
            notifier.sendto(b"READY=1", re.sub("^@", "\0", address))
