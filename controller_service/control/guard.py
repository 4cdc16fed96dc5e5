"""Placeholder until measured."""

from controller_service.compiled.jit import kernel
from controller_service.compiled.state import State


class Guard(State):
    fallback: int = 0
    fallbacks: int = 0


@kernel
def watch(guard: Guard, cost: float, k_alone_cost: float) -> None:
    pass
