"""Replace the matrix strings and file references in a text config by their numbers."""

import re
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from controller_service.errors import InputError
from controller_service.files.archives import is_archive, read_variables
from controller_service.files.literals import parse_matrix
from controller_service.files.shapes import BASE_KEYS, COST_VECTORS, NOISE_KEYS, OUTPUT_KEYS, PLANT_VECTORS, as_setting
from controller_service.files.source import mistake, read_bytes
from controller_service.files.tables import read_table
from controller_service.files.variables import Variables, contents, find, matrix
from controller_service.files.workspace import Workspace

_REFERENCE = re.compile(r"(.+\.(?:csv|tsv|txt|dat|mat|np[yz]))(?:\s*[:#]\s*([\w.]+))?", re.IGNORECASE)
_COST_NUMBERS = ("Q", "R", "N", "Q_y", *COST_VECTORS)


class Resolver:
    """Resolves one config in place, reading each file that it refers to once."""

    def __init__(self, path: Path, text: str, notes: list[str]) -> None:
        self._path, self._text, self._notes = path, text, notes
        self._archives: dict[Path, Variables] = {}
        self._n_x: int | None = None
        # By key, such as plant.A, the place in a file that it came from, which may have a word on time or on outputs.
        self.origins: dict[str, Workspace] = {}

    def resolve(self, config: dict[str, Any]) -> None:
        plant = config.get("plant")
        if isinstance(plant, dict):
            self._replace(plant, "A", "plant.")
            self._n_x = len(plant["A"]) if isinstance(plant.get("A"), list) else None
            for key in ("B", *PLANT_VECTORS, *OUTPUT_KEYS):
                self._replace(plant, key, "plant.")
        for name, keys in (("base", BASE_KEYS), ("noise", NOISE_KEYS)):
            for key in keys if isinstance(config.get(name), dict) else ():
                self._replace(config[name], key, f"{name}.")
        self._replace(config, "K", "")
        self._resolve_cost(config.get("cost"), "cost")

    def _resolve_cost(self, cost: Any, where: str) -> None:
        if isinstance(cost, list):
            for index, term in enumerate(cost):
                self._resolve_cost(term, f"{where}[{index}]")
        elif isinstance(cost, dict):
            for key, value in cost.items():
                # Under a key that is not known to be numeric, only an unmistakable matrix is taken as one.
                evident = isinstance(value, str) and (value.startswith(("[", "diag(")) or _REFERENCE.fullmatch(value))
                if key in _COST_NUMBERS or (evident and key != "kind") or _unquoted_matrix(value):
                    self._replace(cost, key, where + ".")
                else:
                    self._resolve_cost(value, f"{where}.{key}")

    def _replace(self, section: dict[str, Any], key: str, prefix: str) -> None:
        value = section.get(key)
        try:
            if isinstance(value, dict) and "file" in value:
                if not value.keys() <= {"file", "variable"} or not all(isinstance(v, str) for v in value.values()):
                    raise InputError("a reference takes only file and variable, both as text")
                array = self._load(prefix, key, value["file"], value.get("variable"))
            elif isinstance(value, str) and (reference := _REFERENCE.fullmatch(value.strip())):
                array = self._load(prefix, key, reference[1], reference[2])
            elif isinstance(value, str):
                array = parse_matrix(value)
            elif literal := _unquoted_matrix(value):
                array = parse_matrix(literal)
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

    def _load(self, prefix: str, key: str, file: str, name: str | None) -> NDArray[np.float64]:
        path = self._path.parent / file.replace("\\", "/")  # as written on Windows
        if path not in self._archives:
            data = read_bytes(path)
            if not is_archive(path, data):
                return self._load_table(path, data, name)
            self._archives[path] = read_variables(path, data)
        variables = self._archives[path]
        name = name or (prefix + key if prefix + key in variables else _implied_name(path, variables, key))
        array = matrix(path, variables, name)
        if np.isnan(array).any():
            raise mistake(path, f"{name} holds NaN; save it again with every value")
        self.origins[prefix + key] = Workspace(path, variables, str(find(path, variables, name)).rpartition(".")[0])
        return array

    def _load_table(self, path: Path, data: bytes, name: str | None) -> NDArray[np.float64]:
        if name is not None:
            raise mistake(path, f"a text table has no variables; name the file alone, without {name}")
        notes: list[str] = []
        table = read_table(path, data, notes)
        columns = table.used()
        # Labels beside the rows, as pandas and R write them, have no name above them.
        if len(columns) > 1 and not table.names[0] and all(table.names[1:]) and columns[0] == 0:
            notes.append("left out column 1 as row labels")
            columns = columns[1:]
        array = table.numbers(columns, notes)
        self._notes.extend(f"{path.name}: {note}" for note in notes)
        return array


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
