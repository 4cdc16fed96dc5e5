"""The model by which the journal of a loop that identifies its plant is read."""

from collections.abc import Sequence
from typing import Any

from controller_service.control.config import parse_config
from controller_service.control.design import Design, design
from controller_service.control.identification.redesign import Found, Outcome, plant_keys, redesign
from controller_service.control.validation import validate
from controller_service.service.journal import layout
from controller_service.service.journal.checkpoints import first_readable
from controller_service.tools.flight.runs import Run


def with_found_model(
    run: Run, opened: Design, fits: Sequence[tuple[int, Any]], last: int, notes: list[str]
) -> tuple[Design, Design]:
    """The design that has the cost and the base, and the one that has the model in use at step `last`.

    `fits` are the journal's records of outcomes with a model, each with the step that it followed.
    """
    earlier = [fit for t, fit in fits if t < last]
    found = validate(Outcome, earlier[-1]).model if earlier else _oldest_model(run)
    if not opened.config.plant.is_unknown:
        if found is None:
            return opened, opened
        notes.append(
            f"the loop replaced the config's model, so w and any comparison rest on the one of order {len(found.A)} "
            "that it found"
        )
        return opened, redesign(opened, found)  # the cost, and an LQR or LQG, are still those of the config's model
    if found is None and fits:
        found = validate(Outcome, fits[0][1]).model
    if found is None:
        notes.append("the loop has no model, so w is unknown, and so is what another controller would have done")
        return opened, opened
    notes.append(f"w and any comparison rest on the model of order {len(found.A)} that the loop found")
    made = design(parse_config(opened.config.plain() | {"plant": plant_keys(opened, found), "noise": None}))
    return made, made


def _oldest_model(run: Run) -> Found | None:
    """The record of a fit may have gone with the oldest history."""
    checkpoint = first_readable(run.folder, layout.list_checkpoints(run.folder), [])
    identifier = checkpoint.loop().identifier if checkpoint else None
    return identifier.found if identifier else None
