"""What is profiled: a config, its simulated plant, and a disturbance that gives the learner work to do."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from controller_service.control.config import parse_config
from controller_service.control.design import Design, design
from controller_service.tools.disturbances import generate
from controller_service.tools.runner import Array, require_model

_GUST_ROWS = 4096


@dataclass(frozen=True)
class Workload:
    design: Design
    gusts: Array  # w, a row a step; a longer run repeats them

    @classmethod
    def of(cls, config: dict[str, Any], rows: int = _GUST_ROWS) -> Self:
        """The config under correlated noise that enters through B."""
        designed = design(parse_config(config))
        require_model(designed.config, "simulate as the rig")
        noise = generate("gaussian", rows, designed.n_u, correlation=0.9, seed=0)
        # Well inside the actuators' reach, or an unstable plant with limits would run away.
        reach = np.minimum(np.minimum(designed.u_max - designed.u_op, designed.u_op - designed.u_min), designed.du_max)
        return cls(designed, (noise * np.clip(0.05 * reach, 0, 1)) @ designed.B.T)

    @property
    def config(self) -> dict[str, Any]:
        return self.design.config.plain()


def generated_plant(n_x: int, n_u: int) -> dict[str, Any]:
    """A dense, lightly damped plant of this size: the same one every time."""
    generator = np.random.default_rng([n_x, n_u])
    rotation, _ = np.linalg.qr(generator.standard_normal((n_x, n_x)))
    return {"A": (0.95 * rotation).tolist(), "B": (generator.standard_normal((n_x, n_u)) / np.sqrt(n_x)).tolist()}
