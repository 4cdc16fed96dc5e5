"""Read a loop config from a file. Judging the config is the config model's job."""

from pathlib import Path
from typing import Any

from controller_service.files.archives import is_archive, read_variables
from controller_service.files.continuity import looks_continuous
from controller_service.files.documents import FORMATS, parse_document
from controller_service.files.references import Resolver
from controller_service.files.source import decode, listed, mistake, read_bytes
from controller_service.files.workspace import config_from, outputs_of, unused_feedthrough, unused_outputs


def read_config(
    path: Path, *, time: str | None = None, dt: float | None = None, measures: str | None = None
) -> tuple[dict[str, Any], tuple[str, ...]]:
    """The file's loop config as plain values, and notes on what was taken, left out or assumed.

    `time`, `dt` and `measures` take the place of the file's own.
    """
    data = read_bytes(path)
    notes: list[str] = []
    if is_archive(path, data):
        config = config_from(path, read_variables(path, data), notes, dt_given=dt is not None, measures=measures)
        saved = dict(config["plant"])
    else:
        text = decode(path, data, notes)
        config = parse_document(path, text, _language(path, text))
        resolver = Resolver(path, text, notes)
        resolver.resolve(config)
        saved = _add_saved_timing(config, "plant", resolver, notes, dt_given=dt is not None)
        _add_saved_timing(config, "base", resolver, notes, dt_given=False)
        if isinstance(plant := config.get("plant"), dict):
            _add_saved_outputs(plant, measures or plant.get("measures"), resolver, notes)
    if isinstance(plant := config.get("plant"), dict):
        plant |= {
            key: value for key, value in (("time", time), ("dt", dt), ("measures", measures)) if value is not None
        }
        if time is None:
            _check_against_saved(path, plant, saved)
            # A saved workspace often holds the continuous A beside the Ts that it is to be sampled at.
            if saved.get("time") == "discrete" and looks_continuous(plant.get("A")):
                notes.append("A looks continuous, though the file makes it discrete; if so, add --time continuous")
    return config, tuple(dict.fromkeys(notes))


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
