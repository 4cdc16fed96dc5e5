"""Every request of the wire. A config, a cost or a policy stays a plain mapping here, for its loop to check."""

import difflib
from typing import Annotated, Any, Literal, TypeVar, get_args

from pydantic import BaseModel, Field, StrictBytes, StrictStr

from controller_service.control.validation import Model, Reading, Vector, Whole, validate
from controller_service.protocol import limits
from controller_service.protocol.refusals import Refusal

VERSION = 1

AnyModel = TypeVar("AnyModel", bound=BaseModel)
Name = Annotated[StrictStr, Field(min_length=1, max_length=limits.NAME_LENGTH, description="The loop's name.")]
Count = Annotated[Whole, Field(ge=0, le=limits.LAST_STEP)]
Cost = Annotated[dict[str, Any], Field(description="As `cost` in config.json.")]


class Ping(Model):
    """Is the server there?"""

    type: Literal["ping"]


class List(Model):
    """Name the live loops."""

    type: Literal["list"]


class LoopRequest(Model):
    loop: Name


class Open(LoopRequest):
    """Make a loop, or resume the live one if its config is equal."""

    type: Literal["open"]
    version: Whole
    config: dict[str, Any] | None = Field(None, description="See config.json. Default: the server's CONFIG.")


class Step(LoopRequest):
    """Give the state x_t and get the input u_t."""

    type: Literal["step"]
    t: Count
    x: Reading
    reference: Vector | None = Field(None, description="The absolute set-point for x, from this step on.")
    cost: Cost | None = None
    u_applied: Vector | None = Field(None, description="What the plant really took in place of u_{t-1}.")
    evaluations: list[dict[str, Any]] | None = Field(None, description="{value, grad_x, grad_u} at the last `points`.")
    client: Count | None = Field(None, description="A random number that names the sender.")


class RevealCost(LoopRequest):
    """Give c_t, between steps t and t + 1."""

    type: Literal["cost"]
    t: Count
    cost: Cost


class Restart(LoopRequest):
    """Begin a new episode with the next step, from any state."""

    type: Literal["restart"]


class Stats(LoopRequest):
    """Get a loop's statistics."""

    type: Literal["stats"]


class History(LoopRequest):
    """Get the recovered disturbances and the latest `count` policies."""

    type: Literal["history"]
    count: Annotated[Whole, Field(ge=1, le=limits.LAST_STEP)] = 1


class GetModel(LoopRequest):
    """Get the plant in use, given or identified."""

    type: Literal["model"]


class GetLinearLaw(LoopRequest):
    """Get the policy in force and its base, as one linear controller."""

    type: Literal["linear_law"]


class GetMargins(LoopRequest):
    """Get that controller's margins on the model."""

    type: Literal["margins"]


class SavePolicy(LoopRequest):
    """Get the learned policy."""

    type: Literal["save_policy"]


class LoadPolicy(LoopRequest):
    """Put a saved policy in force."""

    type: Literal["load_policy"]
    policy: dict[str, Any]


class Freeze(LoopRequest):
    """Stop or resume learning. The policy stays in force."""

    type: Literal["freeze"]
    frozen: bool = True


class ResetPolicy(LoopRequest):
    """Forget what was learned."""

    type: Literal["reset_policy"]


class SaveState(LoopRequest):
    """Get the loop's whole state, to roll back to."""

    type: Literal["save_state"]


class RestoreState(LoopRequest):
    """Return to a saved state, its step count included."""

    type: Literal["restore_state"]
    state: StrictBytes


class Close(LoopRequest):
    """End a loop and free its name."""

    type: Literal["close"]


def by_type(*models: type[AnyModel]) -> dict[str, type[AnyModel]]:
    return {get_args(model.model_fields["type"].annotation)[0]: model for model in models}


REQUESTS = by_type(Ping, List, *LoopRequest.__subclasses__())


def request_model(kind: object) -> type[Model]:
    if isinstance(kind, str) and kind in REQUESTS:
        return REQUESTS[kind]
    near = difflib.get_close_matches(kind[:40], REQUESTS, n=1) if isinstance(kind, str) else None
    mend = f"did you mean {near[0]!r}?" if near else f"choose from {', '.join(REQUESTS)}"
    cause = "it is missing" if kind is None else f"there is no request {repr(kind)[:40]}"
    raise Refusal("invalid", f"type: {cause}; {mend}")


def check_name(name: object) -> None:
    if isinstance(name, str) and len(name) > limits.NAME_LENGTH:
        raise Refusal("limit", f"loop: the name has {len(name)} characters; use at most {limits.NAME_LENGTH}")


def parse_request(message: dict[str, Any]) -> Model:
    model = request_model(message.get("type"))
    # Before the fields, which another version may name differently.
    if model is Open and message.get("version", VERSION) != VERSION:
        raise Refusal("version", f"version: this server speaks version {VERSION} only; send that, or upgrade it")
    check_name(message.get("loop"))
    return validate(model, message)
