"""Read a loop config from a file. Judging the config is the config model's job."""

from pathlib import Path
from typing import Any

from controller_service.files.archives import is_archive, read_variables
from controller_service.files.continuity import looks_continuous
from controller_service.files.documents import FORMATS, parse_document
from controller_service.files.references import Resolver
from controller_service.files.source import decode, mistake, read_bytes
from controller_service.files.workspace import config_from


def read_config(
    path: Path, *, time: str | None = None, dt: float | None = None
) -> tuple[dict[str, Any], tuple[str, ...]]:
    """The file's loop config as plain values, and notes on what was taken, left out or assumed.

    `time` and `dt` take the place of the file's own.
    """
    data = read_bytes(path)
    notes: list[str] = []
    if is_archive(path, data):
        config = config_from(path, read_variables(path, data), notes, dt_given=dt is not None)
        saved = dict(config["plant"])
    else:
        text = decode(path, data, notes)
        config = parse_document(path, text, _language(path, text))
        resolver = Resolver(path, text, notes)
        resolver.resolve(config)
        saved = {}
        if resolver.origin and isinstance(plant := config.get("plant"), dict) and "time" not in plant:
            saved = resolver.origin.timing(dt_given=dt is not None or "dt" in plant)
            config["plant"] = plant | {key: value for key, value in saved.items() if key not in plant}
            if saved:
                notes.append(f"{resolver.origin.path.name} says that the plant is {saved['time']}")
    if isinstance(plant := config.get("plant"), dict):
        plant |= {key: value for key, value in (("time", time), ("dt", dt)) if value is not None}
        if time is None:
            _check_against_saved(path, plant, saved)
            # A saved workspace often holds the continuous A beside the Ts that it is to be sampled at.
            if saved.get("time") == "discrete" and looks_continuous(plant.get("A")):
                notes.append("A looks continuous, though the file makes it discrete; if so, add --time continuous")
    return config, tuple(dict.fromkeys(notes))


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
