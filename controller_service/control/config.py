"""The loop config: one mapping that serves in Python, on the wire and in a file."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from controller_service.control.base import BaseConfig
from controller_service.control.costs import CostConfig, parse_cost, terms_of
from controller_service.control.costs.form import Cost, Sizes
from controller_service.control.costs.quadratic import Quadratic
from controller_service.control.kalman import NoiseConfig
from controller_service.control.learners import LearnerConfig
from controller_service.control.learners.auto import AutoConfig
from controller_service.control.plant_config import MAX_INPUTS, MAX_STATES, PlantConfig
from controller_service.control.validation import Matrix, Model, Positive, as_matrix, as_rows, validate
from controller_service.errors import InputError

__all__ = ["MAX_INPUTS", "MAX_STATES", "LoopConfig", "parse_config"]


class LoopConfig(Model):
    plant: PlantConfig
    cost: CostConfig = Quadratic(kind="quadratic")
    cost_mode: Literal["fixed", "streamed", "oracle"] = "fixed"
    K: Matrix | None = None
    learner: LearnerConfig = AutoConfig(kind="auto")
    budget_us: Positive | None = None
    memory_limit_mb: Annotated[Positive, Field(le=65536)] = 512.0
    base: BaseConfig | None = None
    noise: NoiseConfig | None = None

    @classmethod
    def advice_for(cls, unknown_key: str) -> str:
        for section, model in (("plant", PlantConfig), ("cost", Quadratic)):
            if unknown_key in model.model_fields:
                return f"did you mean '{section}.{unknown_key}'?"
        return super().advice_for(unknown_key)

    @model_validator(mode="after")
    def _agree_with_plant(self) -> Self:
        n, m = self.plant.sizes
        terms_of(self.cost, Sizes(n, m, self.plant.n_outputs))
        self._agree_with_feedback()
        self.learner.authorities(m)
        if self.K is not None:
            vars(self)["K"] = as_rows(as_matrix(self.K, m, n, "K", "a row for each input and a column a state"))
        if self.cost_mode == "oracle" and self.budget_us is not None:
            raise InputError(
                "budget_us: an oracle's points depend on the latest update, so its replies cannot skip learning; "
                'drop budget_us, or send the cost as data with cost_mode = "streamed"'
            )
        return self

    def _agree_with_feedback(self) -> None:
        (n, m), p = self.plant.sizes, self.plant.n_outputs
        if self.base is not None:
            self.base.system(p or n, m, self.plant.dt)
            if self.K is not None:
                raise InputError("K: and base each give the controller that learning adds to; leave one out")
        if self.noise is not None:
            if not p:
                raise InputError("noise: is for the filter of a loop with outputs; add plant.C, or leave it out")
            self.noise.matrices(n, p)
        if self.learner.kind == "paper" and not self.is_plain:
            raise InputError(
                'learner.kind: "paper" needs the whole state, under a static gain K; use "auto" with outputs or a base'
            )
        if p and self.cost_mode == "oracle" and len(self.parsed_cost().g) > p + m:
            raise InputError("cost: an oracle sees outputs and inputs, and not the model's states; weigh only those")

    @property
    def is_plain(self) -> bool:
        """Whether the loop measures its state, under a static gain."""
        return self.base is None and not self.plant.n_outputs

    def parsed_cost(self, raw: Any = None) -> Cost:
        """The config's own, or a streamed one, on all that this loop's costs may weigh."""
        p = self.plant.n_outputs
        return parse_cost(
            self.cost if raw is None else raw, *self.plant.sizes, p, not p or self.cost_mode == "streamed"
        )

    def plain(self) -> dict[str, Any]:
        """Plain values, without the defaults."""
        return self.model_dump(exclude_defaults=True)


def parse_config(raw: Any) -> LoopConfig:
    if not isinstance(raw, dict | LoopConfig):
        raise InputError('a config must be a map with at least {"plant": {"A": ..., "B": ...}}')
    return validate(LoopConfig, raw)
