"""The loop config: one mapping that serves in Python, on the wire and in a file."""

from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from controller_service.control.base import BaseConfig
from controller_service.control.costs import CostConfig, parse_cost, terms_of
from controller_service.control.costs.form import Cost, Sizes
from controller_service.control.costs.quadratic import Quadratic
from controller_service.control.exciter import FIT, LISTEN, SEGMENT, TURNS
from controller_service.control.kalman import NoiseConfig
from controller_service.control.learners import LearnerConfig
from controller_service.control.learners.auto import AutoConfig
from controller_service.control.plant_config import MAX_INPUTS, MAX_STATES, PlantConfig
from controller_service.control.validation import Matrix, Model, Positive, as_matrix, as_rows, validate
from controller_service.errors import InputError

__all__ = ["MAX_INPUTS", "MAX_STATES", "LoopConfig", "parse_config"]

_ROUNDS = (4, 6, 8, 12, 18, 27, 40, 54)  # of the test signal's turns, after which a model is fitted
_LEAST_ROUNDS, _TEST_S = 12, 1.0  # a test may last so many rounds, or so long if the loop is fast
_MOST_SIGNALS = 32  # readings and inputs, for a fit to have enough lags of each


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
        self._agree_with_identification()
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

    def _agree_with_identification(self) -> None:
        (n, m), plant = self.plant.sizes, self.plant
        self.learner.excitations(m)
        if plant.is_unknown and self.base is None:
            raise InputError('base: a plant with no model needs the controller that holds it; or kind = "external"')
        if plant.is_unknown and self.learner.kind != "none" and not self.identifies:
            raise InputError("learner.excitation: a plant with no model needs it; give the largest test signal allowed")
        if self.identifies and not self.learner.probe:
            raise InputError("learner.probe: false forbids the test signal that excitation allows; leave one out")
        if not (self.identifies or plant.is_unknown):
            return
        if (plant.n_outputs or n) + m > _MOST_SIGNALS:
            raise InputError(f"learner.excitation: at most {_MOST_SIGNALS} readings and inputs can be identified")
        if self.cost_mode == "oracle":
            raise InputError('cost_mode: a loop that identifies its plant needs its cost as data; use "streamed"')
        cost = self.parsed_cost()
        if self.base is None and (self.cost_mode == "streamed" or np.any(cost.values_and_gradients(0 * cost.g)[1])):
            raise InputError(
                "learner.excitation: with no base, the cost must be fixed and least at the operating point; "
                "move the set-point with step(x, reference=r), or give a base"
            )

    @property
    def identifies(self) -> bool:
        return getattr(self.learner, "excitation", None) is not None

    def test_lengths(self) -> list[int]:
        """The steps of test signal after which a model is fitted. The last is the most."""
        most = max(_LEAST_ROUNDS, _TEST_S / (self.plant.dt or _TEST_S) / (TURNS * SEGMENT))
        return [rounds * TURNS * SEGMENT for rounds in _ROUNDS if rounds <= most]

    def record_length(self) -> int:
        lengths = self.test_lengths()
        return (LISTEN + lengths[-1] + (FIT + 1) * len(lengths)) * self.identifies

    @property
    def is_plain(self) -> bool:
        """Whether the loop measures its state, under a static gain."""
        return self.base is None and not self.plant.n_outputs

    def parsed_cost(self, raw: Any = None) -> Cost:
        """The config's own, or a streamed one, on all that this loop's costs may weigh."""
        (n, m), p = self.plant.sizes, self.plant.n_outputs
        is_blind = self.identifies or self.plant.is_unknown
        needs_x = not p or (self.cost_mode == "streamed" and not is_blind)
        cost = parse_cost(self.cost if raw is None else raw, n, m, p, needs_x)
        if is_blind and p and len(cost.g) > p + m:
            raise InputError("cost: weighs the model's states, which a fitted model does not share; use Q_y")
        return cost

    def plain(self) -> dict[str, Any]:
        """Plain values, without the defaults."""
        return self.model_dump(exclude_defaults=True)


def parse_config(raw: Any) -> LoopConfig:
    if not isinstance(raw, dict | LoopConfig):
        raise InputError('a config must be a map with at least {"plant": {"A": ..., "B": ...}}')
    return validate(LoopConfig, raw)
