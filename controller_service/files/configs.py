"""Read a loop config from a file. Judging the config is the config model's job."""

import os
from pathlib import Path
from typing import Any

from controller_service.control.continuity import looks_continuous
from controller_service.files.archives import HEAD, is_archive, read_variables
from controller_service.files.choice import choose
from controller_service.files.documents import FORMATS, parse_document
from controller_service.files.models import model_keys
from controller_service.files.references import REFERENCE, Resolver
from controller_service.files.sizes import plant_watch, read_text
from controller_service.files.source import listed, mistake, open_source
from controller_service.files.variables import SavedModel, Variables
from controller_service.files.workspace import (
    Workspace,
    config_around,
    delay_of,
    outputs_of,
    plant_of,
    unused_delays,
    unused_feedthrough,
    unused_outputs,
)

_TOP_KEYS = ("base", "K", "cost_mode", "budget_us", "memory_limit_mb")


def read_config(
    path: Path, *, time: str | None = None, dt: float | None = None, measures: str | None = None
) -> tuple[dict[str, Any], tuple[str, ...]]:
    """The file's loop config as plain values, and notes on what was taken, left out or assumed.

    `time`, `dt` and `measures` take the place of the file's own. A path such as rig.mat:sys names one saved system.
    """
    given = {key: value for key, value in (("time", time), ("dt", dt), ("measures", measures)) if value is not None}
    name = None
    if (reference := REFERENCE.fullmatch(path.name)) and reference[2] and not os.path.lexists(path):
        path, name = path.with_name(reference[1]), reference[2]
    source = open_source(path)
    notes: list[str] = []
    if is_archive(path, source.read(0, HEAD)):
        config = _from_archive(path, read_variables(source, plant_watch(path, name)), name, given, notes)
    else:
        text = read_text(source, notes)
        config = parse_document(path, text, language := _language(path, text))
        if language == "TOML":
            _check_placing(path, config)
        resolve_config(path, text, config, given, notes)
    return config, tuple(dict.fromkeys(notes))


def resolve_config(path: Path, text: str, config: dict[str, Any], given: dict[str, Any], notes: list[str]) -> None:
    """Complete a config that was parsed from `text` with what it refers to. `given` overrides its plant's keys."""
    resolver = Resolver(path, text, notes)
    resolver.resolve(config, given)
    saved = resolver.saved_timing or _add_saved_timing(config, "plant", resolver, notes, dt_given="dt" in given)
    _add_saved_timing(config, "base", resolver, notes, dt_given=False)
    if isinstance(plant := config.get("plant"), dict):
        _add_saved_outputs(plant, given.get("measures") or plant.get("measures"), resolver, notes)
        origin = resolver.origins.get("plant.A") or resolver.origins.get("plant.den")
        if origin and "input_delay" not in plant:
            notes += [f"{origin.path.name}: {note}" for note in unused_delays(origin, plant)]
        _override(path, plant, given, None if resolver.is_timed else saved, notes)


def _override(
    path: Path, plant: dict[str, Any], given: dict[str, Any], saved: dict[str, Any] | None, notes: list[str]
) -> None:
    """`saved` is what the file said of time. It is None for an object, whose time has been checked and stands."""
    own, is_relabelled = plant.get("dt"), "dt" in given and "time" not in given and plant.get("time") != "continuous"
    if is_relabelled and isinstance(own, int | float) and abs(own - given["dt"]) > 1e-6 * own:
        notes.append(f"--dt replaces dt = {own:g}, but does not resample a discrete model; A and B stay as they are")
    plant |= {key: value for key, value in given.items() if key != "time" or saved is not None}
    if saved is not None and "time" not in given:
        _check_against_saved(path, plant, saved)
        # A saved workspace often holds the continuous A beside the Ts that it is to be sampled at.
        if saved.get("time") == "discrete" and looks_continuous(plant.get("A")):
            notes.append("A looks continuous, though the file makes it discrete; if so, add --time continuous")


