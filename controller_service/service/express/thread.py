"""The threads on which compiled transports run, and the bell by which they and the workers wake Python."""

import threading
from collections.abc import Callable
from typing import Any

from controller_service.compiled.jit import machine_code
from controller_service.compiled.state import State
from controller_service.service.express.lender import Lender
from controller_service.service.express.turn import Turn
from controller_service.service.system.linux import HAS_COMPILED_THREADS, Bell, leave_signals_to_python
from controller_service.service.system.realtime import RealTime

IS_SUPPORTED = HAS_COMPILED_THREADS


class Express:
    """What the compiled transports of one server share."""

    def __init__(self, most_loops: int, real_time: RealTime, busy_poll: bool) -> None:
        self.bell = Bell()
        self.lender = Lender(most_loops, self.bell.descriptor)
        self._real_time, self._busy_poll = real_time, busy_poll

    def close(self) -> None:
        self.bell.close()

    def new_turn(self) -> Turn:
        return Turn.at(self.lender.seats, self._busy_poll)

    def start(self, name: str, entry: Any, state: State, turn: Turn, wake: Callable[[], object]) -> Callable[[], None]:
        """Run `entry(state)` on a thread of its own. Returns the function that stops it."""
        compiled = machine_code(entry, state)

        def run() -> None:
            leave_signals_to_python()
            self._real_time.carry_steps(name)
            compiled(state)

        def stop() -> None:
            turn.stopping[0] = 1
            wake()
            thread.join()

        thread = threading.Thread(target=run, name=name, daemon=True)
        thread.start()
        return stop
