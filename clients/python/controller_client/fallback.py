"""The input that a client applies when the server's is late."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from controller_client.errors import ServiceError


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
        return self._limited(np.minimum(np.maximum(u, previous - self._du_max), previous + self._du_max))

    def _limited(self, u: np.ndarray) -> list[float]:
        limited: list[float] = np.minimum(np.maximum(u, self._u_min), self._u_max).tolist()
        return limited


def _vector(field: str, values: Any, length: int, may_be_lost: bool = False) -> np.ndarray:
    try:
        vector = np.array(values, float).reshape(length)
        if (np.isfinite(vector) | (may_be_lost & np.isnan(vector))).all():
            return vector
    except (TypeError, ValueError):
        pass
    raise ServiceError(f"{field}: it must be {length} finite numbers; check the plant's signals")
