"""Run h5py and mat-io in a process of their own, since one wrong byte can crash or hang their compiled readers.

The request and the answer are msgpack, so nothing that comes back can be more than data.
"""

import os
import subprocess
import sys
from pathlib import Path
from typing import Any

import msgpack
import numpy as np

_SECONDS = 120
_PROGRAM = "from controller_service.files.matlab.worker import serve; serve()"


def run(task: str, path: Path, *arguments: Any) -> Any:
    """What the function `task` of `objects` or `v73` returns. Any failure is a ValueError."""
    request = msgpack.packb([task, os.fsencode(path), *arguments])
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    try:
        done = subprocess.run(
            [sys.executable, "-P", "-c", _PROGRAM],
            input=request,
            capture_output=True,
            env=environment,
            timeout=_SECONDS,
        )
    except subprocess.TimeoutExpired:
        raise ValueError("reading it did not finish") from None
    if done.returncode:
        raise ValueError(done.stderr.decode(errors="replace").strip().rpartition("\n")[2] or "the reader crashed")
    return msgpack.unpackb(done.stdout, ext_hook=_unpack_array)


def perform(task: str, path: str, *arguments: Any) -> Any:
    if task == "models":
        from controller_service.files.matlab.objects import models

        return models(path, *arguments)
    from controller_service.files.matlab import v73

    return getattr(v73, task)(path, *arguments)


def serve() -> None:
    task, path, *arguments = msgpack.unpackb(sys.stdin.buffer.read())
    # Whatever a library prints must not mix with the answer.
    with os.fdopen(os.dup(1), "wb") as output:
        os.dup2(2, 1)
        answer = perform(task, os.fsdecode(path), *arguments)
        output.write(msgpack.packb(answer, default=_pack_array, unicode_errors="replace"))


def _pack_array(array: Any) -> msgpack.ExtType:
    is_complex = array.dtype.kind == "c"
    values = np.asarray(array, np.complex128 if is_complex else np.float64)
    return msgpack.ExtType(int(is_complex), msgpack.packb([values.shape, values.tobytes()]))


def _unpack_array(is_complex: int, data: bytes) -> Any:
    shape, values = msgpack.unpackb(data)
    return np.frombuffer(values, np.complex128 if is_complex else np.float64).reshape(shape)
