"""Optional dependencies."""

from importlib.util import find_spec

from controller_service.errors import InputError


def require_extra(extra: str, module: str, purpose: str, package: str = "") -> None:
    """Call before importing the top-level `module`, so that its absence names the command that installs it."""
    if find_spec(module) is None:
        raise InputError(f'{purpose} needs {package or module}; run pip install ".[{extra}]" in the checkout')
