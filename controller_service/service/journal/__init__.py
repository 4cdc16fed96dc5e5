"""The state folder: what lets a killed server resume, and the flight recording of every loop.

A loop is a deterministic function of the calls made on it. So each call is appended to a journal before its reply is
sent, and now and then a checkpoint saves the whole loop. Recovery restores the newest checkpoint and makes the later
calls again. `docs/durability.md` gives the promises and the file formats.

    writing   journal (reply path) -> segment (mapped file);  run_files and space (disk thread);  store (owns them)
    reading   reader (records in order) -> playback (records into a loop) -> recovery
    formats   layout (names), checkpoints, and `formats.records` (bytes)
"""

from controller_service.service.journal.journal import Journal
from controller_service.service.journal.store import Store

__all__ = ["Journal", "Store"]
