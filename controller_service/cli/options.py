"""Options that several commands share, each beside the function that reads it."""

import argparse
import math
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from controller_service.cli.output import note, warn
from controller_service.errors import InputError

if TYPE_CHECKING:
    from controller_service.files.recordings import Recording


def finite_number(text: str) -> float:
    with suppress(ValueError):
        if math.isfinite(value := float(text)):
            return value
    raise argparse.ArgumentTypeError(f"{text!r} is not a plain number, such as 20 or 0.01")


def positive_number(text: str) -> float:
    if (value := finite_number(text)) > 0:
        return value
    raise argparse.ArgumentTypeError("it must be above 0")


def whole_number(text: str) -> int:
    """0 or more. 1e6 is taken too."""
    if 0 <= (value := finite_number(text)) < 2**53 and value.is_integer():
        return int(value)
    raise argparse.ArgumentTypeError(f"{text!r} is not a whole number, such as 1000")


def positive_count(text: str) -> int:
    if count := whole_number(text):
        return count
    raise argparse.ArgumentTypeError("it must be at least 1")


def comma_separated(text: str) -> list[str]:
    return [word.strip() for word in text.split(",")]


def add_json(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print one JSON object")


def add_config(parser: argparse.ArgumentParser, *, required: bool = True) -> None:
    formats = "the loop's config: .toml, .json, .yaml, .npz or .mat, or FILE.mat:NAME for one system in it"
    parser.add_argument("config", type=Path, nargs=None if required else "?", metavar="CONFIG", help=formats)
    add_timing(parser)


def add_timing(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--time", choices=("discrete", "continuous"), help="what A and B are, whatever the file says")
    parser.add_argument("--dt", type=positive_number, metavar="SECONDS", help="the sample time")
    measures = "what a step brings: the state, or the outputs of the C and D that are saved beside A"
    parser.add_argument("--measures", choices=("state", "outputs"), help=measures)


def load_config(args: argparse.Namespace) -> dict[str, Any]:
    """The mapping in `args.config`, not yet validated. What was assumed in reading it is told on standard error."""
    from controller_service.control.continuity import time_warnings
    from controller_service.files.configs import read_config

    config, notes = read_config(args.config, time=args.time, dt=args.dt, measures=args.measures)
    for remark in notes:
        note(f"{args.config}: {remark}")
    for warning in time_warnings(config):
        warn(f"{args.config}: {warning}")
    return config


def load_optional_config(args: argparse.Namespace) -> dict[str, Any] | None:
    if args.config is not None:
        return load_config(args)
    if args.time or args.dt:
        raise InputError("--time and --dt describe a CONFIG; name one, or leave them out")
    if args.measures:
        raise InputError("--measures describes a CONFIG; name one, or leave it out")
    return None


def add_client_keys(parser: "argparse._ActionsContainer") -> None:
    parser.add_argument("--server-key", type=Path, metavar="FILE", help="the server's NAME.key, if it asks for keys")
    parser.add_argument("--client-key", type=Path, metavar="FILE", help="this client's NAME.key_secret")


def add_recording(parser: "argparse._ActionsContainer") -> None:
    """How to choose from a recording. The command adds the option that names the file."""
    columns = "the columns to read, by name or by number from 1 (default: all but time stamps)"
    parser.add_argument("--columns", type=comma_separated, metavar="A,B", help=columns)
    parser.add_argument("--variable", metavar="NAME", help="the array or struct to read from a .mat or .npz file")
    add_missing(parser, "rows with a missing value: stop, leave them out, or fill them by straight lines")


def add_missing(parser: "argparse._ActionsContainer", about: str) -> None:
    parser.add_argument("--missing", choices=("refuse", "skip", "fill"), help=f"{about} (default: refuse)")


def load_recording(path: Path, args: argparse.Namespace) -> "Recording":
    from controller_service.files.recordings import read_recording

    recording = read_recording(path, columns=args.columns, variable=args.variable, missing=args.missing)
    for remark in recording.notes:
        note(f"{path}: {remark}")
    return recording
