"""What a client raises."""


class ServiceError(ValueError):
    """A request was refused, and the loop is as it was. `code` is the wire's name for the cause."""

    def __init__(self, message: str, code: str = "invalid") -> None:
        super().__init__(message)
        self.code = code


class ServerTimeout(TimeoutError):
    """No reply came in time, or too many deadlines in a row were missed."""


class DeadlineMissed(TimeoutError):
    """One step missed its deadline, and the client's fallback is "raise"."""
