"""Turn what Python users hold (numpy values, linear systems) into what the wire carries."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from controller_client.systems import base_keys, is_system, plant_keys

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
    """As `plain`. A python-control or SciPy system may stand for the config, its `plant` or its `base`. It may also be
    given as their key `system`, beside others, which is how a continuous plant gets its `dt`.
    """
    if is_system(config):
        config = {"plant": config}
    if isinstance(config, Mapping):
        for name, keys_of in (("plant", plant_keys), ("base", base_keys)):
            section = {"system": config[name]} if is_system(config.get(name)) else config.get(name)
            if isinstance(section, Mapping) and is_system(section.get("system")):
                others = {key: plain(value) for key, value in section.items() if key != "system"}
                config = {**config, name: keys_of(section["system"], others)}
    return plain(config)
