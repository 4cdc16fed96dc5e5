"""What a loop stores: its whole state as named arrays, and its policy as plain values. Neither holds a pickle."""

import zlib
from typing import Any, Literal

import msgpack
import numpy as np
from numpy.typing import NDArray

from controller_service.compiled.arrays import Array
from controller_service.control.design import Design
from controller_service.control.history import History
from controller_service.control.validation import Matrix, Model, Vector, Whole, as_matrix, validate
from controller_service.errors import InputError

Snapshot = dict[str, NDArray[Any]]

VERSION = 1
DAMAGED = "state: is damaged or cut short; restore an intact copy"
_HISTORY = ("policies", "since", "fallback")
_SIZES = {"n", "lags", "depth", "wary", "guarded"}
_FLAGS = {"fallback", "staged", "observed", "wanted", "frozen", "after_gap", "dropping", "doubted"}
_MAGIC = b"CSSTATE"
_HISTORY_BYTES = 8 * 2**20  # older policies than fit in this are left out; nothing that the loop does depends on them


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
    if data[7] != VERSION:
        raise InputError(f"state: has format version {data[7]}; restore it with a newer controller-service")
    try:
        if zlib.crc32(data[12:]) != int.from_bytes(data[8:12], "little"):
            raise ValueError
        return {
            name: np.frombuffer(raw, {"f8": "<f8", "i8": "<i8"}[kind]).reshape(shape).astype(kind)
            for name, (kind, shape, raw) in msgpack.unpackb(data[12:]).items()
        }
    except Exception:  # msgpack's failures share no narrower class
        raise InputError(DAMAGED) from None


def as_words(value: Any) -> NDArray[np.int64]:
    """Plain values as an array, so that they can sit in a snapshot."""
    packed = msgpack.packb(value)
    return np.frombuffer(len(packed).to_bytes(8, "little") + packed + bytes(-len(packed) % 8), "<i8").astype(np.int64)


def from_words(words: NDArray[np.int64]) -> Any:
    return msgpack.unpackb(words[1:].astype("<i8").tobytes()[: words[0]])


def check_fit(snapshot: Snapshot, fields: Snapshot, design: Design, history: History) -> None:
    """Refuse a snapshot that is not of this loop. Kernels check no index, so every count in it is checked here."""
    if not np.array_equal(snapshot.get("version", []), [VERSION]):
        raise InputError("state: is of an unknown version; restore it with the controller-service that saved it")
    if not np.array_equal(snapshot.get("config", []), np.frombuffer(design.fingerprint, "<i8")):
        raise InputError("state: was saved under another config; open the loop with that one, or load only its policy")
    kept = min(snapshot.get("history.since", history.since[:0]).size, len(history.since))
    due = fields | {f"history.{name}": getattr(history, name)[:kept] for name in _HISTORY}
    for name, view in due.items():
        if name not in snapshot or (snapshot[name].shape, snapshot[name].dtype) != (view.shape, view.dtype):
            raise InputError(DAMAGED)

    def count(name: str) -> int:
        return int(snapshot[name][0])

    written, done = count("policy.samples.written"), count("training.done")
    sound = 0 <= written - design.backlog <= done or 0 <= done <= written <= design.backlog
    sound &= count("policy.samples.released") <= done <= written and kept > count("policy.history.staged")
    for name, view in due.items():
        owner, _, field = name.rpartition(".")
        if view.dtype == np.int64 and view.size:
            least, most = (-1 if field == "probation" else 0), 2**62
            if field in _SIZES:
                least = most = int(view[0])
            elif field == "head":
                most = count(f"{owner}.depth") - 1 if f"{owner}.depth" in due else design.plan.lags - 1
            elif field == "filled":
                most = fields[f"{owner}.rows"].shape[-2]
                most -= 1 if "mismatch" in owner else count("training.observed") * count("training.wanted")
            elif field in _FLAGS:
                most = 1
            sound &= least <= snapshot[name].min() and snapshot[name].max() <= most
    if not sound:
        raise InputError(DAMAGED)


def history_fields(history: History) -> Snapshot:
    kept = history.slots()[-max(2, _HISTORY_BYTES // (history.policies[0].nbytes + 1)) :]
    slots = kept + [(history.newest + 1) % len(history.since)] * history.staged
    return {f"history.{name}": getattr(history, name)[slots] for name in _HISTORY}


def restore_history(history: History, snapshot: Snapshot) -> None:
    """After the ring's counters have been restored."""
    count, stop = len(snapshot["history.since"]), history.newest + history.staged + 1
    history.oldest = stop - count
    for name in _HISTORY:
        getattr(history, name)[np.arange(stop - count, stop) % len(history.since)] = snapshot[f"history.{name}"]


class SavedPolicy(Model):
    """u = -Kx + Mφ, where φ stacks w_{t-1} to w_{t-lags}, then the slow averages with these poles and a constant."""

    version: Literal[1]
    lags: Whole
    poles: Vector
    K: Matrix
    M: Matrix


class _Loading(Model):
    policy: SavedPolicy


def exported_policy(design: Design, M: Array) -> dict[str, Any]:
    plan = design.plan
    return {"version": 1, "lags": plan.lags, "poles": plan.poles.tolist(), "K": design.K.tolist(), "M": M.tolist()}


def imported_policy(design: Design, raw: Any) -> Array:
    saved, plan = validate(_Loading, {"policy": raw}).policy, design.plan
    if (saved.lags, saved.poles) != (plan.lags, plan.poles.tolist()):
        raise InputError(
            f"policy: has {saved.lags} lags and {len(saved.poles)} slow averages, but this loop has {plan.lags} and "
            f"{len(plan.poles)}; load it into a loop with the same learner and memory"
        )
    K = as_matrix(saved.K, design.n_u, design.n_x, "policy.K", "a policy saved from a plant of this size")
    if abs(K - design.K).max() > 1e-6 * abs(design.K).max() + 1e-12:
        raise InputError("policy.K: differs from this loop's gain, and M was learned for it; put it in the config as K")
    return as_matrix(saved.M, design.n_u, design.feature_count, "policy.M", "the M that was saved")
