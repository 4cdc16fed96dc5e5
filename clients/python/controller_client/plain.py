"""Turn what Python users hold (numpy values, state-space objects) into what the wire carries."""

from collections.abc import Mapping
from typing import Any

import numpy as np

_ALREADY_PLAIN = {float, int, str, bool, type(None)}


def plain(value: Any) -> Any:
    """A deep copy made of dicts, lists and Python numbers."""
    if type(value) in _ALREADY_PLAIN:
        return value
    if isinstance(value, list | tuple | range):
        return list(value) if _ALREADY_PLAIN.issuperset(map(type, value)) else [plain(item) for item in value]
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    if hasattr(value, "toarray"):  # a SciPy sparse matrix
        value = value.toarray()
    if hasattr(value, "__array__"):
        array = np.asarray(value)
        items = (array.astype(np.float64) if array.dtype.kind == "f" else array).tolist()
        return plain(items) if array.dtype.kind == "O" else items
    return value


def plain_config(config: Any) -> Any:
    """As `plain`. A python-control or SciPy state-space object may stand for the config or its `plant`, or be given as
    `plant.system` beside other keys, which is how a continuous one gets its `dt`.
    """
    if _is_state_space(config):
        config = {"plant": config}
    if isinstance(config, Mapping):
        plant = config.get("plant")
        if _is_state_space(plant):
            plant = {"system": plant}
        if isinstance(plant, Mapping) and _is_state_space(plant.get("system")):
            others = {key: value for key, value in plant.items() if key != "system"}
            config = {**config, "plant": _plant_keys(plant["system"]) | others}
    return plain(config)


def _is_state_space(value: Any) -> bool:
    return all(hasattr(value, name) for name in ("A", "B", "dt"))


def _plant_keys(system: Any) -> dict[str, Any]:
    # Continuous time is dt = 0 in python-control and dt = None in SciPy. True means discrete, of unknown period.
    keys = {"A": system.A, "B": system.B, "time": "discrete" if system.dt else "continuous"}
    return keys | {"dt": system.dt} if system.dt and system.dt is not True else keys
