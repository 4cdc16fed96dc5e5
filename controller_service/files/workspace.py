"""Build a config from the variables of a .mat or .npz file.

Such a file is often a whole saved workspace, in which R may be a resistance and K a stiffness. So besides A and B, a
one-letter variable is taken only if its shape fits the plant, and the notes say what was taken and what was not.
"""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from controller_service.control.plant_config import MAX_STATES
from controller_service.files.shapes import PLANT_VECTORS, as_setting
from controller_service.files.sizes import setting
from controller_service.files.source import decoding, listed, mistake
from controller_service.files.variables import Numbers, Variables, contents, dimensions, numbers

PAIRS = (("A", "B"), ("num", "den"))


class Workspace:
    """A file's variables, as seen from the struct that holds the plant ("" if none does)."""

    def __init__(self, path: Path, variables: Variables, struct: str, pairs: Sequence[tuple[str, str]] = PAIRS) -> None:
        self.path, self.variables, self.struct, self._pairs = path, variables, struct, pairs
        self.taken: list[str] = []

    def find(self, name: str, *, any_case: bool = True, outside: bool = True) -> str | None:
        """Look beside the plant, then outwards. An empty variable is MATLAB's way to give none."""
        parts = self.struct.split(".") if self.struct else []
        scopes = [parts[:depth] for depth in range(len(parts), -1, -1)] if outside else [parts]
        if name in ("Q", "R", "N"):
            scopes = [inner for scope in scopes for inner in (scope, [*scope, "cost"])]
        for scope in scopes:
            names = {
                key.rpartition(".")[2]: key
                for key, value in self.variables.items()
                if key.split(".")[:-1] == scope and not (isinstance(value, Numbers) and value.size == 0)
            }
            if name in names:
                return names[name]
            matches = [key for field, key in names.items() if any_case and _fold(field) == _fold(name)]
            if len(matches) > 1:
                raise mistake(self.path, f"{name} could be any of {listed(matches)}; keep one")
            if matches:
                return matches[0]
        return None

    def pair(self) -> tuple[str, str] | None:
        """The names under which it holds a system, if it does."""
        return next((pair for pair in self._pairs if all(self.find(name, outside=False) for name in pair)), None)

    def shape(self, key: str | None) -> tuple[int, ...] | None:
        """In two dimensions or more, if the variable is numbers."""
        value = self.variables.get(key or "")
        return (1, 1)[len(value.shape) :] + value.shape if isinstance(value, Numbers) else None

    def peek(self, key: str | None) -> NDArray[np.float64] | None:
        """The values of a variable that need not be usable. Its shape is to be checked first."""
        value = self.variables.get(key or "")
        with decoding(self.path, f"{key} is damaged", "save the file again"):
            array = value.load() if isinstance(value, Numbers) else None
        return np.atleast_2d(array) if isinstance(array, np.ndarray) else None

    def take(self, key: str) -> NDArray[np.float64]:
        array = setting(self.path, self.variables, key)
        self.taken.append(key)
        return array

    def timing(self, *, dt_given: bool) -> dict[str, Any]:
        """What the file says of time. As in MATLAB, 0 is continuous, -1 is discrete, and more is a discrete step."""
        periods = {key: self._period(key) for name in ("Ts", "dt") if (key := self._find_period(name))}
        steps = {period for period in periods.values() if period > 0}
        timing: dict[str, Any] = {}
        if periods:
            timing["time"] = "continuous" if 0 in periods.values() else "discrete"
        if steps and math.isclose(min(steps), max(steps), rel_tol=1e-6):
            timing["dt"] = next(period for period in periods.values() if period > 0)
        elif steps and not dt_given:
            both = " but ".join(f"{key} is {period:g}" for key, period in periods.items())
            raise mistake(self.path, f"{both}; give the sample time with --dt")
        if (key := self.find("time")) and isinstance(word := self.variables[key], str):
            timing["time"] = word.strip().lower()
            self.taken.append(key)
        unit = self.variables.get(self.find("TimeUnit", outside=False) or "", "seconds")
        if isinstance(unit, str) and unit != "seconds":
            raise mistake(self.path, f"its time unit is {unit!r}; convert it with chgTimeUnit(sys, 'seconds')")
        return timing

    def _find_period(self, name: str) -> str | None:
        key = self.find(name)
        value = self.variables.get(key or "")
        # A vector called ts is a list of times.
        return None if isinstance(value, Numbers) and value.size > 1 else key

    def _period(self, key: str) -> float:
        period = float(self.take(key).item())
        if not (0 <= period < math.inf or period == -1):
            mend = "use the sample time in seconds, 0 for a continuous plant, or -1 if it is not known"
            raise mistake(self.path, f"{key} is {period:g}; {mend}")
        return period


