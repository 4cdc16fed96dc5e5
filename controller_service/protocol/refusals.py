"""Why a request is refused, in the form that the `error` reply takes."""

from typing import Any, Literal

from controller_service.errors import InputError

Code = Literal[
    "malformed",
    "invalid",
    "version",
    "unknown_loop",
    "config_conflict",
    "step_order",
    "displaced",
    "limit",
    "busy",
    "internal",
]

_LONGEST_MESSAGE = 2000  # a message may quote the request, which may be huge


class Refusal(InputError):
    """A peer's mistake with a code of its own. Any other InputError has the code "invalid"."""

    def __init__(self, code: Code, message: str) -> None:
        super().__init__(message)
        self.code: Code = code


def error_reply(error: BaseException, request: dict[str, Any] | None = None) -> dict[str, Any]:
    if isinstance(error, InputError):
        code, message = error.code if isinstance(error, Refusal) else "invalid", str(error)
    elif isinstance(error, MemoryError):
        code, message = "limit", "the server is out of memory; close a loop, or use a smaller plant or learner"
    else:
        code, message = "internal", f"the server failed on this request ({type(error).__name__}); see its log"
    reply: dict[str, Any] = {"type": "error", "code": code, "message": message[:_LONGEST_MESSAGE]}
    if request and request.get("type") == "step":
        t = request.get("t")
        if type(t) is int or (type(t) is float and t.is_integer() and abs(t) < 2**63):
            reply["t"] = int(t)  # so that a client can tell a late refusal from the one it waits for
    return reply
