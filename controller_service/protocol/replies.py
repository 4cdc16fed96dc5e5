"""Every reply of the wire. The server builds plain mappings, for speed; tests hold them to these models."""

from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, Field

from controller_service.protocol.refusals import Code
from controller_service.protocol.requests import by_type

Status = Literal[
    "ok",
    "gap",
    "stale",
    "fallback",
    "overflow",
    "unrecorded",
    "jump",
    "stuck",
    "no_effect",
    "saturated",
    "predicted",
    "identifying",
    "no_model",
]
Vector = list[float]


class Extensible(BaseModel):
    """A later server may add keys."""

    model_config = ConfigDict(extra="allow", strict=True)


class Pong(Extensible):
    """Answers `ping`."""

    type: Literal["pong"]
    version: int


class Point(Extensible):
    """Where the cost and its gradient are needed."""

    x: Vector
    u: Vector


class DynamicLaw(Extensible):
    """A base with a state s, on e = x - y_op and r = reference - y_op. README.md has its equations."""

    A: list[Vector]
    B: list[Vector]
    B_r: list[Vector]
    B_u: list[Vector]
    C: list[Vector]
    D: list[Vector]
    D_r: list[Vector]
    tracking: list[Vector]
    windup: list[Vector]
    offset: Vector
    y_op: Vector
    u_op: Vector
    state: Vector = Field(description="s, for the step expected next.")


class FallbackLaw(Extensible):
    """K alone: u = offset - gain x, within du_max of the last input and within the limits, which may be infinite."""

    gain: list[Vector]
    offset: Vector
    u_min: Vector
    u_max: Vector
    du_max: Vector
    reference_gain: list[Vector]
    reference_offset: Vector = Field(description="Under a reference r, the offset is this plus reference_gain r.")
    base: DynamicLaw | None = Field(None, description="For a loop with outputs or a base, in the place of the gains.")


class Opened(Extensible):
    """Answers `open`."""

    type: Literal["opened"]
    loop: str
    t: int = Field(description="The step expected next.")
    n_x: int = Field(description="The length of a step's x: the state, or the outputs.")
    n_u: int
    K: list[Vector]
    resumed: bool
    cost_mode: Literal["fixed", "streamed", "oracle"]
    budget_us: float | None
    u: Vector = Field(description="The latest input, or u_op before the first step.")
    points: list[Point] | None = Field(description="Those of the latest `control`, in oracle mode.")
    reference: Vector | None = Field(description="The set-point in force, if a step has given one.")
    missing: Literal["refuse", "predict"]
    fallback: FallbackLaw
    warnings: list[str]


class Control(Extensible):
    """Answers `step`."""

    type: Literal["control"]
    t: int
    u: Vector
    status: Status
    points: list[Point] = Field(default_factory=list, description="Only in oracle mode.")


class Ack(Extensible):
    """Answers `cost` with its t, and the other changes to a loop with the step expected next."""

    type: Literal["ack"]
    t: int


class Summary(Extensible):
    """Of times in microseconds. A percentile is at most 2.2% too high."""

    count: int
    mean: float
    p50: float
    p90: float
    p99: float
    p999: float
    max: float


class Stats(Extensible):
    """Answers `stats`. README.md describes every key."""

    type: Literal["stats"]
    loop: str
    t: int
    steps: int
    status: Status
    budget_us: float | None
    scheduling: Literal["inline", "offloaded", "deferred"]
    misses: int
    longest_miss_run: int
    latency_us: Summary
    stages_us: dict[str, Summary]
    silent: bool
    warnings: list[str]


class Loops(Extensible):
    """Answers `list`."""

    type: Literal["loops"]
    loops: list[str]
    server: dict[str, float]


class History(Extensible):
    """Answers `history`. The newest come last."""

    type: Literal["history"]
    t: int
    noise: list[Vector]
    policies: list[list[list[Vector]]] = Field(description="Each is a list of blocks of n_u rows and n_x columns.")
    F: float | None
    f: float | None


class Policy(Extensible):
    """Answers `save_policy`."""

    type: Literal["policy"]
    policy: dict[str, Any]


class PlantModel(Extensible):
    """Answers `model`."""

    type: Literal["model"]
    plant: dict[str, Any] | None = Field(description="As `plant` in config.json, or nil while there is none.")


class Law(Extensible):
    """u = u_op + offset + Cs + De and s' = As + Be, on e = reference - x."""

    A: list[Vector]
    B: list[Vector]
    C: list[Vector]
    D: list[Vector]
    offset: Vector
    dt: float | None


class LinearLaw(Extensible):
    """Answers `linear_law`."""

    type: Literal["linear_law"]
    law: Law


class Robustness(Extensible):
    """At the plant's input. A margin that nothing limits is nil."""

    peak_sensitivity: float
    peak_turn: float = Field(description="The frequency of that peak, in radians a step.")
    disk_margin: float
    gain_margin: float | None = Field(description="The factor nearest to 1 that makes the loop unstable.")
    phase_margin: float | None = Field(description="In degrees.")
    delay_margin_steps: float | None
    delay_margin_s: float | None


class Margins(Extensible):
    """Answers `margins`."""

    type: Literal["margins"]
    margins: Robustness | None = Field(description="Nil while there is no model.")


class State(Extensible):
    """Answers `save_state`."""

    type: Literal["state"]
    t: int
    state: bytes


class Closed(Extensible):
    """Answers `close`."""

    type: Literal["closed"]


class Error(Extensible):
    """Answers anything wrong. The loop is as it was."""

    type: Literal["error"]
    code: Code
    message: str
    t: int | None = Field(None, description="Present when a step was refused.")


REPLIES = by_type(
    Pong, Opened, Control, Ack, Stats, Loops, History, Policy, PlantModel, LinearLaw, Margins, State, Closed, Error
)
