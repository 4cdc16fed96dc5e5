"""A design as values that msgpack can hold, with matrices as bytes. Every checkpoint has one."""

from typing import Any

import numpy as np

from controller_service.control.config import LoopConfig, parse_config
from controller_service.control.design import Design
from controller_service.control.learners.interface import Plan
from controller_service.control.validation import as_rows
from controller_service.errors import InputError
from controller_service.formats.config import stored_config

VERSION = 2  # has the `parts` of a loop with outputs or a base
_PLAN = {"lags": "lags", "poles": "poles", "probes": "queries", "wary": "robust"}  # stored name: Python's
_PLAN |= {"words": "words", "numbers": "numbers", "warnings": "warnings"}


def stored_design(design: Design) -> dict[str, Any]:
    plan = {stored: getattr(design.plan, name) for stored, name in _PLAN.items()}
    parts = {"config": stored_config(design.config), "A": design.A, "B": design.B, "K": design.K, "plan": plan}
    parts["parts"] = design.parts
    return {"version": VERSION, "warnings": list(design.warnings), **_encoded(parts)}


def read_design(raw: dict[str, Any], config: LoopConfig | None = None) -> Design:
    if raw.get("version") not in (1, VERSION):
        raise InputError(f"the design has version {raw.get('version')!r}; open it with a newer controller-service")
    parts = _decoded(raw)
    plan = Plan(**{name: parts["plan"][stored] for stored, name in _PLAN.items()})
    config, warnings = config or parse_config(parts["config"]), tuple(raw["warnings"])
    return Design(config, parts["A"], parts["B"], parts["K"], plan, warnings, parts.get("parts", {}))


def _encoded(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return {"shape": list(value.shape), "float64": value.astype("<f8").tobytes()}
    if isinstance(value, list) and value and isinstance(value[0], list) and value[0]:
        return _encoded(np.array(value)) | {"rows": True}
    return {name: _encoded(item) for name, item in value.items()} if isinstance(value, dict) else value


def _decoded(value: Any) -> Any:
    if isinstance(value, dict) and "float64" in value:
        array = np.frombuffer(value["float64"], "<f8").reshape(value["shape"]).astype(np.float64)
        return as_rows(array) if "rows" in value else array
    return {name: _decoded(item) for name, item in value.items()} if isinstance(value, dict) else value
