"""Convex costs as data. A new kind is a `CostKind` that yields its `Terms`, named in `CostConfig`."""

from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BeforeValidator, Field

from controller_service.control.costs.form import Cost, CostKind, Sizes, Terms
from controller_service.control.costs.penalties import Box, Polytope
from controller_service.control.costs.quadratic import Quadratic
from controller_service.control.costs.robust import Robust
from controller_service.control.validation import Model, Vector, as_vector, validate
from controller_service.errors import InputError

MAX_TERMS = 64


class Sum(CostKind):
    """Σ weights_k · terms_k."""

    kind: Literal["sum"]
    terms: Annotated[list["CostConfig"], Field(min_length=1, max_length=MAX_TERMS)]
    weights: Vector | None = None

    def count(self) -> int:
        return sum(term.count() if isinstance(term, Sum) else 1 for term in self.terms)

    def expand(self, sizes: Sizes, name: str) -> Terms:
        if self.count() > MAX_TERMS:
            raise InputError(f"{name}.terms: holds more than {MAX_TERMS} costs in all; merge some")
        weights = as_vector(self.weights, len(self.terms), f"{name}.weights", "term", 1.0).tolist()
        if min(weights) < 0:
            raise InputError(f"{name}.weights: a negative weight makes the cost not convex; use weights of 0 or more")
        scaled = (weights[k] * term.expand(sizes, f"{name}.terms[{k}]") for k, term in enumerate(self.terms))
        return sum(scaled, next(scaled))  # type: ignore[no-any-return]


def _quadratic_unless_named(raw: Any) -> Any:
    return {"kind": "quadratic"} | raw if isinstance(raw, dict) else raw


CostConfig = Annotated[
    Quadratic | Robust | Box | Polytope | Sum, Field(discriminator="kind"), BeforeValidator(_quadratic_unless_named)
]
Sum.model_rebuild()


class _Revealed(Model):
    cost: CostConfig


def terms_of(config: CostKind, sizes: Sizes) -> Terms:
    with np.errstate(all="ignore"):
        terms = config.expand(sizes, "cost")
        if not np.isfinite(terms.W.sum() + terms.g.sum() + terms.constant + terms.ridges.sum()):
            raise InputError("cost: its weights and references overflow together; rescale the units")
    return terms


def parse_cost(raw: Any, n_x: int, n_u: int, n_outputs: int = 0, needs_x: bool = True) -> Cost:
    """On (y, x, u). Unless it `needs_x`, a cost that does not weigh the model's states leaves them out."""
    config = raw if isinstance(raw, CostKind) else validate(_Revealed, {"cost": raw}).cost
    terms = terms_of(config, Sizes(n_x, n_u, n_outputs))
    return Cost.of((None if needs_x else terms.without(slice(n_outputs, -n_u))) or terms, n_u)
