"""An unpacked FMU that can run here, and the choice of its variables by name."""

import difflib
import math
import tempfile
import zipfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from controller_service.errors import InputError
from controller_service.files.source import listed, mistake, quoted
from controller_service.tools.fmu.library import fmpy
from controller_service.tools.fmu.signals import OTHER_TYPES, Signal, elements

Settings = Sequence[tuple[Signal, float]]


class Model:
    def __init__(self, path: Path, folder: Path, description: Any) -> None:
        self.path, self.folder, self.description = path, folder, description
        self._size_arrays({})

    @property
    def internal_step(self) -> float | None:
        step = float(self.description.coSimulation.fixedInternalStepSize or 0)
        return step if 0 < step < math.inf else None

    @property
    def takes_any_step(self) -> bool:
        return bool(self.description.coSimulation.canHandleVariableCommunicationStepSize)

    @property
    def time_reference(self) -> int | None:
        """The value reference of its own time, if it shows that."""
        return next((s.variable.valueReference for s in self._signals if s.variable.causality == "independent"), None)

    def experiment(self, name: str) -> float | None:
        """The default startTime, stopTime or stepSize."""
        value = getattr(self.description.defaultExperiment, name, None)
        return None if value is None else float(value)

    def states(self, names: Sequence[str] | None) -> list[Signal]:
        """By default, the real outputs. Local variables may be named too."""
        readable = [s for s in self._signals if s.is_real and s.variable.causality in ("output", "local")]
        readable.sort(key=lambda signal: signal.variable.causality != "output")
        if names is not None:
            return self._find(names, readable, "real output or local variable")
        return self._default(readable, "output", "--states")

    def inputs(self, names: Sequence[str] | None, *, without: Sequence[Signal] = ()) -> list[Signal]:
        """By default, the real inputs."""
        free = [s for s in self._signals if s.is_real and s.variable.causality == "input" and s not in without]
        if names is not None:
            return self._find(names, free, "real input" + " that is still free" * bool(without))
        return self._default(free, "input", "--inputs")

    def configure(self, assignments: Sequence[str], warn: Callable[[str], None]) -> Settings:
        """The settings for each NAME=VALUE. Call this first, since a structural parameter may resize the arrays."""
        structural = {name for s in self._signals if s.is_structural for name in (s.name, _array_name(s))}
        first = [assignment for assignment in assignments if assignment.rpartition("=")[0].strip() in structural]
        structure = [setting for assignment in first for setting in self._settings(assignment)]
        resized = self._size_arrays({signal.variable.valueReference: value for signal, value in structure})
        given = [setting for each in assignments if each not in first for setting in self._settings(each)]
        # The start values of a resized array were written for another size, and the FMU need not keep them.
        defaults: list[tuple[Signal, float]] = []
        for array in (array for array in resized if _is_settable(array[0])):
            if start := array[0].start_values():
                defaults += zip(array, start, strict=True)
            elif array[0].variable.causality != "input" and not any(s.variable is array[0].variable for s, _ in given):
                name = array[0].variable.name
                warn(f"the start values of {name} do not fit its new size of {len(array)}; give them with --set {name}")
        return [*structure, *defaults, *given]

    def _size_arrays(self, values: dict[int, float]) -> list[list[Signal]]:
        """For these values of structural parameters, by value reference. Returns the arrays that differ for them."""
        self._signals: list[Signal] = []
        resized = []
        for variable in self.description.modelVariables:
            declared = variable.shape or ()
            lengths = zip(variable.dimensions, declared, strict=True)
            shape = tuple(int(values.get(dimension.valueReference, length)) for dimension, length in lengths)
            self._signals += (array := elements(variable, shape))
            if array and shape != declared:
                resized.append(array)
        return resized

    def _settings(self, assignment: str) -> Settings:
        """An array takes one value for all its elements, or one for each."""
        name, _, text = (part.strip() for part in assignment.rpartition("="))
        if not name:
            raise InputError(f"--set {quoted(assignment)}: write NAME=VALUE")
        for variable in (variable for variable in self.description.modelVariables if variable.name == name):
            if variable.type in OTHER_TYPES:
                raise InputError(f"--set {name}: it is a {variable.type}, and only numbers and Booleans can be set")
            if not _is_settable(Signal(name, variable, 0, 1)):
                kind = "a constant" if variable.variability == "constant" else "calculated by the FMU"
                raise InputError(f"--set {name}: it is {kind}; set a parameter, an input or a start value")
        signals = self._find([name], list(filter(_is_settable, self._signals)), "variable that can be set")
        words = text.split(",") if "," in text else [text] * len(signals)
        if len(words) != len(signals):
            raise InputError(f"--set {quoted(assignment)}: give {len(signals)} value(s), with decimal points")
        return [(signal, signal.parse(word)) for signal, word in zip(signals, words, strict=True)]

    def _default(self, signals: list[Signal], causality: str, option: str) -> list[Signal]:
        chosen = [s for s in signals if s.variable.causality == causality and s.variable.alias is None]
        if not chosen:
            others = f"; choose with {option} from {_names(signals)}" if signals else "; export it with one"
            raise mistake(self.path, f"has no real {causality} for the loop{others}")
        return chosen

    def _find(self, names: Sequence[str], signals: list[Signal], kind: str) -> list[Signal]:
        found: list[Signal] = []
        for name in names:
            matches = [s for s in signals if s.name == name] or [s for s in signals if _array_name(s) == name]
            if not matches:
                near = difflib.get_close_matches(name, [s.name for s in signals], n=1)
                hint = f" (did you mean {near[0]}?)" if near else ""
                raise mistake(self.path, f"has no {kind} named {quoted(name)}{hint}; choose from {_names(signals)}")
            found += matches
        if len({(s.variable.type, s.variable.valueReference, s.index) for s in found}) < len(found):
            raise mistake(self.path, f"{listed(names)} name one variable twice; name each once")
        return found


