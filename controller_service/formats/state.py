"""A loop's whole state as named arrays, which is what a saved state and a checkpoint hold. There is no pickle."""

import zlib
from typing import Any
from weakref import WeakKeyDictionary

import msgpack
import numpy as np
from numpy.typing import NDArray

from controller_service.control.design import Design, learner_of
from controller_service.control.exciter import LONGEST, STAGES
from controller_service.control.history import History
from controller_service.control.identification.redesign import Found, Outcome
from controller_service.control.loop import Loop
from controller_service.control.supervisor.supervisor import CAUSES
from controller_service.control.validation import validate
from controller_service.errors import InputError
from controller_service.formats.config import fingerprint
from controller_service.formats.fields import COUNTERS, FIELDS
from controller_service.formats.migrations import MIGRATIONS, Snapshot

VERSION = 2
__all__ = ["Snapshot", "pack", "restore", "take_snapshot", "unpack"]

_DAMAGED = "state: is damaged or cut short; restore an intact copy"
_HISTORY = ("policies", "since", "fallback")
_SIZES = {"n", "lags", "depth", "wary", "guarded"}
_FLAGS = {"fallback", "staged", "observed", "wanted", "frozen", "after_gap", "doubted", "given", "withdrawn", "failed"}
_MAGIC, _WRITTEN = b"CSSTATE", "policy.samples.written"
_HISTORY_BYTES = 8 * 2**20  # older policies than fit in this are left out; nothing that the loop does depends on them
_fingerprints: "WeakKeyDictionary[Design, bytes]" = WeakKeyDictionary()  # too slow to work out at every checkpoint
_found_views: "WeakKeyDictionary[Loop, tuple[object, Snapshot]]" = WeakKeyDictionary()  # and so are these


