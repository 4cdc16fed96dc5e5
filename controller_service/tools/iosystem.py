"""The controller as a block in python-control. Needs the `control` extra.

python-control takes a block's output for a pure function, and calls it with trial inputs while it solves for the
signals of an interconnection. A step teaches the controller, so each trial is rolled back, and only the state that the
update is called with stays learned.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from controller_client import Client
from controller_service.controller import Controller
from controller_service.errors import InputError
from controller_service.extras import require_extra
from controller_service.tools.runner import Array


def io_system(
    controller: Controller | Client,
    dt: float | bool = True,
    *,
    inputs: Sequence[str] | None = None,
    outputs: Sequence[str] | None = None,
    references: Sequence[str] = (),
    name: str = "controller",
) -> Any:
    """A discrete `control.NonlinearIOSystem` from what is measured to the plant's input, with the sign of feedback.

    The signals are x[0], x[1]... and u[0], u[1]... unless named; x is the plant's outputs if the config has a C.
    `references` names further inputs, which carry the set-point for each entry of x. The one state counts steps: a
    simulation that starts it at 0 starts from the controller as it is now.
    """
    require_extra("control", "control", "an I/O system")
    import control

    n_u, n_x = len(controller.K), controller.n_x
    inputs = [f"x[{i}]" for i in range(n_x)] if inputs is None else list(inputs)
    outputs = [f"u[{i}]" for i in range(n_u)] if outputs is None else list(outputs)
    if (len(inputs), len(outputs)) != (n_x, n_u):
        raise InputError(f"name {n_x} inputs, which the plant measures, and {n_u} outputs, which are its inputs")
    if references and len(references) != n_x:
        raise InputError(f"name {n_x} references, one for each signal that the plant measures, or none")
    if not dt or dt < 0:
        raise InputError("the controller is discrete; give the plant's sample time as dt")
    block, inputs = _Block(controller), [*inputs, *references]
    return control.nlsys(block.update, block.output, inputs=inputs, outputs=outputs, states=["step"], dt=dt, name=name)


class _Block:
    def __init__(self, controller: Controller | Client) -> None:
        self._controller = controller
        self._first = self._before = controller.save_state()
        self._step = 0
        self._answers: dict[bytes, Array] = {}  # to this step's trials
        self._taken: bytes | None = None  # the trial that the controller has now taken

    def output(self, time: float, count: Array, x: Array, parameters: object) -> Array:
        self._go_to(count[0])
        if x.tobytes() not in self._answers:
            self._take(x)
        return self._answers[x.tobytes()].copy()

    def update(self, time: float, count: Array, x: Array, parameters: object) -> Array:
        self._go_to(count[0])
        if x.tobytes() != self._taken:
            self._take(x)
        return np.array([self._step + 1.0])

    def _go_to(self, step: float) -> None:
        if step == self._step:
            return
        if step == self._step + 1 and self._taken is not None:
            self._before = self._controller.save_state()
        elif step == 0:
            self._before = self._first
            self._controller.restore_state(self._first)
        else:
            cause = f"the controller is at step {self._step} and cannot go to {step:g}"
            raise InputError(f"{cause}; start its state at 0, and do not linearise or trim a system that learns")
        self._step, self._answers, self._taken = int(step), {}, None

    def _take(self, x: Array) -> None:
        if self._taken is not None:
            self._controller.restore_state(self._before)
            self._taken = None
        reading, reference = np.split(x, [self._controller.n_x])
        self._answers[x.tobytes()] = self._controller.step(reading, reference=reference if len(reference) else None)
        self._taken = x.tobytes()
