"""A loop's design in words, for `check` and the report."""

from controller_service.control.design import Design, describe


def signal_names(design: Design) -> tuple[list[str], list[str]]:
    """The states' names and the inputs'."""
    plant = design.config.plant
    states = plant.state_names or [f"x{i + 1}" for i in range(design.n_x)]
    return list(states), list(plant.input_names or [f"u{i + 1}" for i in range(design.n_u)])


def design_rows(design: Design) -> list[tuple[str, str]]:
    """A label and its text for each fact."""
    facts, config, plant = describe(design), design.config, design.config.plant
    step = f", with a step of {plant.dt:g} s" if plant.dt else ""
    limits = [key for key in ("u_min", "u_max", "du_max") if getattr(plant, key) is not None]
    certificate = "no certificate was found; only the paper learner needs one"
    if facts["kappa"] is not None:
        certificate = f"kappa {facts['kappa']:.4g}, gamma {facts['gamma']:.4g}" + " (diagonal)" * facts["diagonal"]
    rows = {
        "plant": f"{counted(design.n_x, 'state')}, {counted(design.n_u, 'input')}",
        "time": f"continuous, held over steps of {plant.dt:g} s" if plant.time == "continuous" else f"discrete{step}",
        "input delay": counted(plant.input_delay, "step") if plant.input_delay else None,
        "input limits": ", ".join(limits) or "none",
        "cost": f"{config.cost.kind}, {config.cost_mode}",
        "gain": "LQR of the cost" if config.K is None else "K from the config",
        "spectral radius": f"{facts['spectral_radius']:.9g}",
        "strong stability": certificate,
        "learner": f"{config.learner.kind}, H = {facts['H']}",
        "latency budget": f"{config.budget_us:g} µs" if config.budget_us else "none (lock-step)",
        "memory": f"{facts['memory_bytes'] / 2**20:.3g} MiB",
    }
    return [(label, text) for label, text in rows.items() if text]


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"
