"""The frozen loop of a config and a saved policy."""

import json
from pathlib import Path
from typing import Any

from controller_service.controller import Controller
from controller_service.errors import InputError
from controller_service.files.source import decode, mistake, read_bytes

_SAVE = "write what save_policy() returns with json.dump"
_NO_MODEL = (
    "a policy file does not hold the model that its loop identified; put model() in the config as its plant, "
    "drop learner.excitation, let that loop learn, and save its policy"
)


def frozen_controller(config: dict[str, Any], path: Path) -> Controller:
    policy, controller = _read(path), Controller(config)
    identifies = controller._loop.design.config.identifies
    try:
        controller.load_policy(policy)
    except InputError as error:
        if identifies and controller.model() is None:
            raise mistake(path, _NO_MODEL) from None
        is_fitted = _has_more_states(policy, controller)
        raise mistake(
            path, f"{error}. If its loop identified the plant, note that {_NO_MODEL}" if is_fitted else str(error)
        ) from None
    if identifies and controller.model() is None:
        raise mistake(path, _NO_MODEL)
    controller.freeze()
    return controller


def _has_more_states(policy: dict[str, Any], controller: Controller) -> bool:
    """The loop of a fitted model has states for that model's error."""
    match policy:
        case {"K": [list(row), *_], "L": list()}:
            return len(row) > len(controller._loop.step.plant.A)
    return False


def _read(path: Path) -> dict[str, Any]:
    text = decode(path, read_bytes(path), [])
    try:
        policy = json.loads(text)
    except (ValueError, RecursionError):
        raise mistake(path, f"is not valid JSON; {_SAVE}") from None
    if not isinstance(policy, dict) or "M" not in policy:
        raise mistake(path, f"is not a saved policy; {_SAVE}")
    return policy
