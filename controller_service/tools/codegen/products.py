"""The files that a frozen controller becomes."""

from collections.abc import Mapping

from controller_service.controller import Controller
from controller_service.tools.codegen.law import body, header
from controller_service.tools.codegen.matfile import mat_file
from controller_service.tools.codegen.syntax import PRECISIONS
from controller_service.tools.codegen.vectors import self_test

PURPOSES = {
    "controller.h": "the interface",
    "controller.c": "the law and its limits, without the supervisor",
    "controller_test.c": "a self-test; compile it with controller.c, and run it",
    "controller.mat": "the linear law, as A, B, C, D, offset and dt",
}


def products(frozen: Controller, real: str, origins: Mapping[str, str]) -> dict[str, bytes]:
    """`real` is "double" or "float", and `origins` names the files that the controller came from."""
    loop, precision = frozen._loop, PRECISIONS[real]
    return {
        "controller.h": header(loop, precision, origins).encode(),
        "controller.c": body(loop, precision).encode(),
        "controller_test.c": self_test(loop, precision).encode(),
        "controller.mat": mat_file(frozen.linear_law()),
    }
