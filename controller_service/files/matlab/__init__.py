"""Open a MAT-file as variables, without reading those that nobody asks for.

elements, v5   versions 5 to 7, read here, since SciPy cannot tell a struct's shapes without loading all of it
v73            version 7.3, which is HDF5
objects        the properties of ss, tf, zpk and pid objects, by mat-io
worker         the process in which h5py and mat-io run
"""

from collections.abc import Callable
from functools import cache, partial
from inspect import signature
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from controller_service.extras import require_extra
from controller_service.files.matlab import v5, worker
from controller_service.files.matlab.objects import HugeModel
from controller_service.files.source import Source, decoding
from controller_service.files.variables import (
    Unreadable,
    Variables,
    Watch,
    deferred,
    export_advice,
    from_array,
    matlab_object,
)

_V5, _V73 = (b"\0\1IM", b"\1\0MI"), (b"\0\2IM", b"\2\0MI")
_DAMAGED = ("is damaged, or not a binary MAT-file", "save it again in MATLAB or Octave with -v7")


def has_mat_header(head: bytes) -> bool:
    return head.startswith(b"MATLAB") and head[124:128] in _V5 + _V73


def read_mat(source: Source, watch: Watch | None) -> Variables:
    head = source.read(0, 128)
    with decoding(source.path, *_DAMAGED):
        if 0 in head[:4]:
            return _read_v4(source)
        if head[124:] in _V5:
            return _read_v5(source, watch)
        if head[124:] in _V73:
            return _read_v73(source)
        raise ValueError("it has no MAT-file's header")


def _read_v4(source: Source) -> Variables:
    from scipy.io import matlab  # whose reader of this version is plain Python

    # SciPy 1.18 warns unless it is told which sparse class to return, and before 1.15 it cannot be told.
    options: dict[str, Any] = {"spmatrix": False} if "spmatrix" in signature(matlab.loadmat).parameters else {}

    def read(name: str) -> Any:
        with source.open() as file:
            value = matlab.loadmat(file, variable_names=[name], **options)[name]  # type: ignore[arg-type]
        return value.toarray() if hasattr(value, "toarray") else value

    with source.open() as file:
        found = matlab.whosmat(file)  # type: ignore[arg-type]
    return {name: deferred(shape, partial(read, name), sparse=kind == "sparse") for name, shape, kind in found}


def _read_v5(source: Source, watch: Watch | None) -> Variables:
    variables, models = v5.survey(source, watch)

    def properties() -> Any:
        try:
            pruned = v5.models_alone(source, list(models.values()), is_alone=_has_one_object(variables))
        except HugeModel as huge:
            return huge.models()
        with TemporaryDirectory() as folder:
            (copy := Path(folder, "models.mat")).write_bytes(pruned)
            return worker.run("models", copy, len(models))

    return variables | _models(source, {name: model.matlab_class for name, model in models.items()}, properties)


def _read_v73(source: Source) -> Variables:
    require_extra("hdf5", "h5py", f"{source.path}: a MATLAB v7.3 file (unlike one saved with -v7)")

    def ask(task: str, *arguments: Any) -> Any:
        with TemporaryDirectory() as folder:
            path = source.path
            if source.piped is not None:
                (path := Path(folder, "piped.mat")).write_bytes(source.piped)
            return worker.run(task, path, *arguments, *[str(Path(folder, "models.mat"))] * (task == "models_v73"))

    variables: Variables = {}
    classes: dict[str, tuple[str, str]] = {}
    for name, found in ask("survey_v73").items():
        match found:
            case {"values": values}:
                variables[name] = from_array(values)
            case {"shape": shape, "node": node, "sparse": sparse}:
                variables[name] = deferred(tuple(shape), partial(ask, "array_v73", node), sparse=sparse)
            case {"class": matlab_class, "node": node}:
                variables[name] = matlab_object(matlab_class)
                classes |= {name: (matlab_class, node)} if node else {}
            case {"what": what}:
                variables[name] = Unreadable(what)
            case _:
                variables[name] = str(found)
    properties = partial(ask, "models_v73", [node for _, node in classes.values()], _has_one_object(variables))
    return variables | _models(source, {name: each[0] for name, each in classes.items()}, properties)


def _has_one_object(variables: Variables) -> bool:
    """Cell arrays and arrays of structs count too, since objects may be in them."""
    return sum(isinstance(each, Unreadable) and each.what != "text" for each in variables.values()) == 1


def _models(source: Source, classes: dict[str, str], read_all: Callable[[], Any]) -> Variables:
    """All of a file's objects share one store, so the first that is needed has them all read."""
    read_once = cache(read_all)

    def properties(index: int, name: str) -> Any:
        require_extra("matlab", "matio", f"{source.path}: {name}, a MATLAB {classes[name]} object,", "mat-io")
        mend = f"save {name} in a file of its own, or {export_advice(name, matlab_object(classes[name]))}"
        with decoding(source.path, "its objects cannot be read", mend):
            return read_once()[index]

    return {name: matlab_object(classes[name], partial(properties, i, name)) for i, name in enumerate(classes)}
