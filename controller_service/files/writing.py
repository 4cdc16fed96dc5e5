"""Write files for users: configs that `read_config` reads back exactly, and a check to make before long work."""

import json
import math
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from controller_service.files.documents import FORMATS
from controller_service.files.source import mistake


def check_writable(path: Path, suffixes: tuple[str, ...] = ()) -> None:
    """Refuse a path that could not take a result, or whose name ends in none of `suffixes`."""
    if os.path.isdir(path):
        raise mistake(path, "is a folder; name a file")
    if suffixes and path.suffix.lower() not in suffixes:
        raise mistake(path, f"the name must end in {' or '.join(suffixes)}")
    if not path.parent.is_dir():
        raise mistake(path, f"there is no folder {path.parent}; make it first")
    try:
        _try_writing(path)
    except PermissionError:
        cause = "you may not write there, or another program has the file open"
        raise mistake(path, f"{cause}; close it, or choose another place") from None
    except OSError as error:
        raise mistake(path, f"it cannot be written ({error.strerror}); choose another name or place") from None


def _try_writing(path: Path) -> None:
    """Changes nothing. Only trying shows a name that Windows forbids, its access lists, or a file open in Excel."""
    if os.path.isfile(path):
        path.open("ab").close()
    elif not os.path.lexists(path):  # a pipe's reader would notice the try
        path.open("xb").close()
        path.unlink()


def write_config(path: Path, config: dict[str, Any], comment: str = "") -> None:
    """Write plain values as TOML, JSON or YAML, by the name's ending. JSON has no place for the comment."""
    check_writable(path, tuple(FORMATS))
    path.write_text(config_text(config, FORMATS[path.suffix.lower()], comment), encoding="utf-8")


def config_text(config: dict[str, Any], language: str, comment: str = "") -> str:
    if language == "JSON":
        lines = [_inline(config, language, 0)]
    else:
        remarks = ["# " + "".join(c if c.isprintable() else "?" for c in line) for line in comment.splitlines()]
        lines = [*remarks, *_entries(config, language, ())]
    return "\n".join(lines).lstrip() + "\n"


def _entries(section: dict[str, Any], language: str, parents: tuple[str, ...]) -> Iterator[str]:
    depth = len(parents) if language == "YAML" else 0
    # In TOML, a key below a table's heading belongs to that table, so tables go last.
    for key, value in sorted(section.items(), key=lambda entry: isinstance(entry[1], dict) and bool(entry[1])):
        name = _key(key, language)
        if isinstance(value, dict) and value:
            yield f"{'  ' * depth}{name}:" if language == "YAML" else f"\n[{'.'.join((*parents, name))}]"
            yield from _entries(value, language, (*parents, name))
        elif value is not None:
            yield "  " * depth + _pair(key, value, language, depth)


def _key(key: str, language: str) -> str:
    return key if language != "JSON" and re.fullmatch(r"\w+", key, re.ASCII) else _inline(key, language, 0)


def _pair(key: str, value: Any, language: str, depth: int) -> str:
    return f"{_key(key, language)}{' =' if language == 'TOML' else ':'} {_inline(value, language, depth)}"


def _inline(value: Any, language: str, depth: int) -> str:
    """One value, with a line for each row of a matrix."""
    if isinstance(value, dict):
        pairs = [_pair(key, item, language, depth + 1) for key, item in value.items() if item is not None]
        return _enclose("{}", pairs, depth, broken=language == "JSON")
    if isinstance(value, list | tuple):
        rows = len(value) > 1 and all(isinstance(item, list | tuple) for item in value)
        return _enclose("[]", [_inline(item, language, depth + 1) for item in value], depth, broken=rows)
    if isinstance(value, float) and math.isinf(value) and language != "JSON":
        return ("-" if value < 0 else "") + (".inf" if language == "YAML" else "inf")
    # TOML and YAML take JSON's escapes, except for surrogate pairs.
    return json.dumps(value, ensure_ascii=isinstance(value, str) and not value.isprintable())


def _enclose(brackets: str, items: list[str], depth: int, *, broken: bool) -> str:
    if not broken or not items:
        return brackets[0] + ", ".join(items) + brackets[1]
    indent = "\n" + "  " * depth
    return brackets[0] + ",".join(f"{indent}  {item}" for item in items) + indent + brackets[1]
