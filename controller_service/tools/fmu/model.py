"""An unpacked FMU that can run here, and its variables as named numbers."""

import difflib
import math
import tempfile
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any

import fmpy

from controller_service.errors import InputError
from controller_service.files.source import listed, mistake, quoted

_REAL_TYPES = ("Real", "Float64", "Float32")
_OTHER_TYPES = ("String", "Binary", "Clock")
_MOST_ELEMENTS = 100_000  # of an array; a larger one is no signal of a loop, and is left out


@dataclass(frozen=True)
class Signal:
    """One number of the FMU: a scalar variable, or an element of an FMI 3 array."""

    name: str
    variable: Any  # FMPy's description of it
    index: int
    size: int

    @property
    def is_real(self) -> bool:
        return self.variable.type in _REAL_TYPES

    @property
    def takes_start(self) -> bool:
        """Whether a value set before initialisation is the one that it starts with."""
        return bool(self.variable.initial == "exact" and self.variable.variability != "constant")

    def attribute(self, name: str, default: float) -> float:
        """Its min, max or nominal, which its declared type may give."""
        text = getattr(self.variable, name) or getattr(self.variable.declaredType, name, None)
        return default if text is None else float(text)


class Model:
    def __init__(self, path: Path, folder: Path, description: Any) -> None:
        self.path, self.folder, self.description = path, folder, description
        self._signals = [signal for variable in description.modelVariables for signal in _elements(variable)]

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

    def settings(self, assignments: Sequence[str]) -> list[tuple[Signal, float]]:
        """From NAME=VALUE, where an array takes one value for all its elements, or one for each."""
        settable = [
            s
            for s in self._signals
            if (s.takes_start or s.variable.causality == "input") and s.variable.causality != "structuralParameter"
        ]
        settings: list[tuple[Signal, float]] = []
        for assignment in assignments:
            name, _, text = assignment.rpartition("=")
            if not name:
                raise InputError(f"--set {quoted(assignment)}: write NAME=VALUE")
            signals = self._find([name.strip()], settable, "variable that can be set")
            words = text.split(",") if "," in text else [text] * len(signals)
            if len(words) != len(signals):
                raise InputError(f"--set {quoted(assignment)}: give {len(signals)} value(s), with decimal points")
            settings += [(signal, _value(signal, word)) for signal, word in zip(signals, words, strict=True)]
        return settings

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
    with tempfile.TemporaryDirectory(prefix="controller-fmu-") as name:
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
            return fmpy.read_model_description(folder, validate=False)
    except Exception as error:  # FMPy raises plain Exception
        raise mistake(path, f"cannot be read as an FMU ({error}); export it again") from None
    raise mistake(path, "has no modelDescription.xml at its top level, so it is not an FMU; export it again")


def _check_binary(path: Path, folder: Path, description: Any) -> None:
    platform = fmpy.platform if description.fmiVersion == "2.0" else fmpy.platform_tuple
    library = f"{description.coSimulation.modelIdentifier}{fmpy.sharedLibraryExtension}"
    if not (folder / "binaries" / platform / library).is_file():
        others = sorted({file.parent.name for file in folder.glob("binaries/*/*")} - {platform})
        has = f"only for {listed(others)}" if others else "nor for any other"
        mend = "compile its sources with `fmpy compile`" if (folder / "sources").is_dir() else "export it for this one"
        raise mistake(path, f"has no binary for this platform ({platform}), {has}; {mend}")


def _elements(variable: Any) -> list[Signal]:
    shape = variable.shape or ()
    size = math.prod(shape)
    if variable.type in _OTHER_TYPES or size > _MOST_ELEMENTS:
        return []
    if not shape:
        return [Signal(variable.name, variable, 0, 1)]
    places = product(*(map(str, range(1, length + 1)) for length in shape))
    return [Signal(f"{variable.name}[{','.join(place)}]", variable, i, size) for i, place in enumerate(places)]


def _array_name(signal: Signal) -> str:
    """FMI 2 has no arrays, but exporters name the elements x[1], x[2]..."""
    return signal.name.rpartition("[")[0] if signal.name.endswith("]") else signal.name


def _names(signals: list[Signal]) -> str:
    arrays: dict[str, list[str]] = {}
    for signal in signals:
        arrays.setdefault(_array_name(signal), []).append(signal.name)
    spans = (f"{name} ({each[0]} to {each[-1]})" if each[1:] else each[0] for name, each in arrays.items())
    return listed(spans, 40) or "none"


def parse_value(word: str) -> float:
    """A number or a truth value, as FMI writes them."""
    return float({"true": "1", "false": "0"}.get(word.strip().lower(), word))


def _value(signal: Signal, word: str) -> float:
    try:
        if math.isfinite(value := parse_value(word)) and (signal.is_real or value.is_integer()):
            return value
    except ValueError:
        pass
    raise InputError(f"--set {signal.name}: {quoted(word)} is not a value of the type {signal.variable.type}")
