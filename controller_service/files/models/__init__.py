"""Turn a MATLAB ss, tf, zpk or pid object into the keys of a config's `plant` or `base`.

properties    what the object holds, checked, with all that we cannot represent refused
realisation   its state-space form
delays        its dead times, as `input_delay` or as states
"""

import math
from pathlib import Path
from typing import Any

import numpy as np

from controller_service.control.systems import System
from controller_service.errors import InputError
from controller_service.files.models.delays import with_delays
from controller_service.files.models.properties import Lti, Ratio, read_properties
from controller_service.files.models.realisation import realised
from controller_service.files.source import mistake
from controller_service.files.variables import SavedModel, Variables


def model_keys(
    path: Path, variables: Variables, name: str, section: str, given: dict[str, Any], notes: list[str]
) -> dict[str, Any]:
    """`given` has what else is known: `time`, the plant's `measures` and `C`, and the loop's `dt`."""
    model = variables[name]
    assert isinstance(model, SavedModel)
    properties = model.properties()
    try:
        remarks: list[str] = []
        lti = read_properties(name, model.matlab_class, properties, remarks)
        _check_time(lti, section, given)
        with np.errstate(all="ignore"):  # the config's check refuses what has overflowed
            keys = _base(lti, given, remarks) if section == "base" else _plant(lti, given, remarks)
    except InputError as error:
        raise mistake(path, f"{name} {error}") from None
    step = f", with a step of {lti.Ts:g} s" if lti.Ts > 0 else ""
    notes.append(f"the {section} is {name}, a {lti.time} {model.matlab_class} object{step}")
    notes += [f"{name} {remark}" for remark in remarks]
    return {key: value.tolist() if isinstance(value, np.ndarray) else value for key, value in keys.items()}


def _step(given: dict[str, Any]) -> float | None:
    dt = given.get("dt")
    return float(dt) if isinstance(dt, int | float) and 0 < dt < math.inf else None


def _check_time(lti: Lti, section: str, given: dict[str, Any]) -> None:
    if lti.is_gain and not lti.delays.any():
        return
    if given.get("time") not in (None, lti.time):
        option = "--time or plant.time" if section == "plant" else "base.time"
        raise InputError(f"is {lti.time}, and cannot be taken as {given['time']}; leave out {option}")
    if lti.Ts > 0 and (dt := _step(given)) and not math.isclose(dt, lti.Ts, rel_tol=1e-6):
        cause = f"is discrete with a step of {lti.Ts:g} s, and dt = {dt:g} cannot resample it"
        raise InputError(f"{cause}; run the loop at that step, or resample it in MATLAB with d2d")


def _timing(lti: Lti) -> dict[str, Any]:
    return {"time": lti.time} | ({"dt": lti.Ts} if lti.Ts > 0 else {})


def _matrices(system: System, names: str = "ABCD") -> dict[str, Any]:
    return {name: getattr(system, name) for name in names}


def _ratio(lti: Lti) -> Ratio | None:
    """The num and den that a config takes as they are. Zeros and poles would lose precision as coefficients."""
    if isinstance(lti.form, System) or lti.delays.shape != (1, 1):
        return None
    entry = lti.form[0][0]
    return entry if isinstance(entry, Ratio) else entry.about(0.0) if lti.is_gain else None


def _plant(lti: Lti, given: dict[str, Any], remarks: list[str]) -> dict[str, Any]:
    measures, is_ss = given.get("measures"), isinstance(lti.form, System)
    if measures == "state" and not is_ss:
        raise InputError('is a transfer function, which has no state to measure; leave out "measures"')
    has_outputs = not is_ss or (measures == "outputs" and given.get("C") is None)
    if isinstance(lti.form, System) and not has_outputs:
        is_state = np.array_equal(lti.form.C, np.eye(len(lti.form.A))) and not lti.form.D.any()
        if measures is None and given.get("C") is None and not is_state:
            mend = 'add --measures outputs, or set plant.measures = "outputs"'
            remarks.append(f"has a C that is not used, so a step must bring the whole state; if it brings y, {mend}")
        if lti.output_delays.any():
            remarks.append("has an OutputDelay, which is left out with its C")
        lti = lti._replace(output_delays=0 * lti.output_delays)
    if not lti.Ts and given.get("dt") is None:
        raise InputError("is continuous, so the loop needs a sample time; give it in seconds with --dt or plant.dt")
    keys, delay, system = _timing(lti), 0, None
    if lti.delays.any():
        delay, system = with_delays(lti, _step(given), remarks, role="outputs" if has_outputs else "state")
    if system is not None:
        keys |= {"time": "discrete"} | _matrices(system)
    elif ratio := _ratio(lti):
        keys |= ratio.proper()._asdict()
    else:
        keys |= _matrices(realised(lti), "ABCD" if has_outputs else "AB")
    if has_outputs and (lti.is_direct if system is None else system.D.any()):
        remarks.append("has a direct term D, which shows in the next step's reading: y_t = C x_t + D u_{t-1}")
    # Even as 0, the key says that the object's delay is accounted for.
    return keys | ({"input_delay": delay} if lti.delays.any() else {})


def _base(lti: Lti, given: dict[str, Any], remarks: list[str]) -> dict[str, Any]:
    if lti.delays.any() and (system := with_delays(lti, _step(given), remarks, role="base")[1]):
        return _matrices(system) | _timing(lti) | {"time": "discrete"}
    if lti.gains and not lti.Ts:
        return {"kind": "pid"} | {key: gain for key, gain in lti.gains.items() if gain or key == "kp"}
    timing = {} if lti.is_gain else _timing(lti)  # a plain gain is the same in any time
    if ratio := _ratio(lti):
        return ratio.proper()._asdict() | timing
    return _matrices(realised(lti), "D" if lti.is_gain else "ABCD") | timing
