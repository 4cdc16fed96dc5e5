"""A config as it is stored, and its fingerprint.

Keys come in the order given here, and one that has the value given here is left out. So a key may be added to the
config, at the end of its row, without locking anyone out of a state. Nothing that is here may change.
"""

import hashlib
from typing import Any

import msgpack

from controller_service.control.config import LoopConfig


def _keys(names: str, **omitted: object) -> dict[str, object]:
    return {name: omitted.get(name) for name in names.split()}


_LOOP = _keys(
    "plant cost cost_mode K learner budget_us memory_limit_mb base noise",
    cost={"kind": "quadratic"},
    cost_mode="fixed",
    learner={"kind": "auto"},
    memory_limit_mb=512.0,
)
_PLANT = _keys(
    "A B time dt u_min u_max du_max x_op u_op input_delay state_names input_names missing "
    "C D num den measures y_op output_names n_y n_u",
    time="discrete",
    input_delay=0,
    missing="refuse",
)
_SECTIONS = {"plant": _PLANT, "base": _keys("kind A B C D num den time dt kp ki kd tf offset"), "noise": _keys("W V")}
_KINDS = {
    "quadratic": _keys("kind Q R N q r x_ref u_ref Q_y q_y y_ref"),
    **dict.fromkeys(("huber", "log_cosh"), _keys("kind Q R delta delta_u x_ref u_ref Q_y y_ref", delta=[1.0])),
    "box": _keys("kind x_min x_max u_min u_max weight y_min y_max", weight=1.0),
    "polytope": _keys("kind F G h weight F_y", weight=1.0),
    "sum": _keys("kind terms weights"),
    "auto": _keys("kind authority probe excitation max_sensitivity", probe=True),
    "none": _keys("kind authority probe max_sensitivity", probe=True),
    "paper": _keys(
        "kind horizon schedule alpha sigma_min kappa gamma memory eta authority probe max_sensitivity",
        schedule="convex",
        probe=True,
    ),
}


def stored_config(config: LoopConfig) -> dict[str, Any]:
    return _stored(config.model_dump(), _LOOP)


def _stored(section: dict[str, Any], keys: dict[str, object]) -> dict[str, Any]:
    assert section.keys() == keys.keys(), "a new config key needs its place in this module"
    for name, value in section.items():
        if isinstance(value, dict):
            section[name] = _stored(value, _SECTIONS.get(name) or _KINDS[value["kind"]])
        elif name == "terms":
            section[name] = [_stored(term, _KINDS[term["kind"]]) for term in value]
    return {name: section[name] for name, omitted in keys.items() if section[name] != omitted}


def fingerprint(config: LoopConfig) -> bytes:
    """Equal for equal configs, however they were spelt, in every release."""
    return hashlib.sha256(msgpack.packb(stored_config(config))).digest()
