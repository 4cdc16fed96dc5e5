"""CURVE key files, in ZeroMQ's certificate format: NAME.key is public, and NAME.key_secret holds both keys."""

import os
import re
import struct
from contextlib import ExitStack
from pathlib import Path

import zmq
from zmq.utils import z85

from controller_service.errors import InputError

PUBLIC_SUFFIX, SECRET_SUFFIX = ".key", ".key_secret"
LARGEST_FILE = 65536

_PUBLIC_PART = 'metadata\ncurve\n    public-key = "{}"\n'


def write_key_pair(stem: Path) -> tuple[Path, Path]:
    """Write a new pair and return its public and secret paths. No file is overwritten."""
    public_key, secret_key = (key.decode() for key in zmq.curve_keypair())
    public, secret = Path(f"{stem}{PUBLIC_SUFFIX}"), Path(f"{stem}{SECRET_SUFFIX}")
    body = _PUBLIC_PART.format(public_key)
    files = [
        (public, 0o644, f"# A public CURVE key. Copy it to the other end.\n{body}"),
        (secret, 0o600, f'# A secret CURVE key. Keep it on this machine.\n{body}    secret-key = "{secret_key}"\n'),
    ]
    stem.parent.mkdir(parents=True, exist_ok=True)
    with ExitStack() as undo:
        for path, mode, text in files:
            try:
                descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode)
            except FileExistsError:
                raise InputError(f"{path} exists; choose another name, or delete the old pair first") from None
            undo.callback(path.unlink)
            with open(descriptor, "w", encoding="ascii") as file:
                file.write(text)
        undo.pop_all()
    return public, secret


def write_public_key(stem: Path, key: bytes) -> Path:
    path = Path(f"{stem}{PUBLIC_SUFFIX}")
    path.write_text(_PUBLIC_PART.format(key.decode()), encoding="ascii")
    return path


def read_public_key(path: Path) -> bytes:
    return _read_key(path, "public", PUBLIC_SUFFIX)


def read_secret_key(path: Path) -> bytes:
    return _read_key(path, "secret", SECRET_SUFFIX)


def _read_key(path: Path, kind: str, suffix: str) -> bytes:
    try:
        with path.open("rb") as file:
            text = file.read(LARGEST_FILE).replace(b"\0", b"")  # keys are ASCII, so this reads UTF-16 too
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}; `controller-service keygen` makes keys") from None
    keys: list[bytes] = re.findall(rb"(?:^|[\r\n])[ \t]*%b-key[ \t]*=[ \t]*[\"']?([^\s\"']*)" % kind.encode(), text)
    if not keys:
        raise InputError(f"{path} holds no {kind} key; name the NAME{suffix} that `controller-service keygen` wrote")
    if len(keys) > 1:
        raise InputError(f"{path} holds {len(keys)} {kind} keys; give each a file of its own")
    try:
        if len(z85.decode(keys[0])) == 32:
            return keys[0]
    except (KeyError, ValueError, struct.error):
        pass
    raise InputError(f"the {kind} key in {path} is damaged: it must be 40 characters of Z85; copy the file again")
