"""Fuzz target: whatever a state folder holds, reading it gives a working loop or a clear error.

The first byte picks a file of the stored sample, and the rest replaces it. If that byte is odd the checksums are first
made right, so that the input reaches the code behind them.
"""

import atexit
import shutil
import tempfile
from contextlib import suppress
from functools import cache
from pathlib import Path

import numpy as np

from controller_service.errors import InputError
from controller_service.formats import records
from controller_service.service.journal import layout
from controller_service.service.journal.checkpoints import first_readable
from controller_service.service.journal.recovery import recover
from controller_service.tools.flight.recording import read_recording
from controller_service.tools.flight.replay import verify
from controller_service.tools.flight.runs import find_runs
from fuzz.engine import run_guided

SAMPLE = Path(__file__).parent.parent / "tests" / "durable" / "sample-v1"


@cache
def files():
    scratch = tempfile.mkdtemp(prefix="journal-")
    atexit.register(shutil.rmtree, scratch)
    shutil.copytree(SAMPLE, scratch, dirs_exist_ok=True)
    return [(path, path.read_bytes()) for path in sorted(Path(scratch).glob("run-*/0*"))]


def seeds():
    return [bytes([2 * index + odd]) + data for index, (_, data) in enumerate(files()) for odd in (0, 1)]


def resealed(data):
    offset = records.HEADER_SIZE
    pieces = [records.sealed(data[: offset - records.CRC.size])]
    while offset + records.HEAD.size <= len(data) and (length := records.HEAD.unpack_from(data, offset)[0]):
        pieces.append(records.sealed(data[offset : offset + length]))
        offset += length + records.CRC.size
    return b"".join(pieces) + data[offset:]


def check(data):
    if not data:
        return None
    path, original = files()[data[0] // 2 % len(files())]
    path.write_bytes(resealed(data[1:]) if data[0] % 2 else data[1:])
    try:
        return read_in_every_way(path.parent)
    finally:
        path.write_bytes(original)


def read_in_every_way(run):
    with suppress(InputError):
        verify(find_runs(run)[0])
    with suppress(InputError):
        recording = read_recording(run, policies=0)
        assert len(recording.t) == len(recording.x) == len(recording.w) == len(recording.cost)
    try:
        checkpoint = first_readable(run, layout.list_checkpoints(run)[::-1], [])
        if checkpoint is None:
            return "lost"
        recovered = recover(checkpoint)
    except InputError:
        return "refused"
    loop = recovered.loop
    if loop.t <= 2**53:
        loop.x[:] = 1
        loop.respond(loop.t)
        assert np.isfinite(loop.u).all()
    return "damaged" if recovered.damage else "recovered"


if __name__ == "__main__":
    run_guided(seeds(), check)
