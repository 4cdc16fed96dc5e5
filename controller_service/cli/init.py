"""Write a commented starter config that runs as it is. An existing file is never replaced."""

import argparse
import re
from importlib.resources import files
from pathlib import Path

from controller_service.errors import InputError
from controller_service.service.system.processes import join_words

EXAMPLES = """
controller-service init
controller-service init rig.yaml
"""


def configure(parser: argparse.ArgumentParser) -> None:
    name = "a name that ends in .toml or .yaml (default: plant.toml)"
    parser.add_argument("file", type=Path, nargs="?", default=Path("plant.toml"), metavar="FILE", help=name)


def run(args: argparse.Namespace) -> None:
    text = files(__package__).joinpath("starter.toml").read_text(encoding="utf-8")
    if args.file.suffix.lower() in (".yaml", ".yml"):
        text = _as_yaml(text)
    elif args.file.suffix.lower() != ".toml":
        raise InputError(f"{args.file}: the name must end in .toml or .yaml, the formats that can hold comments")
    try:
        with args.file.open("x", encoding="utf-8") as file:
            file.write(text)
    except FileExistsError:
        raise InputError(f"{args.file} exists, and was left as it is; choose another name") from None
    check = join_words(["controller-service", "check", str(args.file)])
    print(f"Wrote {args.file}. Put your A and B in it, then run: {check}")


def _as_yaml(toml: str) -> str:
    """The starter keeps each setting on one line, with values that both languages spell alike."""
    lines, indent = [], ""
    for line in toml.splitlines():
        if section := re.fullmatch(r"(#*)\[(\w+)\]", line):
            lines.append(f"{section[1]}{section[2]}:")
            indent = "  "
        else:
            lines.append((indent + re.sub(r"^(#*\w+) = ", r"\1: ", line)).rstrip())
    return "\n".join(lines) + "\n"
