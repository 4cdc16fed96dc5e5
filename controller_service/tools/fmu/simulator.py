"""An FMU as a plant: start it, and step it with an input."""

import json
import signal
import subprocess
import sys
from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from controller_service.errors import InputError
from controller_service.files.source import listed, mistake
from controller_service.tools.fmu.model import Model, Signal, parse_value
from controller_service.tools.runner import Array

Settings = Sequence[tuple[Signal, float]]

_SECONDS_TO_STOP = 5


class Simulator:
    """`inputs` are all that are driven: the loop's, and then the disturbances. Close it to end its process."""

    def __init__(
        self, model: Model, states: Sequence[Signal], inputs: Sequence[Signal], settings: Settings, dt: float
    ) -> None:
        self.model, self.states, self.inputs, self.dt = model, states, inputs, dt
        self._parameters = [entry for entry in settings if entry[0].variable.causality != "input"]
        self._held_inputs = [entry for entry in settings if entry[0].variable.causality == "input"]
        self._read = list(dict.fromkeys(map(_key, states)))
        self._places = [(self._read.index(_key(state)), state.index) for state in states]
        self._start_time = model.experiment("startTime") or 0.0
        self._steps = 0
        self._worker: subprocess.Popen[str] | None = None

    @property
    def time(self) -> float:
        return self._start_time + self._steps * self.dt

    def start(self, u: Array, start_values: Settings = ()) -> Array:
        """Begin a new run, and return its first state."""
        if self.model.description.coSimulation.canBeInstantiatedOnlyOncePerProcess:
            self.close()
        self._steps = 0
        return self._state(self._call("start", u, settings=_whole_variables([*self._parameters, *start_values])))

    def step(self, u: Array) -> Array | None:
        """The next state, or None if the FMU ends the simulation."""
        reply = self._call("step", u, dt=self.dt)
        self._steps += 1
        return None if "ended" in reply else self._state(reply)

    def close(self) -> None:
        worker, self._worker = self._worker, None
        if worker:
            try:
                worker.communicate(timeout=_SECONDS_TO_STOP)
            except subprocess.TimeoutExpired:
                worker.kill()
                worker.communicate()

    def _call(self, call: str, u: Array, **arguments: Any) -> dict[str, Any]:
        worker = self._worker = self._worker or self._spawn()
        assert worker.stdin
        assert worker.stdout
        inputs = _whole_variables([*self._held_inputs, *zip(self.inputs, u.tolist(), strict=True)])
        request = {"call": call, "time": self.time, "inputs": inputs, "read": self._read} | arguments
        with suppress(BrokenPipeError):
            print(json.dumps(request), file=worker.stdin, flush=True)
        if not (line := worker.stdout.readline()):
            status = worker.wait()
            raise self._failure(f"its process died ({signal.strsignal(-status) if status < 0 else f'exit {status}'})")
        reply: dict[str, Any] = json.loads(line)
        if "failure" in reply:
            raise self._failure(reply["failure"])
        return reply

    def _spawn(self) -> "subprocess.Popen[str]":
        about = self.model.description
        identity = [str(self.model.folder), about.fmiVersion, about.guid or "", about.coSimulation.modelIdentifier]
        command = [sys.executable, "-P", "-m", "controller_service.tools.fmu.worker", *identity]
        # In its own session, Ctrl-C reaches only us, and the FMU is shut down in order.
        return subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True, start_new_session=True
        )

    def _state(self, reply: dict[str, Any]) -> Array:
        x = np.array([reply["values"][variable][index] for variable, index in self._places])
        if not np.isfinite(x).all():
            names = listed(state.name for state, value in zip(self.states, x, strict=True) if not np.isfinite(value))
            raise self._failure(f"it gave no finite value for {names}")
        return x

    def _failure(self, cause: str) -> InputError:
        return mistake(self.model.path, f"the FMU failed at time {self.time:g} (step {self._steps}): {cause}")


def _key(signal: Signal) -> tuple[str, int, int]:
    return signal.variable.type, signal.variable.valueReference, signal.size


def _whole_variables(settings: Iterable[tuple[Signal, float]]) -> list[tuple[str, int, list[float]]]:
    """An array is set as a whole, so its other elements keep their start values."""
    arrays: dict[tuple[str, int, int], list[float]] = {}
    for element, value in settings:
        if _key(element) not in arrays:
            start = [parse_value(word) for word in (element.variable.start or "0").split()]
            arrays[_key(element)] = start if len(start) == element.size else start[:1] * element.size
        arrays[_key(element)][element.index] = value
    return [(kind, reference, values) for (kind, reference, _), values in arrays.items()]
