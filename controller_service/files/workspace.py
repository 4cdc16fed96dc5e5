"""Build a config from the variables of a .mat or .npz file.

Such a file is often a whole saved workspace, in which R may be a resistance and K a stiffness. So besides A and B, a
one-letter variable is taken only if its shape fits the plant, and the notes say what was taken and what was not.
"""

import math
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from controller_service.files.shapes import PLANT_VECTORS, as_setting
from controller_service.files.source import listed, mistake
from controller_service.files.variables import Unreadable, Variables, contents, export_advice, matrix, shape

_RATIO = ("num", "den")


class Workspace:
    """A file's variables, as seen from the struct that holds the plant ("" if none does)."""

    def __init__(self, path: Path, variables: Variables, struct: str) -> None:
        self.path, self.variables, self.struct = path, variables, struct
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
                if key.split(".")[:-1] == scope and not (isinstance(value, np.ndarray) and value.size == 0)
            }
            if name in names:
                return names[name]
            matches = [key for field, key in names.items() if any_case and _fold(field) == _fold(name)]
            if len(matches) > 1:
                raise mistake(self.path, f"{name} could be any of {listed(matches)}; keep one")
            if matches:
                return matches[0]
        return None

    def take(self, key: str) -> NDArray[np.float64]:
        array = matrix(self.path, self.variables, key)
        if np.isnan(array).any():
            raise mistake(self.path, f"{key} holds NaN; save it again with every value")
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
        return None if isinstance(value, np.ndarray) and value.size > 1 else key

    def _period(self, key: str) -> float:
        period = float(self.take(key).item())
        if not (0 <= period < math.inf or period == -1):
            mend = "use the sample time in seconds, 0 for a continuous plant, or -1 if it is not known"
            raise mistake(self.path, f"{key} is {period:g}; {mend}")
        return period


def _fold(name: str) -> str:
    return name.lower().replace("_", "")


def config_from(
    path: Path, variables: Variables, notes: list[str], *, dt_given: bool, measures: str | None = None
) -> dict[str, Any]:
    space = Workspace(path, variables, _plant_struct(path, variables))
    plant: dict[str, Any]
    if all(space.find(name, outside=False) for name in "AB"):
        A = np.atleast_2d(space.take(str(space.find("A", outside=False))))
        B = as_setting("B", space.take(str(space.find("B", outside=False))), len(A))
        plant, n_x, n_u = {"A": A.tolist(), "B": B}, len(A), len(B[0])
        plant |= outputs_of(space) if measures == "outputs" else {}
    else:
        plant = {name: as_setting(name, space.take(str(space.find(name, outside=False))), None) for name in _RATIO}
        n_x, n_u = 0, 1  # no weight or gain can be meant for states that the file does not define
    _refuse_other_dynamics(space, n_x)
    plant |= space.timing(dt_given=dt_given)
    has_outputs = "C" in plant or "num" in plant
    for name in (*PLANT_VECTORS, *["y_op"] * has_outputs):
        if key := space.find(name):
            plant[name] = as_setting(name, space.take(key), n_x)
    if key := space.find("input_delay"):
        plant |= _input_delay(space, key, plant)
    config = {"plant": plant, **_design(space, n_x, n_u)}
    if has_outputs:
        _refuse_output_delay(space)
        if key := space.find("Q_y"):
            config.setdefault("cost", {"kind": "quadratic"})["Q_y"] = as_setting("Q_y", space.take(key), n_x)
    others = [key for key in variables if key not in space.taken]
    notes.append(f"read {listed(space.taken)}" + (f"; left out {listed(others)}" if others else ""))
    if measures is None:
        notes += unused_outputs(space, n_x, "add --measures outputs")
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
    _refuse_output_delay(space)
    return {name: as_setting(name, space.take(key), None) for name, key in keys.items()}


