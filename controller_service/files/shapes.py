"""Turn an array from a file into a config's lists. MATLAB and CSV have no flat arrays, so the key gives the shape."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

PLANT_VECTORS = ("u_min", "u_max", "du_max", "x_op", "u_op")
OUTPUT_KEYS = ("C", "D", "num", "den", "y_op")
COST_VECTORS = ("q", "r", "x_ref", "u_ref", "q_y", "y_ref")
BASE_KEYS = ("A", "B", "C", "D", "num", "den", "kp", "ki", "kd", "tf", "offset")
NOISE_KEYS = ("W", "V")


def as_setting(key: str, array: NDArray[np.float64], n_x: int | None) -> Any:
    array = np.atleast_2d(array)
    if key == "B" and array.shape == (1, n_x) and array.size > 1:  # flat, for one input
        return array.T.tolist()
    if key in ("A", "B", "K", "N") or 1 not in array.shape:
        return array.tolist()
    if key in OUTPUT_KEYS:  # flat, since the plant's sizes tell a row from a column
        return array.ravel().tolist()
    if key in ("Q", "R", "Q_y", *NOISE_KEYS, *PLANT_VECTORS, *COST_VECTORS):
        return array.item() if array.size == 1 else array.ravel().tolist()
    return array.item() if array.size == 1 else array.tolist()
