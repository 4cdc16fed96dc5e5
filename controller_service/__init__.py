"""Online control of a known linear plant under unbounded noise."""

from typing import TYPE_CHECKING

from controller_service.errors import InputError

if TYPE_CHECKING:
    from controller_service.controller import Controller

__version__ = "0.2.0"
__all__ = ["Controller", "InputError", "__version__"]


def __getattr__(name: str) -> object:
    # Imported on first use, so that `--help` does not wait for numba and SciPy.
    if name == "Controller":
        from controller_service.controller import Controller

        return Controller
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
