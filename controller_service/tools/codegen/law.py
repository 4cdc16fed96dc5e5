"""`controller.h` and `controller.c`, from the parameters of a loop's stages. The names are those of the templates."""

from collections.abc import Mapping

import numpy as np

from controller_service import __version__
from controller_service.compiled.arrays import Array
from controller_service.control import law, reference
from controller_service.control.estimators import outputs, residual
from controller_service.control.filters import envelope, spikes
from controller_service.control.loop import Loop
from controller_service.control.step import Step
from controller_service.tools.codegen.syntax import Precision, defines, filled, in_comment, source

PRESSED = envelope._PRESSED - 0.01  # off the values that the pressure takes, so that rounding decides no tie


def header(loop: Loop, precision: Precision, origins: Mapping[str, str]) -> str:
    """`origins` names the files that the law came from."""
    config, plant, layout = loop.working.config.plant, loop.step.plant, _layout(loop.step)
    about = [f"version {__version__}", *(f"{kind} {in_comment(name)}" for kind, name in origins.items()), ""]
    for i, name in enumerate(config.reading_names() or [""] * plant.n):
        about.append(f"y[{i}]{_named(name)} rests at {plant.x_op[i]:g}")
    for i, name in enumerate(config.input_names or [""] * loop.n_u):
        rate = f", moving by at most {plant.du_max[i]:g} a step" if np.isfinite(plant.du_max[i]) else ""
        limits = f"lies from {plant.u_min[i]:g} to {plant.u_max[i]:g}{rate}"
        about.append(f"u[{i}]{_named(name)} rests at {plant.u_op[i]:g} and {limits}")
    sizes = defines({"CONTROLLER_N_Y": plant.n, "CONTROLLER_N_U": loop.n_u}, precision)
    if config.dt:
        sizes += f"\n#define CONTROLLER_DT {precision.literal(config.dt)} /* seconds between steps */"
    return filled(
        "controller.h",
        about="\n".join(f" *   {line}".rstrip() for line in about),
        sizes=sizes,
        real=precision.name,
        size=layout["SIZE"],
        target=layout["SIZE"] if plant.is_plain else plant.n,
        features=layout["FEATURES"],
        response=layout["SIZE"] if layout["SHAPED"] else 1,
    )


def _named(name: str) -> str:
    return f" {in_comment(name)}" if name else ""


def body(loop: Loop, precision: Precision) -> str:
    tables = _limits(loop.step, precision) | _feedback(loop) | _tracking(loop.step)
    return source("controller.c", {**_layout(loop.step), **_tuning(precision)}, tables, precision)


def _layout(step: Step) -> dict[str, int]:
    plant, features = step.plant, step.law.features
    return {
        "SIZE": len(plant.A),
        "OWN": plant.own,
        "PLAIN": plant.is_plain,
        "FILTERED": len(plant.L) > 0,
        "SETTLING": step.estimator.filter.settling,
        "ROBUST": step.estimator.robust,
        "SHAPED": plant.shaping.size > 0,
        "LAGS": features.lags,
        "POLES": len(features.poles),
        "FEATURES": max(features.lags * plant.n + len(features.slow), 1),
    }


def _tuning(precision: Precision) -> dict[str, int | float]:
    """The loop's own constants, so that the two cannot drift apart."""
    return {
        "LARGEST": precision.largest,
        "NEGLIGIBLE": precision.negligible,
        "ROUNDING": max(residual._ROUNDING, 2 * precision.epsilon),
        "TREND_RATE": residual._TREND_RATE,
        "LONGEST_BRIDGE": residual._LONGEST_BRIDGE,
        "LONGEST_COAST": outputs.LONGEST_COAST,
        "HEADROOM": spikes._HEADROOM,
        "PERSISTENCE": int(spikes._PERSISTENCE),
        "PEAK_DECAY": spikes._PEAK_DECAY,
        "TINY": max(envelope._TINY, precision.negligible),
        "MEAN_ROOM": envelope._MEAN_ROOM,
        "DEVIATIONS": envelope._DEVIATIONS,
        "MEMORY": int(envelope._MEMORY),
        "ALLOWANCE": envelope._ALLOWANCE,
        "ALLOWANCE_DECAY": envelope._ALLOWANCE_DECAY,
        "WIDENING": envelope._WIDENING,
        "OVERSHOOT": envelope._OVERSHOOT,
        "SIZE_DECAY": envelope._PEAK_DECAY,
        "NEAR": envelope._NEAR,
        "LEANING": envelope._LEANING,
        "RELIEF": envelope._RELIEF,
        "PRESSED": PRESSED,
        "WARM_UP": envelope._WARM_UP,
        "LEAST_SEEN": envelope._LEAST_SEEN,
        "MEAN_RATE": law._MEAN_RATE,
        "ABRUPT": reference._ABRUPT,
        "LEAST_DRIFT": max(1e-9, 2 * precision.epsilon),
    }


def _limits(step: Step, precision: Precision) -> dict[str, Array]:
    plant = step.plant
    return {
        "Y_OP": plant.x_op,
        "U_OP": plant.u_op,
        "U_MIN": precision.inward(plant.u_min, -1),
        "U_MAX": precision.inward(plant.u_max, 1),
        "DU_MAX": precision.inward(plant.du_max, 1),
        "AUTHORITY": precision.inward(step.authority, 1),
    }


def _feedback(loop: Loop) -> dict[str, Array]:
    step, plant, poles = loop.step, loop.step.plant, loop.step.law.features.poles
    return {
        "A": plant.A,
        "B": plant.B,
        "GAIN": -plant.K,
        "OFFSET": step.offset,
        "L": plant.L,
        "FIRST_GAIN": step.estimator.filter.first_gain,
        "WINDUP": step.windup.windup,
        "SHAPING": -plant.shaping,
        "POLE": poles,
        "POLE_GAIN": np.sqrt(1 - poles**2),
        "CURVATURE": step.supervisor.envelope.curvature,
        "CANCELLING": step.supervisor.trial.probe.inverse,
        "M": loop.policy_matrix(),
    }


def _tracking(step: Step) -> dict[str, Array]:
    follower, is_plain = step.reference, step.plant.is_plain
    state, gain = np.vsplit(follower.centres(), [step.plant.n]) if is_plain else (np.zeros((0, 0)), follower.gain)
    return {
        "STEADY_STATE": state,
        "REFERENCE_GAIN": gain,
        "REFERENCE_ENTRY": follower.entry,
        "BIAS": follower.bias if len(follower.bias) else np.zeros(len(step.u)),
        "WEIGHTS": follower.weights,
    }
