"""Replace the matrix strings, file references and saved systems in a text config by their numbers."""

import re
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from controller_service.errors import InputError
from controller_service.files.archives import HEAD, is_archive, read_variables
from controller_service.files.choice import choose, unused_models
from controller_service.files.literals import parse_matrix
from controller_service.files.models import model_keys
from controller_service.files.shapes import BASE_KEYS, COST_VECTORS, NOISE_KEYS, OUTPUT_KEYS, PLANT_VECTORS, as_setting
from controller_service.files.sizes import check_shape, plant_watch, read_table_text, setting
from controller_service.files.source import Source, listed, mistake, open_source
from controller_service.files.tables import parse_table
from controller_service.files.variables import Variables, contents, find
from controller_service.files.workspace import Workspace, base_of, plant_of, unused_outputs

REFERENCE = re.compile(r"(.+\.(?:csv|tsv|txt|dat|mat|np[yz]))(?:\s*[:#]\s*([\w.]+))?", re.IGNORECASE)
_MODEL_KEYS = ("A", "B", "num", "den", "kind", "kp", "ki", "kd", "tf")
_COST_NUMBERS = ("Q", "R", "N", "Q_y", *COST_VECTORS)


class Resolver:
    """Resolves one config in place, reading each file that it refers to once."""

    def __init__(self, path: Path, text: str, notes: list[str]) -> None:
        self._path, self._text, self._notes = path, text, notes
        self._archives: dict[Path, Variables] = {}
        self._n_x: int | None = None
        # By key, such as plant.A, the place in a file that it came from, which may have a word on time or on outputs.
        self.origins: dict[str, Workspace] = {}
        self.saved_timing: dict[str, Any] = {}  # what a struct under plant.system says of time
        self.is_timed = False  # whether the plant is an object, whose time nothing may override

    def resolve(self, config: dict[str, Any], overrides: dict[str, Any] | None = None) -> None:
        """`overrides` are keys that the caller will put into the plant, which bear on how a system is read."""
        plant_system, base_system = (self._take_system(config, name) for name in ("plant", "base"))
        plant = config.get("plant")
        if isinstance(plant, dict):
            self._replace(plant, "A", "plant.")
            if plant_system is not None:
                self._add_system(plant, "plant", plant_system, plant | (overrides or {}))
            self._n_x = len(plant["A"]) if isinstance(plant.get("A"), list) else None
            for key in ("B", *PLANT_VECTORS, *OUTPUT_KEYS):
                self._replace(plant, key, "plant.")
        if base_system is not None:
            dt = (overrides or {}).get("dt") or (plant.get("dt") if isinstance(plant, dict) else None)
            self._add_system(config["base"], "base", base_system, {"dt": dt} | config["base"])
        for name, keys in (("base", BASE_KEYS), ("noise", NOISE_KEYS)):
            for key in keys if isinstance(config.get(name), dict) else ():
                self._replace(config[name], key, f"{name}.")
        self._replace(config, "K", "")
        self._resolve_cost(config.get("cost"), "cost")

    def _take_system(self, config: dict[str, Any], name: str) -> Any:
        """The reference under `system`, or the one that stands for the whole section."""
        section = config.get(name)
        if (isinstance(section, str) and _reference(section)) or (isinstance(section, dict) and "file" in section):
            section = config[name] = {"system": section}
        if not isinstance(section, dict) or section.get("system") is None:
            return None
        for key in (*_MODEL_KEYS, *"CD" * (name == "base")):
            if key in section:
                raise mistake(self._path, f"{name}.{key}: {name}.system takes its place; give one or the other")
        return section.pop("system")

    def _add_system(self, section: dict[str, Any], name: str, value: Any, given: dict[str, Any]) -> None:
        notes: list[str] = []
        try:
            if not (reference := _reference(value)):
                raise InputError('must name a saved system, as in "rig.mat:sys"')
            path = self._locate(reference[0])
            if isinstance(variables := self._open(path, reference[1], is_plant=name == "plant"), Source):
                raise mistake(path, "is a table, and holds no system; name a .mat or .npz file")
            chosen = choose(path, variables, reference[1], name, notes)
            if isinstance(chosen, str):
                keys = model_keys(path, variables, chosen, name, given, notes)
            else:
                keys = base_of(chosen) if name == "base" else self._plant_from_struct(chosen, given, notes)
                notes.insert(0, f"read {listed(chosen.taken)} as the {name}")
        except InputError as error:
            raise mistake(self._path, f"{name}.system: {error}", self._line_of("system")) from None
        if keys.get("input_delay") and type(own := section.get("input_delay")) in (int, float):
            section["input_delay"] = own + keys["input_delay"]
            notes.append(f"the saved delay was added to plant.input_delay, which makes {section['input_delay']:g}")
        if isinstance(chosen, str):
            section.pop("time", None)  # it agrees with the object, whose delays may have had it sampled
        section |= {key: value for key, value in keys.items() if section.get(key) is None}
        self.is_timed = self.is_timed or (isinstance(chosen, str) and name == "plant")
        self._notes.extend(f"{path.name}: {note}" for note in notes)

    def _plant_from_struct(self, space: Workspace, given: dict[str, Any], notes: list[str]) -> dict[str, Any]:
        measures = "state" if given.get("C") is not None else given.get("measures")
        plant = plant_of(space, dt_given="dt" in given, measures=measures)
        if "time" not in given:
            self.saved_timing = {key: plant[key] for key in ("time", "dt") if key in plant}
        if measures is None and "A" in plant:
            notes += unused_outputs(space, len(plant["A"]), 'set plant.measures = "outputs"')
        return plant

    def _resolve_cost(self, cost: Any, where: str) -> None:
        if isinstance(cost, list):
            for index, term in enumerate(cost):
                self._resolve_cost(term, f"{where}[{index}]")
        elif isinstance(cost, dict):
            for key, value in cost.items():
                # Under a key that is not known to be numeric, only an unmistakable matrix is taken as one.
                evident = isinstance(value, str) and (value.startswith(("[", "diag(")) or REFERENCE.fullmatch(value))
                if key in _COST_NUMBERS or (evident and key != "kind") or _unquoted_matrix(value):
                    self._replace(cost, key, where + ".")
                else:
                    self._resolve_cost(value, f"{where}.{key}")

    def _replace(self, section: dict[str, Any], key: str, prefix: str) -> None:
        value = section.get(key)
        try:
            if reference := _reference(value):
                array = self._load(prefix, key, *reference)
            elif isinstance(value, str):
                array = parse_matrix(value, key)
            elif literal := _unquoted_matrix(value):
                array = parse_matrix(literal, key)
            else:
                return
        except InputError as error:
            raise mistake(self._path, f"{prefix}{key}: {error}", self._line_of(key)) from None
        is_flat = prefix == "base." and 1 in np.atleast_2d(array).shape  # its sizes tell a row from a column
        section[key] = array.ravel().tolist() if is_flat else as_setting(key, array, self._n_x)

    def _line_of(self, key: str) -> int | None:
        """The key's line, if only one line can be it. The parsers keep no positions."""
        setting = re.compile(rf"^[^#]*(?<!\w){re.escape(key)}[\"']?\s*[:=]")
        found = [number for number, line in enumerate(self._text.split("\n"), 1) if setting.match(line)]
        return found[0] if len(found) == 1 else None

    def _locate(self, file: str) -> Path:
        return self._path.parent / file.replace("\\", "/")  # as written on Windows

    def _open(self, path: Path, name: str | None, *, is_plant: bool) -> Variables | Source:
        """The variables of an archive, or a table that is yet to be read."""
        if path not in self._archives:
            source = open_source(path)
            if not is_archive(path, source.read(0, HEAD)):
                return source
            self._archives[path] = read_variables(source, plant_watch(path, name) if is_plant else None)
        return self._archives[path]

    def _load(self, prefix: str, key: str, file: str, name: str | None) -> NDArray[np.float64]:
        path = self._locate(file)
        if isinstance(variables := self._open(path, name, is_plant=prefix + key == "plant.A"), Source):
            return self._load_table(variables, key, name)
        if name is None and prefix + key == "plant.A":
            self._notes.extend(f"{path.name}: {note}" for note in unused_models(path, variables))
        name = name or (prefix + key if prefix + key in variables else _implied_name(path, variables, key))
        array = setting(path, variables, name, key)
        self.origins[prefix + key] = Workspace(path, variables, str(find(path, variables, name)).rpartition(".")[0])
        return array

    def _load_table(self, source: Source, key: str, name: str | None) -> NDArray[np.float64]:
        path = source.path
        if name is not None:
            raise mistake(path, f"a text table has no variables; name the file alone, without {name}")
        notes: list[str] = []
        table = parse_table(path, read_table_text(source, key, notes), notes)
        columns = table.used()
        # Labels beside the rows, as pandas and R write them, have no name above them.
        if len(columns) > 1 and not table.names[0] and all(table.names[1:]) and columns[0] == 0:
            notes.append("left out column 1 as row labels")
            columns = columns[1:]
        check_shape(key, (len(table.lines), len(columns)), path.name)
        array = table.numbers(columns, notes)
        if len(holes := np.argwhere(np.isnan(array))):
            cause = f"the value is missing or infinite{f', as are {len(holes) - 1} more' * (len(holes) > 1)}"
            raise table.mistake(holes[0][0], columns[holes[0][1]], f"{cause}; a matrix needs every entry")
        self._notes.extend(f"{path.name}: {note}" for note in notes)
        return array


