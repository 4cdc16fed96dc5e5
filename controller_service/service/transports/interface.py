"""What the main loop needs of a transport."""

from typing import Protocol

from controller_service.service.reply import Replier
from controller_service.service.system.linux import Bell

WAIT_MS = 200  # the longest that the server goes without keeping house


class Transport(Protocol):
    loop_name: str | None  # the only loop that it serves, if it has one
    is_edge_triggered: bool  # its descriptor signals only a change, so after each frame it is asked for another

    def fileno(self) -> int: ...

    def serve(self, replier: Replier, wait: bool) -> bool:
        """Take one frame, if any has come, and see it answered. Only a lone transport is told to `wait` for one."""


class Calls:
    """Brings the main loop no frames, but word from the compiled threads and the workers."""

    loop_name: str | None = None
    is_edge_triggered = True

    def __init__(self, bell: Bell) -> None:
        self._bell = bell

    def fileno(self) -> int:
        return self._bell.descriptor

    def serve(self, replier: Replier, wait: bool) -> bool:
        if has_rung := self._bell.has_rung():
            replier.scheduler.attend()
        return has_rung