def unused_outputs(space: Workspace, n_x: int, mend: str) -> list[str]:
    """A note, if the file has a C that fits the plant and says more than that the state is measured."""
    key = _find_sensor(space, "C")
    C = space.variables.get(key or "")
    if (
        not isinstance(C, np.ndarray)
        or np.atleast_2d(C).shape[1:] != (n_x,)
        or np.array_equal(np.atleast_2d(C), np.eye(n_x))
    ):
        return []
    return [f"{key} is not used, so a step must bring the whole state; if the rig measures y = Cx + Du, {mend}"]


def unused_feedthrough(space: Workspace) -> list[str]:
    key = _find_sensor(space, "D")
    if not isinstance(D := space.variables.get(key or ""), np.ndarray) or not D.any():
        return []
    return [f'{key} is not zero, and is not used; if it goes with C, add D = "{space.path.name}:{key}"']


def _refuse_output_delay(space: Workspace) -> None:
    for name in ("OutputDelay", "IODelay"):
        if (key := space.find(name, outside=False)) and matrix(space.path, space.variables, key).any():
            raise mistake(space.path, f"{key} is not zero; remove it in MATLAB with absorbDelay(c2d(sys, Ts))")


def _plant_struct(path: Path, variables: Variables) -> str:
    scopes = dict.fromkeys(key.rpartition(".")[0] for key in variables)
    for pair in (("A", "B"), _RATIO):
        structs = [s for s in scopes if all(Workspace(path, variables, s).find(name, outside=False) for name in pair)]
        if structs:
            break
    if len(structs) == 1:
        return structs[0]
    if structs:
        names = listed(f"{struct}.{pair[0]}".lstrip(".") for struct in structs)
        mend = f'choose in a text config, with {pair[0]} = "{path.name}:{structs[-1]}.{pair[0]}" and likewise {pair[1]}'
        raise mistake(path, f"holds several plants ({names}); {mend}")
    objects = [(key, value) for key, value in variables.items() if isinstance(value, Unreadable)]
    for key, value in sorted(objects, key=lambda entry: entry[1].matlab_class != "ss"):
        if "ssdata" in (advice := export_advice(key, value)):
            raise mistake(path, f"{key} is {value.what}, which only MATLAB can read; {advice}")
    mend = "save them under those names (num and den for a transfer function), or name others in a text config"
    mend += f', as in A = "{path.name}:NAME"'
    raise mistake(path, f"has no pair of matrices A and B, only {contents(variables)}; {mend}")


def _refuse_other_dynamics(space: Workspace, n_x: int) -> None:
    """With a descriptor matrix or a delay left out, A and B would be another plant than the one saved."""
    key = space.find("E", any_case=space.taken[0].endswith("a"), outside=False)
    E = space.variables.get(key or "")
    if isinstance(E, np.ndarray) and E.shape == (n_x, n_x) and not np.array_equal(E, np.eye(n_x)):
        mend = f'save E\\A and E\\B as A and B; if it is not, use a text config with A = "{space.path.name}:A"'
        raise mistake(space.path, f"{key} looks like the E of a descriptor model E x' = Ax + Bu; {mend}")
    key = space.find("InternalDelay", outside=False)
    if key and space.take(key).any():
        raise mistake(space.path, f"{key} is not zero; remove it in MATLAB with absorbDelay(c2d(sys, Ts))")


def _input_delay(space: Workspace, key: str, plant: dict[str, Any]) -> dict[str, int]:
    delays = np.unique(space.take(key))
    if not delays.any():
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
    q = space.variables.get(space.find("Q") or "")
    any_case = space.taken[0].endswith("a") or (isinstance(q, np.ndarray) and q.size > 1)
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
        value = space.variables[key]
        if isinstance(value, np.ndarray) and np.atleast_2d(value).shape in shapes[name]:
            found[name] = as_setting(name, space.take(key), n_x)
        elif name in "QR" and keys["Q"] and keys["R"]:
            size = shape(matrix(space.path, space.variables, key))
            cause = f"{key} is {size}, which is no weight for {n_x} state(s) and {n_u} input(s)"
            raise mistake(space.path, f"{cause}; correct it, or save the file without it")
    design = {"K": found.pop("K")} if "K" in found else {}
    return ({"cost": {"kind": "quadratic", **found}} if found else {}) | design
