"""The FMI calls, in the order that the standard allows. This is a process of its own, since an FMU may crash.

Each line of standard input is a JSON request, {"call": "start" or "step", ...}, and gets one line in reply:
{"values": [...]}, {"ended": true} or {"failure": text}. A variable is [type, reference, values or their count].
"""

import json
import os
import sys
from collections import deque
from ctypes import byref
from typing import Any

import fmpy
from fmpy import fmi2, fmi3
from fmpy.fmi1 import FMICallException

from controller_service.service.monitoring.logs import printable

_WARNING, _DISCARD, _FATAL = 1, 2, 4
_WARNINGS_SHOWN = 10

Variables = list[tuple[str, int, Any]]


class Instance:
    def __init__(self, folder: str, version: str, token: str, identifier: str) -> None:
        self._is_fmi2 = version == "2.0"
        kind = fmi2.FMU2Slave if self._is_fmi2 else fmi3.FMU3Slave
        self._fmu = kind(guid=token, modelIdentifier=identifier, unzipDirectory=folder)
        self._running = False
        self._warnings = 0
        self.complaints: deque[str] = deque(maxlen=3)
        self._callbacks = self._fmi2_callbacks() if self._is_fmi2 else None

    def start(self, time: float, settings: Variables, inputs: Variables, read: Variables) -> dict[str, Any]:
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
            self._set(settings)
            self._fmu.enterInitializationMode(startTime=time)
        self._set(inputs)
        self._fmu.exitInitializationMode()
        self._running = True
        return self._get(read)

    def step(self, time: float, dt: float, inputs: Variables, read: Variables) -> dict[str, Any]:
        self._set(inputs)
        try:
            outcome = self._fmu.doStep(time, dt)
        except FMICallException as error:
            if self._is_fmi2 and error.status == _DISCARD and self._asks_to_end():
                return {"ended": True}
            raise
        return {"ended": True} if not self._is_fmi2 and outcome[1] else self._get(read)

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

    def _asks_to_end(self) -> bool:
        try:
            return bool(self._fmu.getBooleanStatus(fmi2.fmi2Terminated))
        except FMICallException as error:
            if error.status == _DISCARD:  # it cannot tell
                return False
            raise

    def _set(self, variables: Variables) -> None:
        for kind, reference, values in variables:
            kind = kind.replace("Enumeration", "Integer" if self._is_fmi2 else "Int64")
            numbers = values if kind.startswith(("Real", "Float")) else [int(value) for value in values]
            getattr(self._fmu, f"set{kind}")([reference], numbers)

    def _get(self, variables: Variables) -> dict[str, Any]:
        if self._is_fmi2:
            return {"values": [[value] for value in self._fmu.getReal([reference for _, reference, _ in variables])]}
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


def main(identity: list[str]) -> None:
    # The FMU's own printing goes to standard error, where it can disturb neither the replies nor --json.
    replies = os.fdopen(os.dup(1), "w", buffering=1)
    os.dup2(2, 1)
    instance = None
    for line in sys.stdin:
        request = json.loads(line)
        try:
            instance = instance or Instance(*identity)
            reply = getattr(instance, request.pop("call"))(**request)
        except Exception as error:  # FMPy raises plain Exception
            reply = {"failure": str(error)}
            if instance:
                instance.failed(error)
                reply["failure"] += "".join(f" It says: {text}" for text in instance.complaints)
        print(json.dumps(reply), file=replies)
    if instance:
        try:
            instance.stop()
        except FMICallException as error:
            print(f"warning: {error}", file=sys.stderr)


if __name__ == "__main__":
    main(sys.argv[1:])
