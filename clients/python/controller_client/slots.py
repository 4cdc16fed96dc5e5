"""The shared-memory lane, `shm://NAME`: its files, and a client's slot in them. proto/README.md has the layout.

A slot carries only plain steps and their replies. The server declines all else, and that goes by the lane's socket.
"""

import mmap
import os
import re
import stat
import struct
import sys
from contextlib import suppress
from time import monotonic_ns, sleep
from time import perf_counter as clock
from zlib import crc32

from controller_client.errors import ServiceError

SCHEME = "shm://"
MAGIC, VERSION, SLOTS, BOX = b"CTRLSLOT", 1, 128, 4096  # a slot is a box for the request, and one for the reply
HEADER = struct.Struct("<8sqq")  # magic, version, and the seed of every checksum
ASLEEP, BELLS = 8, 16  # words of the first box: whether the server must be woken, and each slot's latest token
HEAD, CHECKSUM = struct.Struct("<qI"), struct.Struct("<I")  # a box has a token, a length, a frame and their CRC-32
SIZE, LARGEST_FRAME = BOX * (1 + 2 * SLOTS), BOX - HEAD.size - CHECKSUM.size
DECLINED = b""

_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9_.-]{0,47}")
_QUICK_LOOKS, _SPIN_S, _LONGEST_NAP_S = range(128), 300e-6, 1e-3
_WHOLE = 0x2144DF1C  # the CRC-32 of anything that ends in its own
_pack_head, _pack_checksum = HEAD.pack, CHECKSUM.pack


def _is_linux() -> bool:
    try:
        import fcntl
    except ImportError:
        return False
    return sys.platform == "linux" and hasattr(fcntl, "F_OFD_SETLK") and hasattr(os, "geteuid")


def folder_of(name: str) -> str:
    if not _is_linux():
        raise ServiceError("the shared-memory lane needs Linux; use tcp://127.0.0.1:PORT")
    if not _NAME.fullmatch(name):
        raise ServiceError(f"{name!r} cannot name a shared-memory lane; use up to 48 letters, digits, _, . and -")
    return f"/dev/shm/controller-service-{os.geteuid()}-{name}"


def claim_folder(name: str) -> str:
    """Either side may come first. Anyone can make a folder there, so one that is not this user's alone is refused."""
    folder = folder_of(name)
    try:
        with suppress(FileExistsError):
            os.mkdir(folder, 0o700)
        found = os.lstat(folder)
    except OSError as error:
        raise ServiceError(f"cannot make {folder}: {error.strerror}; use ipc:// or tcp:// on this machine") from None
    if not stat.S_ISDIR(found.st_mode) or found.st_uid != os.geteuid() or found.st_mode & 0o077:
        raise ServiceError(f"{folder} is not a folder that only you can open; remove it, or choose another name")
    return folder


class Slot:
    """It is held by a lock on the file, which the kernel undoes if this process is killed."""

    def __init__(self, name: str) -> None:
        self._name, self._folder = name, claim_folder(name)
        self._descriptors: list[int] = []
        self._inode = self.capacity = 0  # no frame fits until a slot has been found

    def socket_endpoint(self) -> str:
        return f"ipc://{self._folder}/socket"

    def attach(self) -> None:
        """Take a slot in the present server's file, unless that is done. With none to be had, the socket serves."""
        with suppress(OSError, ValueError, ServiceError):
            if os.stat(f"{self._folder}/slots").st_ino != self._inode or not self.capacity:
                self._detach()
                claim_folder(self._name)
                self._open()

    def _open(self) -> None:
        import fcntl

        for file in ("slots", "bell"):  # a pipe that we read too can never raise SIGPIPE
            self._descriptors.append(os.open(f"{self._folder}/{file}", os.O_RDWR | os.O_NONBLOCK | os.O_NOFOLLOW))
        slots, self._bell = self._descriptors
        self._inode, self._map = os.fstat(slots).st_ino, mmap.mmap(slots, SIZE)
        magic, version, self._seed = HEADER.unpack_from(self._map)
        for index in range(SLOTS if (magic, version) == (MAGIC, VERSION) else 0):
            with suppress(BlockingIOError, PermissionError):
                fcntl.fcntl(slots, fcntl.F_OFD_SETLK, struct.pack("hhqqi4x", fcntl.F_WRLCK, os.SEEK_SET, index, 1, 0))
                self._words, self._bell_at = memoryview(self._map).cast("q"), BELLS + index
                self._request_at, self._reply_at = BOX * (1 + 2 * index), BOX * (2 + 2 * index)
                self._token, self._seed, self.capacity = monotonic_ns(), self._seed & 0xFFFFFFFF, LARGEST_FRAME
                return

    def _detach(self) -> None:
        self.capacity, self._words, self._map = 0, memoryview(b""), None  # type: ignore[assignment]
        while self._descriptors:
            os.close(self._descriptors.pop())

    def close(self) -> None:
        import fcntl

        self._detach()
        with suppress(OSError):  # unless a server has the folder
            self._descriptors.append(folder := os.open(self._folder, os.O_RDONLY | os.O_DIRECTORY))
            if not os.listdir(folder):
                fcntl.flock(folder, fcntl.LOCK_EX | fcntl.LOCK_NB)
                os.rmdir(self._folder)
        self._detach()

    def post(self, frame: bytes) -> None:
        self._token = token = self._token + 1
        body, at = _pack_head(token, len(frame)) + frame, self._request_at
        self._map[at : at + len(body) + 4] = body + _pack_checksum(crc32(body, self._seed))
        self._words[self._bell_at] = token
        if self._words[ASLEEP]:
            self._ring()

    def collect(self, until: float) -> bytes | None:
        """The reply to the latest post, or DECLINED. None if there is neither by that reading of `perf_counter`."""
        words, token, at = self._words, self._token, self._reply_at
        word, began = at >> 3, 0.0
        while True:
            for _ in _QUICK_LOOKS:
                if words[word] == token:
                    end = at + 12 + min(words[word + 1] & 0xFFFFFFFF, LARGEST_FRAME)
                    if crc32(box := self._map[at : end + 4], self._seed) == _WHOLE:
                        return box[12:-4]
                    break
            if (now := clock()) >= until:
                self.attach()
                return None
            began = began or now
            if now - began < _SPIN_S or until - now < _SPIN_S:
                os.sched_yield()  # the server may be waiting for this core
            else:
                self._ring()  # Python has no memory barrier, so it may have been seen awake as it fell asleep
                sleep(min(now - began - _SPIN_S, until - now - _SPIN_S / 2, _LONGEST_NAP_S))

    def _ring(self) -> None:
        with suppress(BlockingIOError):
            os.write(self._bell, b"\0")