def _fold(name: str) -> str:
    return name.lower().replace("_", "")


def plant_of(space: Workspace, *, dt_given: bool, measures: str | None) -> dict[str, Any]:
    """The model and its timing."""
    plant = _model(space)
    plant |= outputs_of(space) if measures == "outputs" and "A" in plant else {}
    _refuse_other_dynamics(space, len(plant.get("A", ())))
    plant |= space.timing(dt_given=dt_given)
    plant |= delay_of(space, plant)
    if "num" in plant:
        _refuse_delays(space, "OutputDelay", "IODelay")
    return plant


def base_of(space: Workspace) -> dict[str, Any]:
    base = _model(space)
    if "A" in base:
        base |= {name: np.atleast_2d(space.take(key)).tolist() for name in "CD" if (key := _find_sensor(space, name))}
    _refuse_other_dynamics(space, len(base.get("A", ())))
    _refuse_delays(space, "InputDelay", "OutputDelay", "IODelay")
    return base | space.timing(dt_given=False)


def _model(space: Workspace) -> dict[str, Any]:
    first, second = (space.take(str(space.find(name, outside=False))) for name in space.pair() or ())
    if space.pair() != PAIRS[0]:
        return {"num": as_setting("num", first, None), "den": as_setting("den", second, None)}
    A = np.atleast_2d(first)
    return {"A": A.tolist(), "B": as_setting("B", second, len(A))}


def config_around(space: Workspace, plant: dict[str, Any], *, own_states: bool) -> dict[str, Any]:
    """The plant with the limits, the operating point, the cost and the gain that are saved with it.

    No weight or gain can be meant for states that are not the file's own, as those of a transfer function.
    """
    n_x, n_u = len(plant["A"]) if own_states else 0, len(plant["B"][0]) if plant.get("B") else 1
    has_outputs = "C" in plant or "num" in plant
    for name in (*PLANT_VECTORS, *["y_op"] * has_outputs):
        if key := space.find(name):
            plant[name] = as_setting(name, space.take(key), n_x)
    config = {"plant": plant, **_design(space, n_x, n_u)}
    if has_outputs and (key := space.find("Q_y")):
        config.setdefault("cost", {"kind": "quadratic"})["Q_y"] = as_setting("Q_y", space.take(key), n_x)
    return config


def _find_sensor(space: Workspace, name: str) -> str | None:
    # Beside a capital A, a small c or d is a damper or a distance.
    return space.find(name, any_case=space.find("A", any_case=False, outside=False) is None, outside=False)


def outputs_of(space: Workspace) -> dict[str, Any]:
    """The C and D saved beside A."""
    keys = {name: key for name in "CD" if (key := _find_sensor(space, name))}
    if "C" not in keys:
        mend = f'save C beside A, or name it in a text config, as in C = "{space.path.name}:NAME"'
        raise mistake(space.path, f"outputs are to be measured, but it has only {contents(space.variables)}; {mend}")
    _refuse_delays(space, "OutputDelay", "IODelay")
    return {name: as_setting(name, space.take(key), None) for name, key in keys.items()}


def unused_outputs(space: Workspace, n_x: int, mend: str) -> list[str]:
    """A note, if the file has a C that fits the plant and says more than that the state is measured."""
    key = _find_sensor(space, "C")
    shape = space.shape(key)
    if not shape or shape[1:] != (n_x,) or (shape[0] == n_x and _is_identity(space.peek(key))):
        return []
    return [f"{key} is not used, so a step must bring the whole state; if the rig measures y = Cx + Du, {mend}"]


def _is_identity(matrix: NDArray[np.float64] | None) -> bool:
    return matrix is not None and np.array_equal(matrix, np.eye(len(matrix)))