def take_snapshot(loop: Loop) -> Snapshot:
    history = loop.step.law.history
    kept = history.slots()[-max(2, _HISTORY_BYTES // (history.policies[0].nbytes + 1)) :]
    slots = kept + [(history.newest + 1) % len(history.since)] * history.staged
    return {
        "version": np.array([VERSION]),
        "config": _fingerprint(loop.design),
        "loop": _as_words({stored: getattr(loop, name) for stored, name in COUNTERS.items()}),
        "costs": _as_words([(start, parsed.raw) for start, parsed in loop.costs.changes]),
        **({"identifier": _as_words(_identified(loop))} if loop.identifier else {}),
        **{name: view.copy() for name, view in _views(loop).items()},
        **{f"history.{name}": getattr(history, name)[slots] for name in _HISTORY},
    }


def _identified(loop: Loop) -> list[Any]:
    assert loop.identifier is not None
    found = loop.identifier.found
    return [found and found.model_dump(), loop.identifier.errors, loop.identifier.counts]


def restore(loop: Loop, snapshot: Snapshot) -> None:
    """Go back to a snapshot of a loop with the same config, from any release. One that does not fit changes nothing."""
    versions = [each for each in range(1, VERSION + 1) if np.array_equal(snapshot.get("version", []), [each])]
    if not versions:
        raise InputError("state: is of an unknown version; restore it with the controller-service that saved it")
    if not np.array_equal(snapshot.get("config", []), _fingerprint(loop.design)):
        raise InputError("state: was saved under another config; open the loop with that one, or load only its policy")
    if loop.identifier is not None:
        _restore_model(loop, snapshot)
    _restore_arrays(loop, snapshot, versions[0])


def _restore_model(loop: Loop, snapshot: Snapshot) -> None:
    """The shapes of the arrays depend on the model, so a state with another one is tried on a spare loop first."""
    identifier = loop.identifier
    assert identifier is not None
    try:
        model, errors, counts = _from_words(snapshot["identifier"])
        found, errors = model and validate(Found, model), errors and Outcome(errors=errors).errors
        counts = {name: int(counts[name]) for name in identifier.counts}
        if min(counts.values()) < 0 or len(errors or loop.u) != loop.n_u:
            raise ValueError
        spare = Loop(loop.design)
        spare.rebuild(found, loop.working if found == identifier.found else None)
    except Exception:  # msgpack's failures share no narrower class
        raise InputError(_DAMAGED) from None
    _restore_arrays(spare, snapshot, VERSION)
    if found != identifier.found:
        loop.rebuild(found, spare.working)
    identifier.errors, identifier.counts = errors, counts


def _restore_arrays(loop: Loop, snapshot: Snapshot, first_version: int) -> None:
    views, history, costs = _views(loop), loop.step.law.history, loop.costs
    try:
        for version in range(first_version, VERSION):
            snapshot = MIGRATIONS[version](snapshot, take_snapshot(Loop(loop.design)))
        # A later release may have less room for old policies, on which nothing depends.
        snapshot = snapshot | {
            f"history.{name}": snapshot[f"history.{name}"][-len(history.since) :] for name in _HISTORY
        }
        _check_counts(snapshot, views, loop.working, history, loop.step.supervisor.trial.probe.hold)
        saved, raws, written = _from_words(snapshot["loop"]), _from_words(snapshot["costs"]), snapshot[_WRITTEN][0]
        counters = {name: type(getattr(loop, name))(saved[stored]) for stored, name in COUNTERS.items()}
        changes = [(int(start), costs.configured if raw is None else costs.parse(raw)) for start, raw in raws]
        if not changes or counters["counts"].keys() != loop.counts.keys():
            raise ValueError
        if not 0 <= counters["stop"] <= written or not written - 1 <= counters["latest"] <= written:
            raise ValueError
    except Exception:  # msgpack's failures share no narrower class
        raise InputError(_DAMAGED) from None
    for name, view in views.items():
        view[...] = snapshot[name]
    stop = history.newest + history.staged + 1
    history.oldest = stop - len(snapshot["history.since"])
    for name in _HISTORY:
        getattr(history, name)[np.arange(history.oldest, stop) % len(history.since)] = snapshot[f"history.{name}"]
    vars(loop).update(counters)
    costs.changes, loop.batch = changes, tuple(changes)


def _views(loop: Loop) -> Snapshot:
    """A state's arrays are bound once, so these hold until the loop is built anew for another model."""
    if loop not in _found_views or _found_views[loop][0] is not loop.step:
        _found_views[loop] = loop.step, _find_views(loop)
    return _found_views[loop][1]


def _find_views(loop: Loop) -> Snapshot:
    kept = dict(pair for part in ("step", "training", "learner") for pair in getattr(loop, part).saved_fields(part))
    views = {stored: kept.pop(path) for stored, path in FIELDS[learner_of(loop.working.config).kind].items()}
    assert not kept, "a new field needs a stored name, or a place in `_caches`"
    return views


def _fingerprint(design: Design) -> NDArray[np.int64]:
    if design not in _fingerprints:
        _fingerprints[design] = fingerprint(design.config)
    return np.frombuffer(_fingerprints[design], "<i8").copy()


def pack(snapshot: Snapshot) -> bytes:
    fields = {
        name: [kind := array.dtype.str[1:], array.shape, array.astype(f"<{kind}", copy=False).tobytes()]
        for name, array in snapshot.items()
    }
    body = msgpack.packb(fields)
    return b"".join([_MAGIC, bytes([VERSION]), zlib.crc32(body).to_bytes(4, "little"), body])


def unpack(data: bytes) -> Snapshot:
    if not isinstance(data, bytes | bytearray) or len(data) < 12 or not data.startswith(_MAGIC):
        raise InputError("state: is not a saved state; give the bytes that saving one returned")
    if not 0 < data[7] <= VERSION:
        raise InputError(f"state: has format version {data[7]}; restore it with a newer controller-service")
    try:
        if zlib.crc32(data[12:]) != int.from_bytes(data[8:12], "little"):
            raise ValueError
        return {
            name: np.frombuffer(raw, {"f8": "<f8", "i8": "<i8"}[kind]).reshape(shape).astype(kind)
            for name, (kind, shape, raw) in msgpack.unpackb(data[12:]).items()
        }
    except Exception:  # msgpack's failures share no narrower class
        raise InputError(_DAMAGED) from None


def _as_words(value: Any) -> NDArray[np.int64]:
    """Plain values as an array, so that they can sit in a snapshot."""
    packed = msgpack.packb(value)
    return np.frombuffer(len(packed).to_bytes(8, "little") + packed + bytes(-len(packed) % 8), "<i8").astype(np.int64)


def _from_words(words: NDArray[np.int64]) -> Any:
    return msgpack.unpackb(words[1:].astype("<i8").tobytes()[: words[0]])


def _check_counts(snapshot: Snapshot, fields: Snapshot, design: Design, history: History, hold: int) -> None:
    """Kernels check no index, so every shape and count is checked here."""
    kept = min(snapshot.get("history.since", history.since[:0]).size, len(history.since))
    due = fields | {f"history.{name}": getattr(history, name)[:kept] for name in _HISTORY}
    for name, view in due.items():
        if (snapshot[name].shape, snapshot[name].dtype) != (view.shape, view.dtype):
            raise ValueError

    def count(name: str) -> int:
        return int(snapshot[name][0])

    indices = {"cause": len(CAUSES), "latest_cause": len(CAUSES), "input": design.n_u, "channel": design.n_y}
    indices |= {
        "proven": design.n_x + 1,
        "strikes": 2**32,
        "phase": hold + 1,
        "stage": len(STAGES),
        "holds": LONGEST + 1,
    }
    written, done = count(_WRITTEN), count("training.done")
    sound = 0 <= written - design.backlog <= done or 0 <= done <= written <= design.backlog
    sound &= max(count("exciter.first"), count("exciter.age")) <= count("exciter.written")
    sound &= count("policy.samples.released") <= done <= written and kept > count("policy.history.staged")
    for name, view in due.items():
        owner, _, field = name.rpartition(".")
        if view.dtype == np.int64 and view.size:
            least, most = (-1 if field == "probation" else 0), 2**62
            if field in _SIZES:
                least = most = int(view[0])
            elif field == "head":
                most = count(f"{owner}.depth") - 1 if f"{owner}.depth" in due else design.plan.lags - 1
            elif name == "training.dynamics.filled":
                most = len(fields[f"{owner}.usable"]) - 1
            elif field == "filled":
                most = fields[f"{owner}.rows"].shape[-2]
                most -= 1 if "mismatch" in owner else count("training.observed") * count("training.wanted")
            elif field in _FLAGS:
                most = 1
            elif field in indices:
                most = indices[field] - 1
            sound &= least <= snapshot[name].min() and snapshot[name].max() <= most
    if not sound:
        raise ValueError
