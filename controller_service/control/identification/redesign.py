"""The design of a loop for a model that was found. The base, the limits and the cost stay as they were."""

from typing import Annotated, Any

import numpy as np
from pydantic import Field

from controller_service.compiled.arrays import Array
from controller_service.control.base import BaseConfig
from controller_service.control.config import LoopConfig
from controller_service.control.design import Design, design
from controller_service.control.exciter import LONGEST, TURNS
from controller_service.control.identification.blas import one_thread
from controller_service.control.identification.fit import DOUBT_LAGS, fit
from controller_service.control.plant import Parts
from controller_service.control.plant_config import PlantConfig
from controller_service.control.reference import Reference
from controller_service.control.systems import System
from controller_service.control.validation import Matrix, Model, Number, Vector, as_matrix, as_rows, validate
from controller_service.errors import InputError

# The error at which a model will do: while the test could go on; at its end; and at the end of a record so long that
# its estimate of the error is itself sure. The learner puts up with about 0.5.
_GOOD, _GOOD_AT_LAST, _GOOD_IF_LONG, _LONG = 0.2, 0.25, 0.4, 20_000


class Found(Model):
    A: Matrix
    B: Matrix
    C: Matrix
    doubt: Matrix


class Outcome(Model):
    """Of a fit, in plain values. It has a model only if that is good enough."""

    errors: Vector = Field(max_length=200)
    holds: list[Annotated[int, Field(ge=0, le=LONGEST)]] | None = Field(
        default=None, min_length=TURNS, max_length=TURNS
    )
    base_cost: Annotated[Number, Field(ge=0)] = 0.0
    model: Found | None = None


def judge(opened: Design, rows: Array, is_last: bool) -> tuple[Outcome, Design | None]:
    """The slow part, which may run in another process. More threads could round differently."""
    good = _GOOD if not is_last else _GOOD_IF_LONG if len(rows) > _LONG else _GOOD_AT_LAST
    with np.errstate(all="ignore"), one_thread():
        outcome = Outcome(errors=[1.0] * opened.n_u)
        try:
            W = opened.config.parsed_cost().curvature(penalties=False)
            made = fit(rows, base_of(opened)[0], W if W.any() else np.eye(len(W)), opened.config.plant.input_delay)
            outcome = Outcome(errors=made.errors.tolist(), holds=made.holds, base_cost=float(made.base_cost))
            if made.model is not None and made.error <= good:
                found = validate(
                    Found, dict(zip(Found.model_fields, map(as_rows, (*made.model[:3], made.doubt)), strict=True))
                )
                return Outcome(errors=outcome.errors, model=found), redesign(opened, found)
        except (np.linalg.LinAlgError, ValueError):  # a record may be of anything, and is then of no use
            pass
        return outcome, None


def redesign(opened: Design, found: Found) -> Design:
    given = base_of(opened)[1] | {"doubt": as_matrix(found.doubt, opened.n_u, DOUBT_LAGS + 1, "doubt", "that of a fit")}
    with one_thread():
        return design(working_config(opened, found), given, opened.config.parsed_cost())


def working_config(opened: Design, found: Found) -> LoopConfig:
    """It is not validated as a whole, since its cost may call the readings states."""
    base = BaseConfig.model_validate(dict(zip("ABCD", (each.tolist() for each in base_of(opened)[0]), strict=True)))
    plant = validate(PlantConfig, plant_keys(opened, found))
    if (plant.n_outputs, plant.sizes[1]) != (opened.n_y, opened.n_u):
        raise InputError("model: is of another size than this loop")
    return opened.config.model_copy(update={"plant": plant, "base": base, "K": None, "noise": None})


def plant_keys(opened: Design, found: Found) -> dict[str, Any]:
    plant = opened.config.plant
    kept = {"dt", "u_min", "u_max", "du_max", "u_op", "input_delay", "input_names", "missing"}
    keys = found.model_dump(exclude={"doubt"}) | plant.model_dump(include=kept, exclude_defaults=True)
    keys |= {"y_op": opened.y_op.tolist()} if opened.y_op.any() else {}
    return keys | ({"output_names": names} if (names := plant.reading_names()) else {})


def base_of(opened: Design) -> tuple[System, Parts]:
    """As a user's base, with what a reference does to it. The state of an LQR or LQG is its prediction."""
    config, plant = opened.config, opened.plant()
    if config.base is not None:
        return config.base.system(opened.n_y, opened.n_u, config.plant.dt), {}
    n, E = plant.n, plant.correction()
    keep = np.eye(len(E)) - np.pad(E, ((0, 0), (0, len(E) - n)))
    base = System(plant.A_K @ keep, -plant.A_K @ E, -plant.K @ keep, plant.K @ E)
    reference = Reference.unset(plant, opened.parts, config.parsed_cost().curvature(penalties=False))
    gain = reference.gain
    if plant.is_plain:
        x, u = np.vsplit(reference.centres(), [n])
        gain = u + plant.K @ np.vstack([x, *[u] * plant.delay])
    return base, {"reference_gain": gain, "base_entry": plant.B @ gain}
