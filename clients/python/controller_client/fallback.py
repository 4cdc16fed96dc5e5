"""The input that a client applies when the server's is late."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from controller_client.errors import ServiceError
from controller_client.plain import plain
from controller_client.shadow import Array, Proposal, Shadow


class Fallback:
    """K alone, from an `opened` reply. Where a lost measurement leaves it no input, the last one holds."""

    def __init__(self, opened: Mapping[str, Any]) -> None:
        self._law = law = opened["fallback"]
        self._predicts = opened.get("missing") == "predict"
        self._gain, self._offset, self._u_min, self._u_max, self._du_max = (
            np.array(law[key], float) for key in ("gain", "offset", "u_min", "u_max", "du_max")
        )

    def hold(self, last: Sequence[float]) -> list[float]:
        return self._limited(_vector("u_applied", last, len(self._offset)))

    def gain(self, x: object, last: Sequence[float], reference: object) -> list[float]:
        previous = _vector("u_applied", last, len(self._offset))
        offset, n_x = self._offset, self._gain.shape[1]
        with np.errstate(all="ignore"):
            if reference is not None:
                offset = self._law["reference_offset"] + self._law["reference_gain"] @ _vector(
                    "reference", reference, n_x
                )
            u = offset - self._gain @ _vector("x", x, n_x, self._predicts)
        if not np.isfinite(u).all():
            return self._limited(previous)
        return self._limited(self.reachable(u, previous))

    def reachable(self, u: Array, last: Array) -> Array:
        """Where the two kinds of limit conflict, the range wins over the rate."""
        u = np.minimum(np.maximum(u, last - self._du_max), last + self._du_max)
        limited: Array = np.minimum(np.maximum(u, self._u_min), self._u_max)
        return limited

    def _limited(self, u: np.ndarray) -> list[float]:
        limited: list[float] = np.minimum(np.maximum(u, self._u_min), self._u_max).tolist()
        return limited


class DynamicFallback:
    """For a loop with outputs or a base: the base, which must see every step to be ready for a miss."""

    def __init__(self, opened: Mapping[str, Any]) -> None:
        self._shadow = Shadow(opened, Fallback(opened).reachable)
        self._n_x, self._n_u, self._predicts = opened["n_x"], opened["n_u"], opened["missing"] == "predict"
        self._proposal: Proposal | None = None
        self.restart = self._shadow.restart

    def begin(self, request: Mapping[str, Any], last: object, reference: object, is_reported: bool) -> None:
        """Note a step, with the input and the reference in force before it. The work is left for later."""
        self._step, self._proposal = (request, last, reference, is_reported), None

    def prepare(self) -> None:
        with suppress(ServiceError):  # the server's refusal will say more
            self._proposal = self._propose()

    def answered(self, t: int, u: Sequence[float]) -> None:
        if self._proposal is not None:
            self._shadow.accept(t, self._proposal, np.array(u))

    def missed(self, t: int) -> list[float]:
        proposal = self._proposal or self._propose()
        self._shadow.accept(t, proposal, proposal.u)
        u: list[float] = proposal.u.tolist()
        return u

    def _propose(self) -> Proposal:
        request, last, reference, is_reported = self._step
        y = _vector("x", plain(request["x"]), self._n_x, self._predicts)
        applied, reference = (
            _vector("u_applied", request.get("u_applied", last), self._n_u),
            request.get("reference", reference),
        )
        target = None if reference is None else _vector("reference", reference, self._n_x)
        with np.errstate(all="ignore"):
            return self._shadow.propose(request["t"], y, target, applied, is_reported)


def _vector(field: str, values: Any, length: int, may_be_lost: bool = False) -> np.ndarray:
    try:
        vector = np.array(values, float).reshape(length)
        if (np.isfinite(vector) | (may_be_lost & np.isnan(vector))).all():
            return vector
    except (TypeError, ValueError):
        pass
    raise ServiceError(f"{field}: it must be {length} finite numbers; check the plant's signals")
