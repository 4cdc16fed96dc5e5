"""The input that a client applies when the server's is late."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from controller_client.errors import ServiceError


class Fallback:
    """K alone, from the `fallback` of an `opened` reply."""

    def __init__(self, law: Mapping[str, Any]) -> None:
        self._gain, self._offset, self._u_min, self._u_max, self._du_max = (
            np.array(law[key], float) for key in ("gain", "offset", "u_min", "u_max", "du_max")
        )

    def hold(self, last: Sequence[float]) -> list[float]:
        return self._limited(_vector("u_applied", last, len(self._offset)))

    def gain(self, x: object, last: Sequence[float]) -> list[float]:
        previous = _vector("u_applied", last, len(self._offset))
        with np.errstate(all="ignore"):
            u = self._offset - self._gain @ _vector("x", x, self._gain.shape[1])
        if not np.isfinite(u).all():
            return self._limited(previous)
        return self._limited(np.minimum(np.maximum(u, previous - self._du_max), previous + self._du_max))

    def _limited(self, u: np.ndarray) -> list[float]:
        limited: list[float] = np.minimum(np.maximum(u, self._u_min), self._u_max).tolist()
        return limited


def _vector(field: str, values: Any, length: int) -> np.ndarray:
    try:
        vector = np.array(values, float).reshape(length)
        if np.isfinite(vector).all():
            return vector
    except (TypeError, ValueError):
        pass
    raise ServiceError(f"{field}: it must be {length} finite numbers; check the plant's signals")
