"""How kernels are compiled, cached and called.

Kernels are built without numba's runtime, so one that would allocate does not compile.
"""

import functools
import hashlib
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.extending import overload

from controller_service.compiled.inner import InnerCompiler

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}
_INNER_PACKAGES = ("controller_service.compiled.", "controller_service.control.")
_INNER_SOURCES = ("compiled/*.py", "control/**/*.py")
_OUTER_SOURCES = ("formats/records.py", "protocol/*.py", "service/**/*.py")
_LONGEST_PATH = 100  # of a package on a lettered drive; a cached kernel's adds 150, and Windows allows 260
_INNER_OPTIONS = _OPTIONS | {"no_cpython_wrapper": True, "pipeline_class": InnerCompiler}


def kernel(function: Function) -> Function:
    """Compile a function that only other kernels call."""
    return cast(Function, numba.njit(**_INNER_OPTIONS)(function))


def view(function: Function) -> Function:
    """A kernel that returns an array. Without numba's runtime, that works only if it is written out in its caller."""
    return cast(Function, numba.njit(inline="always", **_INNER_OPTIONS)(function))


def typed_kernel(signature: str) -> Callable[[Function], Function]:
    """A kernel compiled once for all array layouts, on first use, which keeps compilation short."""

    def declare(function: Function) -> Function:
        @functools.cache
        def compile_once() -> Any:
            return numba.njit(signature, **_INNER_OPTIONS)(function)

        # numba asks an object for this attribute when a kernel that names it is being typed.
        lazy = type(function.__name__, (), {"_numba_type_": property(lambda _: numba.typeof(compile_once()))})
        return cast(Function, lazy())

    return declare


def implements(interface: Callable[..., Any], state_class: Any) -> Callable[[Function], Function]:
    """Make a function the kernel that runs when `interface` is called with a `state_class` first."""

    def register(function: Function) -> Function:
        def choose(*argument_types: Any) -> Function | None:
            return function if argument_types[0] == state_class._numba_type_ else None

        overload(interface, jit_options=_INNER_OPTIONS, strict=False, prefer_literal=False)(choose)
        return function

    return register


def entry(function: Function) -> Function:
    """Compile a function that Python calls, and keep the machine code on disk. It releases the GIL."""
    return _cached(function, nogil=True)


def brief_entry(function: Function) -> Function:
    """An entry on the reply's path. It keeps the GIL, which would take longer to get back than the call does."""
    return _cached(function, nogil=False)


def _cached(function: Function, nogil: bool) -> Function:
    users_folder = numba.config.CACHE_DIR
    numba.config.CACHE_DIR = str(_cache_folder(function.__module__.startswith(_INNER_PACKAGES)))
    try:
        return cast(Function, numba.njit(cache=True, nogil=nogil, **_OPTIONS)(function))
    finally:
        numba.config.CACHE_DIR = users_folder


def machine_code(function: Function, *examples: object) -> Function:
    """Compile an entry now, for arguments typed like `examples`. The result skips numba's dispatch and its checks."""
    return cast(Function, _compile(function, tuple(numba.typeof(example) for example in examples)))


@functools.cache
def _compile(function: Any, argument_types: tuple[Any, ...]) -> Any:
    return function.compile(argument_types)


@functools.cache
def _cache_folder(is_inner: bool) -> Path:
    """A folder named after the source of all that a kernel may call: numba alone misses a change in another file."""
    package = Path(__file__).parent.parent
    digest = hashlib.sha256(b"checked" * bool(numba.config.BOUNDSCHECK))
    patterns = _INNER_SOURCES if is_inner else _INNER_SOURCES + _OUTER_SOURCES
    for source in sorted(path for pattern in patterns for path in package.glob(pattern)):
        text = source.read_bytes()
        if b"controller_service.compiled" in text or source.parent.name in ("compiled", "formats", "protocol"):
            digest.update(text)
    if numba.config.CACHE_DIR:
        root = Path(numba.config.CACHE_DIR)
    elif os.access(package, os.W_OK) and not (package.drive and len(str(package)) > _LONGEST_PATH):
        root = package / "__pycache__"
    else:
        root = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "controller-service"
    return root / f"kernels-{digest.hexdigest()[:16]}"