@contextmanager
def open_model(path: Path) -> Iterator[Model]:
    with tempfile.TemporaryDirectory(prefix="controller-fmu-", ignore_cleanup_errors=True) as name:
        folder = Path(name)
        description = _unpack(path, folder)
        if description.fmiVersion.startswith("1."):
            raise mistake(path, "is an FMI 1 FMU; export it for FMI 2 or FMI 3")
        if description.coSimulation is None:
            kind = "Model Exchange" if description.modelExchange else "Scheduled Execution"
            raise mistake(path, f"is for {kind} only; export it for Co-Simulation, which includes a solver")
        _check_binary(path, folder, description)
        yield Model(path, folder, description)


def _unpack(path: Path, folder: Path) -> Any:
    with path.open("rb") as file:
        if not zipfile.is_zipfile(file):
            raise mistake(path, "is not an FMU, which is a zip archive; export or copy it again")
    try:
        fmpy.extract(path, folder)
        if (folder / "modelDescription.xml").is_file():
            # Exporters often stray from the schema in ways that do no harm.
            description = fmpy.read_model_description(folder, validate=False)
            _add_unsigned_ranges(description, folder)
            return description
    except Exception as error:  # FMPy raises plain Exception
        raise mistake(path, f"cannot be read as an FMU ({error}); export it again") from None
    raise mistake(path, "has no modelDescription.xml at its top level, so it is not an FMU; export it again")


def _add_unsigned_ranges(description: Any, folder: Path) -> None:
    """FMPy skips the min and max of unsigned variables, such as the sizes of arrays."""
    if unsigned := {v.name: v for v in description.modelVariables if v.type.startswith("UInt")}:
        for element in ElementTree.parse(folder / "modelDescription.xml").iterfind("ModelVariables/*"):
            if variable := unsigned.get(element.get("name")):
                variable.min, variable.max = element.get("min"), element.get("max")


def _check_binary(path: Path, folder: Path, description: Any) -> None:
    platform = fmpy.platform if description.fmiVersion == "2.0" else fmpy.platform_tuple
    library = f"{description.coSimulation.modelIdentifier}{fmpy.sharedLibraryExtension}"
    if not (folder / "binaries" / platform / library).is_file():
        others = sorted({file.parent.name for file in folder.glob("binaries/*/*")} - {platform})
        has = f"only for {listed(others)}" if others else "nor for any other"
        mend = "compile its sources with `fmpy compile`" if (folder / "sources").is_dir() else "export it for this one"
        raise mistake(path, f"has no binary for this platform ({platform}), {has}; {mend}")


def _is_settable(signal: Signal) -> bool:
    return signal.takes_start or signal.variable.causality == "input"


def _array_name(signal: Signal) -> str:
    """FMI 2 has no arrays, but exporters name the elements x[1], x[2]..."""
    return signal.name.rpartition("[")[0] if signal.name.endswith("]") else signal.name


def _names(signals: list[Signal]) -> str:
    arrays: dict[str, list[str]] = {}
    for signal in signals:
        arrays.setdefault(_array_name(signal), []).append(signal.name)
    spans = (f"{name} ({each[0]} to {each[-1]})" if each[1:] else each[0] for name, each in arrays.items())
    return listed(spans, 40) or "none"
