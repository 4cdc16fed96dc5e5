"""An FMU as a plant: start it, and step it with an input."""

import json
import math
import signal
import subprocess
import sys
from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from controller_service.errors import InputError
from controller_service.files.source import listed, mistake
from controller_service.service.system.processes import kill
from controller_service.tools.fmu.limits import within_limits
from controller_service.tools.fmu.model import Model, Settings
from controller_service.tools.fmu.signals import Signal
from controller_service.tools.fmu.timing import Clock
from controller_service.tools.fmu.worker import READY
from controller_service.tools.runner import Array

_SECONDS_TO_STOP = 5


class Simulator:
    """`inputs` are all that are driven: the loop's, and then the disturbances. Close it to end its process."""

    def __init__(
        self, model: Model, states: Sequence[Signal], inputs: Sequence[Signal], settings: Settings, dt: float
    ) -> None:
        self.model, self.states, self.inputs, self.dt = model, states, inputs, dt
        self._structure = _whole_variables(entry for entry in settings if entry[0].is_structural)
        self._parameters = [
            entry for entry in settings if entry[0].variable.causality != "input" and not entry[0].is_structural
        ]
        self._held_inputs = [entry for entry in settings if entry[0].variable.causality == "input"]
        self._read = list(dict.fromkeys(map(_key, states)))
        self._places = [(self._read.index(_key(state)), state.index) for state in states]
        self._start_time = model.experiment("startTime") or 0.0
        self._clipped = within_limits(inputs)
        self.clock = Clock(self._start_time, dt)
        self._steps = 0
        self._ended_at: float | None = None
        self._worker: subprocess.Popen[str] | None = None

    @property
    def time(self) -> float:
        return self._start_time + self._steps * self.dt if self._ended_at is None else self._ended_at

    def start(self, u: Array, start_values: Settings = ()) -> Array:
        """Begin a new run, and return its first state."""
        if self.model.description.coSimulation.canBeInstantiatedOnlyOncePerProcess:
            self.close()
        self._steps, self._ended_at, self.clock = 0, None, Clock(self._start_time, self.dt)
        settings = _whole_variables([*self._parameters, *start_values])
        clock = self.model.time_reference
        return self._state(self._call("start", u, structure=self._structure, settings=settings, clock=clock))

    def step(self, u: Array) -> Array | None:
        """The next state, or None if the FMU ends the simulation."""
        began, reply = self.time, self._call("step", u, dt=self.dt, varies=self.model.takes_any_step)
        clock = reply.get("clock")
        if "ended" not in reply and (fault := self.clock.fault(clock)):
            raise self._failure(fault)
        self._steps += 1
        if "ended" not in reply:
            return self._state(reply)
        if clock is not None and began <= clock <= self.time:
            self._ended_at = clock
        return None

    def close(self) -> None:
        worker, self._worker = self._worker, None
        if worker:
            with worker, suppress(subprocess.TimeoutExpired):
                try:
                    worker.communicate(timeout=_SECONDS_TO_STOP)
                finally:  # at a second Ctrl-C too, which a worker that hangs in the FMU would outlive
                    kill(worker)

    def _call(self, call: str, u: Array, **arguments: Any) -> dict[str, Any]:
        worker = self._worker = self._worker or self._spawn()
        assert worker.stdin
        assert worker.stdout
        inputs = _whole_variables([*self._held_inputs, *zip(self.inputs, self._clipped(u).tolist(), strict=True)])
        request = {"call": call, "time": self.time, "inputs": inputs, "read": self._read} | arguments
        with suppress(OSError):  # a dead worker's pipe, which Windows reports as an invalid argument
            print(json.dumps(request), file=worker.stdin, flush=True)
        if not (line := worker.stdout.readline()):
            raise self._failure(f"its process died ({_cause_of_death(worker.wait())})")
        reply: dict[str, Any] = json.loads(line)
        if "failure" in reply:
            raise self._failure(reply["failure"])
        return reply

    def _spawn(self) -> "subprocess.Popen[str]":
        about = self.model.description
        identity = [str(self.model.folder), about.fmiVersion, about.guid or "", about.coSimulation.modelIdentifier]
        command = [sys.executable, "-P", "-m", "controller_service.tools.fmu.worker", *identity]
        worker = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True, errors="replace")
        assert worker.stdout
        # Python itself may print as it starts, before the worker can turn that away from the pipe.
        while (line := worker.stdout.readline()) and line.strip() != READY:
            sys.stderr.write(line.lstrip("\n"))
        return worker

    def _state(self, reply: dict[str, Any]) -> Array:
        x = np.array([reply["values"][variable][index] for variable, index in self._places])
        if not np.isfinite(x).all():
            names = listed(state.name for state, value in zip(self.states, x, strict=True) if not np.isfinite(value))
            raise self._failure(f"it gave no finite value for {names}")
        return x

    def _failure(self, cause: str) -> InputError:
        return mistake(self.model.path, f"the FMU failed at time {self.time:g} (step {self._steps}): {cause}")


def _cause_of_death(status: int) -> str | None:
    if status < 0:
        return signal.strsignal(-status)
    return f"exit {status}" if status < 256 else f"exception 0x{status:X}"  # on Windows, 0xC0000005 is a bad address


def _key(signal: Signal) -> tuple[str, int, int]:
    return signal.variable.type, signal.variable.valueReference, signal.size


def _whole_variables(settings: Iterable[tuple[Signal, float]]) -> list[tuple[str, int, list[float]]]:
    """An array is set as a whole, so its other elements keep their start values."""
    arrays: dict[tuple[str, int, int], list[float]] = {}
    names = {}
    for element, value in settings:
        if _key(element) not in arrays:
            arrays[_key(element)] = element.start_values() or [math.nan] * element.size
            names[_key(element)] = element.variable.name
        arrays[_key(element)][element.index] = value
    for key, values in arrays.items():
        if any(map(math.isnan, values)):
            cause = f"the start values of {names[key]} do not fit its size of {len(values)}"
            raise InputError(f"{cause}; give all its elements with --set {names[key]}")
    return [(kind, reference, values) for (kind, reference, _), values in arrays.items()]
