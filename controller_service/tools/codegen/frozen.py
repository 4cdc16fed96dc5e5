"""The frozen loop of a config and a saved policy, or of a saved state, which also holds a model that was found."""

import json
from pathlib import Path
from typing import Any

from controller_service.controller import Controller
from controller_service.errors import InputError
from controller_service.files.source import decode, mistake, read_bytes
from controller_service.formats import state as states

_SAVE = "write what save_policy() returns with json.dump"
_NO_MODEL = (
    "a policy file does not hold the model that its loop identified; write the bytes that save_state() returns to a "
    "file, and give that as --policy"
)


def frozen_controller(config: dict[str, Any], path: Path) -> Controller:
    data, controller = read_bytes(path), Controller(config)
    if data.startswith(states._MAGIC):
        policy = _take_model(controller, Controller(config), path, data)
    else:
        policy = _read(path, data)
        if controller._loop.design.config.identifies and controller.model() is None:
            raise mistake(path, _NO_MODEL)
    try:
        controller.load_policy(policy)
    except InputError as error:
        is_fitted = _has_more_states(policy, controller)
        raise mistake(
            path, f"{error}. If its loop identified the plant, note that {_NO_MODEL}" if is_fitted else str(error)
        ) from None
    controller.freeze()
    return controller


def _take_model(fresh: Controller, spare: Controller, path: Path, state: bytes) -> dict[str, Any]:
    """Give `fresh` the state's model, and return the state's policy. The C starts at rest, so nothing else is kept."""
    try:
        spare.restore_state(state)
    except InputError as error:
        raise mistake(path, str(error)) from None
    if (identifier := spare._loop.identifier) is not None:
        if spare.model() is None:
            raise mistake(path, "was saved before its loop had a model; save it once model() returns one")
        fresh._loop.rebuild(identifier.found, spare._loop.working)
    return spare.save_policy()


def _has_more_states(policy: dict[str, Any], controller: Controller) -> bool:
    """The loop of a fitted model has states for that model's error."""
    match policy:
        case {"K": [list(row), *_], "L": list()}:
            return len(row) > len(controller._loop.step.plant.A)
    return False


def _read(path: Path, data: bytes) -> dict[str, Any]:
    text = decode(path, data, [])
    try:
        policy = json.loads(text)
    except (ValueError, RecursionError):
        raise mistake(path, f"is not valid JSON; {_SAVE}") from None
    if not isinstance(policy, dict) or "M" not in policy:
        raise mistake(path, f"is not a saved policy; {_SAVE}")
    return policy