def unused_feedthrough(space: Workspace) -> list[str]:
    key = _find_sensor(space, "D")
    if max(space.shape(key) or (0,)) > MAX_STATES or (D := space.peek(key)) is None or not D.any():
        return []
    return [f'{key} is not zero, and is not used; if it goes with C, add D = "{space.path.name}:{key}"']


def unused_delays(space: Workspace, plant: dict[str, Any]) -> list[str]:
    """Notes on the delays saved beside a matrix that a text config takes by itself."""
    names = {"inputdelay", "internaldelay", *("outputdelay", "iodelay") * ("C" in plant or "den" in plant)}
    places = {key: key.rpartition(".") for key in space.variables}
    keys = [key for key, (struct, _, name) in places.items() if struct == space.struct and _fold(name) in names]
    small = [key for key in keys if max(space.shape(key) or (0,)) <= MAX_STATES]
    delays = [key for key in small if (values := space.peek(key)) is not None and values.any()]
    mend = "if the plant has that delay, give it in steps as plant.input_delay"
    return [f"{key} is not zero, and is not used; {mend}" for key in delays]


def _refuse_delays(space: Workspace, *names: str) -> None:
    for name in names:
        if (key := space.find(name, outside=False)) and space.take(key).any():
            raise mistake(space.path, f"{key} is not zero; remove it in MATLAB with absorbDelay(c2d(sys, Ts))")


def _refuse_other_dynamics(space: Workspace, n_x: int) -> None:
    """With a descriptor matrix or a delay left out, A and B would be another plant than the one saved."""
    key = space.find("E", any_case=space.taken[0].endswith("a"), outside=False)
    is_square = getattr(space.variables.get(key or ""), "shape", None) == (n_x, n_x)
    if is_square and (E := space.peek(key)) is not None and not _is_identity(E):
        mend = f'save E\\A and E\\B as A and B; if it is not, use a text config with A = "{space.path.name}:A"'
        raise mistake(space.path, f"{key} looks like the E of a descriptor model E x' = Ax + Bu; {mend}")
    _refuse_delays(space, "InternalDelay")


def delay_of(space: Workspace, plant: dict[str, Any]) -> dict[str, int]:
    if not (key := space.find("input_delay")) or not (delays := np.unique(space.take(key))).any():
        return {}
    # MATLAB's InputDelay is in seconds if the model is continuous.
    in_seconds = key.endswith("InputDelay") and plant.get("time") != "discrete"
    if in_seconds or delays.size > 1 or not float(delays[0]).is_integer() or abs(delays[0]) > 2**31:
        mend = "save the delay of all inputs as input_delay, a whole number of steps"
        raise mistake(space.path, f"{key} is not one number of steps; {mend}")
    return {"input_delay": int(delays[0])}


def _design(space: Workspace, n_x: int, n_u: int) -> dict[str, Any]:
    """The cost and the base gain, where the file has them."""
    # Beside a capital A, a small r or k is a radius or a spring, unless a matrix q shows the habit.
    is_small = space.taken[0].rpartition(".")[2] == "a"
    any_case = is_small or math.prod(space.shape(space.find("Q")) or ()) > 1
    keys = {name: space.find(name, any_case=any_case and name != "N") for name in "QRNK"}
    if not n_x:
        keys |= dict.fromkeys("QNK")
        keys["R"] = keys["R"] if space.find("Q_y") else None  # alone, it is as likely a resistance
    shapes = {
        "Q": [(n_x, n_x), (1, n_x), (n_x, 1), (1, 1)],
        "R": [(n_u, n_u), (1, n_u), (n_u, 1), (1, 1)],
        "N": [(n_x, n_u)] if keys["Q"] and keys["R"] and n_x * n_u > 1 else [],  # a scalar N is a count
        "K": [(n_u, n_x)],
    }
    found = {}
    for name, key in keys.items():
        if key is None:
            continue
        if space.shape(key) in shapes[name]:
            found[name] = as_setting(name, space.take(key), n_x)
        elif name in "QR" and keys["Q"] and keys["R"]:
            size = dimensions(numbers(space.path, space.variables, key).shape)
            cause = f"{key} is {size}, which is no weight for {n_x} state(s) and {n_u} input(s)"
            raise mistake(space.path, f"{cause}; correct it, or save the file without it")
    design = {"K": found.pop("K")} if "K" in found else {}
    return ({"cost": {"kind": "quadratic", **found}} if found else {}) | design
