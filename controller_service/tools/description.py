"""A loop's design in words, for `check` and the report."""

import math
from collections.abc import Iterator
from typing import Any

from controller_service.control.design import Design, describe


def signal_names(design: Design) -> tuple[list[str], list[str]]:
    """The names of what is measured, which is the states or the outputs, and of the inputs."""
    plant = design.config.plant
    outputs = plant.output_names or [f"y{i + 1}" for i in range(plant.n_outputs)]
    return list(outputs or state_names(design)), list(plant.input_names or [f"u{i + 1}" for i in range(design.n_u)])


def state_names(design: Design) -> list[str]:
    return list(design.config.plant.state_names or [f"x{i + 1}" for i in range(design.n_x)])


def reading_noun(design: Design) -> str:
    return "output" if design.config.plant.n_outputs else "state"


def base_name(design: Design) -> str:
    """Of the controller that a loop is compared with."""
    if (base := design.config.base) is None:
        return "LQG" if design.config.plant.n_outputs else "LQR"
    return "PID" if base.kind == "pid" else "base"


def gain_law(design: Design) -> str:
    return "u = -Kx" + ", where x is the filter's estimate" * bool(design.config.plant.n_outputs)


def config_as_given(design: Design) -> dict[str, Any]:
    """Without the matrices that stand in for a plant with no model."""
    config = design.config.plain()
    if design.config.plant.is_unknown:
        config["plant"] = {key: value for key, value in config["plant"].items() if key not in ("A", "B", "C")}
    return config


def design_rows(design: Design) -> list[tuple[str, str]]:
    """A label and its text for each fact."""
    facts, config, plant = describe(design), design.config, design.config.plant
    step = f", with a step of {plant.dt:g} s" if plant.dt else ""
    outputs = f", {counted(plant.n_outputs, 'output')}" * bool(plant.n_outputs)
    states = "no model" if plant.is_unknown else counted(design.n_x, "state")
    certificate = "no certificate was found; only the paper learner needs one"
    if facts["kappa"] is not None:
        certificate = f"kappa {facts['kappa']:.4g}, gamma {facts['gamma']:.4g}" + " (diagonal)" * facts["diagonal"]
    rows = {
        "plant": f"{states}, {counted(design.n_u, 'input')}{outputs}",
        "time": f"continuous, held over steps of {plant.dt:g} s" if plant.time == "continuous" else f"discrete{step}",
        "input delay": counted(plant.input_delay, "step") if plant.input_delay else None,
        "input limits": "; ".join(_limits_in_words(design)) or "none",
        "cost": f"{config.cost.kind}, {config.cost_mode}",
        "gain": None if config.base else "LQR of the cost" if config.K is None else "K from the config",
        "base": _base_in_words(design),
        "filter": _filter_in_words(design),
        "spectral radius": None if plant.is_unknown else f"{facts['spectral_radius']:.9g}",
        "strong stability": certificate if config.is_plain else None,
        "learner": config.learner.kind + f", H = {facts['H']}" * (not plant.is_unknown),
        "learning's bounds": "; ".join(_bounds_in_words(design)),
        "test signal": _test_in_words(design),
        "latency budget": f"{config.budget_us:g} µs" if config.budget_us else "none (lock-step)",
        "memory": f"{facts['memory_bytes'] / 2**20:.3g} MiB",
    }
    return [(label, text) for label, text in rows.items() if text]


def margin_rows(margins: dict[str, Any], dt: float | None) -> list[tuple[str, str]]:
    """A label and its text for each margin."""
    gain, phase, delay, disk = (
        margins[key] for key in ("gain_margin", "phase_margin", "delay_margin_steps", "disk_margin")
    )
    rows = {
        "peak sensitivity": f"{margins['peak_sensitivity']:.3g} at {frequency(margins['peak_turn'], dt)}",
        "disk margin": f"{disk:.3g}",
        "gain margin": gain and f"{20 * math.log10(gain):+.3g} dB, a factor of {gain:.3g}",
        "phase margin": phase and f"{phase:.3g}°",
        "delay margin": delay and (f"{delay * dt:.3g} s, or " if dt else "") + f"{delay:.3g} steps",
    }
    return [(label, "unlimited" if text is None else str(text)) for label, text in rows.items()]


def frequency(turn: float, dt: float | None) -> str:
    return f"{turn / (2 * math.pi * dt):.3g} Hz" if dt else f"{turn:.3g} rad/step"


def _limits_in_words(design: Design) -> Iterator[str]:
    for name, low, high, rate in zip(signal_names(design)[1], *design.config.plant.limits(), strict=True):
        forms = {"at least {:.5g}": low, "at most {:.5g}": high, "changing by at most {:.5g} a step": rate}
        if given := [form.format(value) for form, value in forms.items() if math.isfinite(value)]:
            yield f"{name} {', '.join(given)}"


def _bounds_in_words(design: Design) -> Iterator[str]:
    learner = design.config.learner
    if learner.authority is not None:
        yield "it adds at most " + " ".join(f"{cap:.5g}" for cap in learner.authorities(design.n_u))
    if learner.max_sensitivity is not None:
        yield f"peak sensitivity at most {learner.max_sensitivity:g}"


def _base_in_words(design: Design) -> str | None:
    config, base = design.config, design.config.base
    if base is None:
        return "LQG: that gain, on the filter's estimate" if config.plant.n_outputs and config.K is None else None
    if base.kind == "external":
        return "external: the rig adds the reply to its own controller's input"
    if base.kind == "pid":
        gains = {key: getattr(base, key) for key in ("kp", "ki", "kd", "tf")}
        terms = (f"{key} {' '.join(f'{gain:.5g}' for gain in each)}" for key, each in gains.items() if each)
        return f"PID on e = reference - y, with {', '.join(terms)}"
    order = len(base.system(design.n_y, design.n_u, config.plant.dt).A)
    form = "a transfer function" if base.num else "a state-space system" if order else "a static gain"
    time = ", discretised by Tustin's rule" * (base.time == "continuous")
    return f"{form} on e = reference - y" + f", with {counted(order, 'state')}{time}" * bool(order)


def _test_in_words(design: Design) -> str | None:
    config = design.config
    if not config.identifies:
        return None
    sizes = " ".join(f"{size:.5g}" for size in config.learner.excitations(design.n_u))
    lengths, when = config.test_lengths(), ", if the model proves wrong" * (not config.plant.is_unknown)
    return f"at most {sizes}, for {lengths[0]:,} to {lengths[-1]:,} steps{when}"


def _filter_in_words(design: Design) -> str | None:
    if not design.config.plant.n_outputs or design.config.plant.is_unknown:
        return None
    given = [f"noise.{key}" for key in "WV" if getattr(design.config.noise, key, None) is not None]
    source = f"from {' and '.join(given)}" if given else "for covariances that it chose"
    return f"steady Kalman filter, {source}" + "; it feeds only the learner" * (design.config.base is not None)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"
