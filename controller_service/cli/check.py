"""Show what the service makes of a config: its sizes, its base, the closed-loop poles and the base's margins.

A config that passes will open. Kappa and gamma are the paper's constants of strong stability, and H is the number of
past disturbances that the policy uses.
"""

import argparse
import cmath
import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from controller_service.cli import options
from controller_service.cli.output import print_json, print_table, warn

if TYPE_CHECKING:
    from controller_service.control.design import Design

EXAMPLES = """
controller-service check plant.toml
controller-service check plant.mat --time continuous --dt 0.01
controller-service check plant.yaml --json
"""

_MOST_SHOWN, _DEADBEAT = 12, 1e-9


def configure(parser: argparse.ArgumentParser) -> None:
    options.add_config(parser)
    options.add_json(parser)


def run(args: argparse.Namespace) -> None:
    config = options.load_config(args)

    from controller_service.control.config import parse_config
    from controller_service.control.continuity import time_warnings
    from controller_service.control.design import describe, design

    loop_design = design(parse_config(config))
    facts: dict[str, Any] = describe(loop_design) | {"margins": loop_design.margins()}
    if loop_design.config.plant.is_unknown:
        facts |= dict.fromkeys(("n_x", "K", "poles", "H"))
    for warning in facts["warnings"]:
        warn(warning)
    if args.json:
        print_json(facts | {"warnings": [*time_warnings(config), *facts["warnings"]]})
    else:
        _print_facts(loop_design, facts)


def _print_facts(design: "Design", facts: dict[str, Any]) -> None:
    from controller_service.tools.description import design_rows, margin_rows

    print_table(design_rows(design))
    if design.config.plant.is_unknown:
        print("\nWith no model, the poles are unknown, and it is for you to know that the base holds the plant.")
        return
    if design.config.base is None:
        _print_gain(design)
    print("\nclosed-loop poles, slowest first:")
    dt, one_by_one = design.config.plant.dt, ", one at a time but for the peak" * (design.n_u > 1)
    print_table([("", "pole", "modulus", "frequency", "damping", "time constant"), *_pole_rows(facts["poles"], dt)])
    print(f"\nmargins of the base, at the plant's input{'s' * (design.n_u > 1)}{one_by_one}:")
    print_table([("", *row) for row in margin_rows(facts["margins"], dt)])


def _print_gain(design: "Design") -> None:
    from controller_service.tools.description import gain_law, signal_names, state_names

    states, inputs = state_names(design), signal_names(design)[1]
    print(f"\nK, for {gain_law(design)}:")
    if max(design.n_x, design.n_u) > _MOST_SHOWN:
        print(f"  {design.n_u} by {design.n_x}; --json prints it")
    else:
        rows = [("", name, *(f"{entry + 0:.5g}" for entry in row)) for name, row in zip(inputs, design.K, strict=True)]
        print_table([("", "", *states), *rows])


def _pole_rows(poles: list[list[float]], dt: float | None) -> Iterator[tuple[str, ...]]:
    from controller_service.tools.description import frequency

    upper = sorted((complex(*pole) for pole in poles if pole[1] >= 0), key=abs, reverse=True)
    for pole in upper[:_MOST_SHOWN]:
        steps = -1 / math.log(abs(pole)) if pole else 0
        place = f"{pole.real:.6g}" + (f" ± {pole.imag:.6g}i" if pole.imag else "")
        rate = cmath.log(pole) if abs(pole) > _DEADBEAT else None
        natural = (frequency(abs(rate), dt), f"{-rate.real / abs(rate):.3g}") if rate else ("-", "-")
        yield "", place, f"{abs(pole):.6g}", *natural, f"{steps * dt:.3g} s" if dt else f"{steps:.3g} steps"
    if len(upper) > _MOST_SHOWN:
        yield "", "... and faster ones", "", "", "", ""
