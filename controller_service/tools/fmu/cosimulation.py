"""Close the loop around an FMU."""

import csv
import time
import uuid
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from controller_client import Client, ServiceError
from controller_service.control.config import parse_config
from controller_service.control.design import Design, design
from controller_service.controller import Controller
from controller_service.errors import InputError
from controller_service.service.monitoring.logs import printable
from controller_service.tools.description import reading_noun
from controller_service.tools.estimates import estimate
from controller_service.tools.fmu.limits import declared_limits
from controller_service.tools.fmu.probing import linearise
from controller_service.tools.fmu.simulator import Simulator
from controller_service.tools.profile.rig import wait_until
from controller_service.tools.runner import Array, Trajectory
from controller_service.tools.simulation import Outcome, Server


@dataclass
class Run:
    """Filled in step by step, so that a failure loses nothing that came before it."""

    times: list[float] = field(default_factory=list)
    x: list[Array] = field(default_factory=list)
    u: list[Array] = field(default_factory=list)
    seconds: list[float] = field(default_factory=list)  # that the controller took
    statuses: Counter[str] = field(default_factory=Counter)
    identification: dict[str, Any] | None = None  # its statistics at the end, and the model then in use
    model: dict[str, Any] | None = None
    late_steps: int = 0  # of a paced run: those that ended after the next was due

    def cost(self, loop: Design) -> float:
        x, u, t = np.array(self.x), np.array(self.u), np.arange(len(self.x))
        states = estimate(loop, t, 0 * t, x, u).states
        return Outcome.of(loop, Trajectory(x, u, u, np.array(self.seconds), states[-1], False, states)).total


def names_key(plant: dict[str, Any]) -> str:
    """Where a config's plant, not yet validated, names what is measured."""
    has_outputs = plant.get("measures") != "state" and any(plant.get(key) is not None for key in ("C", "num", "den"))
    is_unknown = plant.keys() & {"n_y", "n_u"} and "A" not in plant
    return "output_names" if has_outputs or is_unknown else "state_names"


def design_for(simulator: Simulator, n_u: int, config: dict[str, Any], warn: Callable[[str], None]) -> Design:
    """The loop of `config`, with the FMU's names and limits, and its A, B and delay where the config has no model."""
    states, inputs = [s.name for s in simulator.states], [s.name for s in simulator.inputs[:n_u]]
    given = config.get("plant", {}) | {"dt": simulator.dt}
    plant = {names_key(given): states, "input_names": inputs} | given
    if not plant.keys() & {"A", "B", "num", "den", "n_y", "n_u"}:
        if "output_names" in plant or plant.get("measures") == "outputs":
            raise InputError(
                "plant: a model can be found only from an FMU's whole state; "
                "to measure outputs, give A, B and C, or num and den, or n_y and n_u to learn with no model"
            )
        # Any stable plant of this size will do to check the other keys, and to read the operating point.
        stand_in = {"A": (np.eye(len(states)) / 2).tolist(), "B": np.eye(len(states), n_u).tolist(), "time": "discrete"}
        about = design(parse_config({"plant": plant | stand_in, "learner": {"kind": "none"}}))
        found = linearise(simulator, about.x_op, about.u_op)
        for warning in found.warnings:
            warn(warning)
        if plant.get("input_delay", found.delay) != found.delay:
            warn(f"plant.input_delay is {plant['input_delay']}, but the FMU shows a delay of {found.delay} step(s)")
        plant = (
            {"input_delay": found.delay} | plant | {"A": found.A.tolist(), "B": found.B.tolist(), "time": "discrete"}
        )
    else:
        loop = design(parse_config(config | {"plant": given}))
        if (loop.n_y, loop.n_u) != (len(states), n_u):
            noun = reading_noun(loop)
            cause = f"the config's plant has {loop.n_y} {noun}(s) and {loop.n_u} input(s)"
            mend = f"check --{noun}s and --inputs"
            raise InputError(f"{cause}, but {len(states)} and {n_u} of the FMU are mapped; {mend}")
    loop = design(parse_config(config | {"plant": plant}))
    if limits := declared_limits(simulator.inputs[:n_u], loop, warn):
        loop = design(parse_config(config | {"plant": plant | limits}))
    if loop.config.cost_mode == "oracle":
        raise InputError('cost_mode is "oracle", but an FMU has no oracle; use "fixed"')
    return loop


@contextmanager
def connect(loop: Design, server: Server | None, name: str | None) -> Iterator[Controller | Client]:
    """A loop with a `name` stays on the server. One without is closed, unless the run fails."""
    if server is None:
        yield Controller(loop.config.plain())
        return
    keys: dict[str, Any] = {"server_key": server.server_key, "client_key": server.client_key}
    with Client(server.endpoint, name or f"fmu-{uuid.uuid4().hex[:8]}", loop.config.plain(), **keys) as client:
        if client.t:
            client.t += 1  # a gap, so that the jump back to the FMU's start is not taken for a disturbance
        try:
            yield client
        except InputError as error:
            raise InputError(f"{error}\nThe server keeps the loop; go on with it by --loop {client.loop}") from None
        if name is None:
            with suppress(ServiceError, TimeoutError):
                client.close_loop()


def cosimulate(
    simulator: Simulator,
    controller: Controller | Client,
    u_op: Array,
    disturbances: Array,
    run: Run,
    show: Callable[[int], None],
    *,
    paced: bool = False,
) -> None:
    """A step for each row of `disturbances`, which may have no columns, or until the FMU ends the simulation."""
    x = simulator.start(np.append(u_op, disturbances[0]))
    began, period_ns = time.perf_counter_ns(), simulator.dt * 1e9
    for done, disturbance in enumerate(disturbances, 1):
        asked = time.perf_counter()
        u = controller.step(x)
        run.seconds.append(time.perf_counter() - asked)
        run.times.append(simulator.time)
        run.x.append(x)
        run.u.append(u)
        run.statuses[controller.status] += 1
        if (following := simulator.step(np.append(u, disturbance))) is None:
            return
        x = following
        show(done)
        if paced:
            due = began + round(done * period_ns)
            run.late_steps += time.perf_counter_ns() > due
            wait_until(due)


def write_run(path: Path, simulator: Simulator, run: Run) -> None:
    """As CSV that `identify` reads. The prefixes also keep a spreadsheet from taking a name for a formula."""
    names = [f"x_{s.name}" for s in simulator.states] + [f"u_{s.name}" for s in simulator.inputs[: len(run.u[0])]]
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(["time", *(printable(name).replace(";", "_") for name in names)])
        writer.writerows(np.column_stack([run.times, run.x, run.u]).tolist())