def _reference(value: Any) -> tuple[str, str | None] | None:
    """The file and the variable that a value names, if it is a reference."""
    if isinstance(value, dict) and "file" in value:
        if not value.keys() <= {"file", "variable"} or not all(isinstance(v, str) for v in value.values()):
            raise InputError("a reference takes only file and variable, both as text")
        return value["file"], value.get("variable")
    found = REFERENCE.fullmatch(value.strip()) if isinstance(value, str) else None
    return (found[1], found[2]) if found else None


def _unquoted_matrix(value: Any) -> str | None:
    """YAML reads a bare [1, 0; 0, 1] as the list [1, "0; 0", 1], and [1 0] as ["1 0"]. Put it back together."""
    if not isinstance(value, list) or not all(type(item) in (str, int, float) for item in value):
        return None
    words = [item for item in value if isinstance(item, str)]
    if any(";" in word for word in words) or (len(value) == len(words) == 1 and re.search(r"\d\s+[-\d.]", words[0])):
        # No blank after the commas, so that decimal commas still look like what they are.
        return f"[{','.join(map(str, value))}]"
    return None


def _implied_name(path: Path, variables: Variables, key: str) -> str:
    """With no variable named, the file's only one, or the one called as the key is."""
    if len(variables) == 1:
        return next(iter(variables))
    exact = [name for name in variables if name.rpartition(".")[2] == key]
    matches = exact or [name for name in variables if name.rpartition(".")[2].lower() == key.lower()]
    if len(matches) != 1:
        raise mistake(path, f'holds {contents(variables)}; name the variable, as in "{path.name}:NAME"')
    return matches[0]
