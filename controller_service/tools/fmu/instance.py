"""The FMI calls, in the order that the standard allows. A variable is [type, reference, values or their count]."""

import math
import sys
from collections import deque
from collections.abc import Callable
from ctypes import byref
from typing import Any

import fmpy
from fmpy import fmi2, fmi3
from fmpy.fmi1 import FMICallException

from controller_service.service.monitoring.logs import printable

_WARNING, _DISCARD, _FATAL = 1, 2, 4
_WARNINGS_SHOWN = 10
_MOST_EARLY_RETURNS = 1000  # in one step
_ARRIVED = 1e-9  # of a step

Variables = list[tuple[str, int, Any]]


class Instance:
    def __init__(self, folder: str, version: str, token: str, identifier: str) -> None:
        self._is_fmi2 = version == "2.0"
        kind = fmi2.FMU2Slave if self._is_fmi2 else fmi3.FMU3Slave
        self._fmu = kind(guid=token, modelIdentifier=identifier, unzipDirectory=folder)
        self._running = False
        self._warnings = 0
        self._clock: int | None = None
        self._hides_clock = False
        self.complaints: deque[str] = deque(maxlen=3)
        self._callbacks = self._fmi2_callbacks() if self._is_fmi2 else None

    def start(self, clock: int | None, **arguments: Any) -> dict[str, Any]:
        """`clock` is the value reference of the FMU's time, which is all that FMI 2 has to show where a step ended."""
        self._clock = clock if self._is_fmi2 and not self._hides_clock else None
        read = arguments.pop("read")
        self._initialise(**arguments)
        try:
            return self._get(read)
        except FMICallException as error:
            if self._clock is None or error.status == _FATAL:
                raise
            # Some FMUs list their time but refuse to give it, and run well enough without.
            self.failed(error)
            self.complaints.clear()
            self._hides_clock = True
            return self.start(None, read=read, **arguments)

    def _initialise(self, time: float, structure: Variables, settings: Variables, inputs: Variables) -> None:
        # A new instance and not a reset, which many FMUs implement badly.
        self.stop()
        if self._is_fmi2:
            self._fmu.instantiate(callbacks=self._callbacks)
            self._set(settings)
            self._fmu.setupExperiment(startTime=time)
            self._fmu.enterInitializationMode()
        else:
            # FMI 3 does not even explain its errors unless logging is on.
            self._fmu.instantiate(loggingOn=True, logMessage=lambda _, status, __, text: self._log(status, text))
            if structure:
                self._fmu.enterConfigurationMode()
                self._set(structure)
                self._fmu.exitConfigurationMode()
            self._set(settings)
            self._fmu.enterInitializationMode(startTime=time)
        self._set(inputs)
        self._fmu.exitInitializationMode()
        self._running = True

    def step(self, time: float, dt: float, varies: bool, inputs: Variables, read: Variables) -> dict[str, Any]:
        """`varies` is whether the FMU can take steps of different sizes."""
        self._set(inputs)
        outcome = self._step_fmi2(time, dt) if self._is_fmi2 else self._step_fmi3(time, dt, varies)
        return outcome if "ended" in outcome else outcome | self._get(read)

    def stop(self) -> None:
        if self._running:
            self._running = False
            self._fmu.terminate()
        if self._fmu.component:
            (self._fmu.fmi2FreeInstance if self._is_fmi2 else self._fmu.fmi3FreeInstance)(self._fmu.component)
            self._fmu.component = None

    def failed(self, error: Exception) -> None:
        """After an error an instance may be freed but not terminated, and after a fatal one not even freed."""
        self._running = False
        if getattr(error, "status", None) == _FATAL:
            self._fmu.component = None

    def _step_fmi2(self, time: float, dt: float) -> dict[str, Any]:
        try:
            self._fmu.doStep(time, dt)
        except FMICallException as error:
            if error.status != _DISCARD:
                raise
            ends = self._status(self._fmu.getBooleanStatus, fmi2.fmi2Terminated)
            reached = self._status(self._fmu.getRealStatus, fmi2.fmi2LastSuccessfulTime)
            if not ends:
                raise _discarded(reached) from None
            return {"ended": True, "clock": reached}
        return {}

    def _step_fmi3(self, time: float, dt: float, varies: bool) -> dict[str, Any]:
        end, arrived = time + dt, _ARRIVED * dt
        for _ in range(_MOST_EARLY_RETURNS):
            event, ends, early = (fmi3.fmi3Boolean() for _ in range(3))
            reached = fmi3.fmi3Float64(math.nan)  # FMPy's own doStep cannot show that this was left unset
            try:
                self._fmu.fmi3DoStep(self._fmu.component, time, dt, True, *map(byref, (event, ends, early, reached)))
            except FMICallException as error:
                if error.status != _DISCARD:
                    raise
                if not ends:
                    raise _discarded(None) from None
            clock = reached.value if math.isfinite(reached.value) else None
            if ends:
                return {"ended": True, "clock": clock}
            # No early return was allowed, but some FMUs make one at each event all the same.
            if not early or clock is None or not varies or clock >= end - arrived:
                return {"clock": clock}
            time, dt = clock, end - clock
        raise RuntimeError(f"it returned early {_MOST_EARLY_RETURNS} times in one step, and got only to time {time:g}")

    def _status(self, ask: Callable[[int], Any], kind: int) -> Any:
        """None if the FMU cannot tell."""
        try:
            return ask(kind) if self._running else None
        except FMICallException as error:
            if error.status == _FATAL:
                raise
            self._running = error.status == _DISCARD
            return None

    def _set(self, variables: Variables) -> None:
        for kind, reference, values in variables:
            kind = kind.replace("Enumeration", "Integer" if self._is_fmi2 else "Int64")
            numbers = values if kind.startswith(("Real", "Float")) else [int(value) for value in values]
            getattr(self._fmu, f"set{kind}")([reference], numbers)

    def _get(self, variables: Variables) -> dict[str, Any]:
        if self._is_fmi2:
            references = [reference for _, reference, _ in variables]
            values = self._fmu.getReal(references if self._clock is None else [*references, self._clock])
            return {"clock": None if self._clock is None else values.pop(), "values": [[value] for value in values]}
        return {"values": [getattr(self._fmu, f"get{kind}")([ref], count) for kind, ref, count in variables]}

    def _fmi2_callbacks(self) -> Any:
        callbacks = fmi2.fmi2CallbackFunctions()
        callbacks.logger = fmi2.fmi2CallbackLoggerTYPE(lambda _, __, status, ___, text: self._log(status, text))
        callbacks.allocateMemory = fmi2.fmi2CallbackAllocateMemoryTYPE(fmpy.calloc)
        callbacks.freeMemory = fmi2.fmi2CallbackFreeMemoryTYPE(fmpy.free)
        if hasattr(fmi2, "addLoggerProxy"):  # fills in printf arguments, where FMPy has it for the platform
            fmi2.addLoggerProxy(byref(callbacks))
        return callbacks

    def _log(self, status: int, message: bytes | None) -> None:
        text = (message or b"").decode(errors="replace")
        if status > _WARNING:
            self.complaints.append(text)
        elif status == _WARNING and self._warnings < _WARNINGS_SHOWN:
            self._warnings += 1
            print(f"warning: the FMU says: {printable(text)}", file=sys.stderr)


def _discarded(reached: float | None) -> RuntimeError:
    where = "" if reached is None else f" at time {reached:g}"
    return RuntimeError(f"it discarded the step{where}; a smaller --dt, or tighter limits on its inputs, may help.")