def _from_archive(
    path: Path, variables: Variables, name: str | None, given: dict[str, Any], notes: list[str]
) -> dict[str, Any]:
    remarks: list[str] = []
    chosen = choose(path, variables, name, "plant", remarks)
    if isinstance(chosen, str):
        plant, model = model_keys(path, variables, chosen, "plant", given, remarks), variables[chosen]
        space = Workspace(path, variables, chosen.rpartition(".")[0])
        space.taken.append(chosen)
        if "input_delay" not in plant:  # if the object has a delay, a variable of that name is likely its source
            plant |= delay_of(space, plant)
        own_states = isinstance(model, SavedModel) and model.matlab_class == "ss"
    else:
        space, plant = chosen, plant_of(chosen, dt_given="dt" in given, measures=given.get("measures"))
        own_states = "A" in plant
        if own_states and "measures" not in given:
            remarks += unused_outputs(space, len(plant["A"]), "add --measures outputs")
    config = config_around(space, plant, own_states=own_states)
    others = [key for key in variables if key not in space.taken]
    notes += [f"read {listed(space.taken)}" + (f"; left out {listed(others)}" if others else ""), *remarks]
    _override(path, plant, given, None if isinstance(chosen, str) else dict(plant), notes)
    return config


def _add_saved_timing(
    config: dict[str, Any], name: str, resolver: Resolver, notes: list[str], *, dt_given: bool
) -> dict[str, Any]:
    """Complete the plant or the base with what the file that it refers to says of time, and return that."""
    origin = resolver.origins.get(f"{name}.A") or resolver.origins.get(f"{name}.den")
    if origin is None or "time" in config[name]:
        return {}
    if saved := origin.timing(dt_given=dt_given or "dt" in config[name]):
        config[name] |= {key: value for key, value in saved.items() if key not in config[name]}
        notes.append(f"{origin.path.name} says that the {name} is {saved['time']}")
    return saved


def _add_saved_outputs(plant: dict[str, Any], measures: Any, resolver: Resolver, notes: list[str]) -> None:
    if "C" in plant:
        if (origin := resolver.origins.get("plant.C")) and "D" not in plant and measures != "state":
            notes += [f"{origin.path.name}: {note}" for note in unused_feedthrough(origin)]
    elif origin := resolver.origins.get("plant.A"):
        if measures == "outputs":
            found = {key: value for key, value in outputs_of(origin).items() if key not in plant}
            plant |= found
            notes.append(f"read {listed(found)} from {origin.path.name}")
        elif measures is None:
            mend = 'set plant.measures = "outputs"'
            notes += [f"{origin.path.name}: {note}" for note in unused_outputs(origin, len(plant["A"]), mend)]


def _check_placing(path: Path, config: dict[str, Any]) -> None:
    """In TOML, a key that is added at the end of the file falls into its last section."""
    for name in ("plant", "cost", "learner", "noise", "base"):
        for key in _TOP_KEYS if isinstance(config.get(name), dict) else ():
            if key in config[name]:
                raise mistake(
                    path, f"{key} stands under [{name}], so it is {name}.{key}; move it above the first section"
                )


def _language(path: Path, text: str) -> str:
    # Notepad saves plant.toml as plant.toml.txt.
    for suffix in reversed(path.suffixes):
        if suffix.lower() in FORMATS:
            return FORMATS[suffix.lower()]
    if text.lstrip().startswith("{"):
        return "JSON"
    raise mistake(path, "its name does not tell its format; a config ends in .toml, .json, .yaml, .npz or .mat")


def _check_against_saved(path: Path, plant: dict[str, Any], saved: dict[str, Any]) -> None:
    """Catch what goes wrong because of a saved Ts, which the config model never sees and so could not explain."""
    step = plant.get("dt")
    if saved.get("time") == "continuous" and step is None:
        raise mistake(path, "the plant is saved as continuous, with no sample time; give one in seconds with --dt")
    comparable = saved.get("time") == "discrete" and "dt" in saved and isinstance(step, int | float)
    if comparable and abs(plant["dt"] - saved["dt"]) > 1e-6 * saved["dt"]:
        cause = f"the plant is saved as discrete with a step of {saved['dt']:g} s, and dt = {step:g} cannot resample it"
        raise mistake(path, f"{cause}; add --time continuous if A is continuous, or --time discrete to relabel it")
