"""The model by which the journal of a loop that identifies its plant is read."""

from typing import Any

from controller_service.control.config import parse_config
from controller_service.control.design import Design, design
from controller_service.control.identification.redesign import Found, Outcome, plant_keys
from controller_service.control.validation import validate
from controller_service.service.journal import layout
from controller_service.service.journal.checkpoints import first_readable
from controller_service.tools.flight.runs import Run


def with_found_model(run: Run, opened: Design, fit: Any, notes: list[str]) -> Design:
    """A config's own model stands. Without one, it is that of `fit`, which is the journal's record of an outcome."""
    found = _oldest_model(run) if fit is None else validate(Outcome, fit).model
    if not opened.config.plant.is_unknown:
        if found is not None:
            notes.append("the loop replaced the config's model, but w and any comparison here still rest on that one")
        return opened
    if found is None:
        notes.append("the loop has no model, so w is unknown, and so is what another controller would have done")
        return opened
    notes.append(f"w and any comparison rest on the model of order {len(found.A)} that the loop found")
    return design(parse_config(opened.config.plain() | {"plant": plant_keys(opened, found), "noise": None}))


def _oldest_model(run: Run) -> Found | None:
    """The record of a fit may have gone with the oldest history."""
    checkpoint = first_readable(run.folder, layout.list_checkpoints(run.folder), [])
    identifier = checkpoint.loop().identifier if checkpoint else None
    return identifier.found if identifier else None
