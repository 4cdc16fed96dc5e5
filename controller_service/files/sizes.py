"""Refuse a matrix that no config could take, from its shape or its first row, before it is expanded."""

import re
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from controller_service.control.plant_config import MAX_STATES
from controller_service.errors import InputError
from controller_service.files.cells import is_number
from controller_service.files.rows import split_rows
from controller_service.files.source import Source, decode, decode_head, mistake
from controller_service.files.variables import Array, Shape, Variables, Watch, dimensions, loaded, numbers

MOST_VALUES = 5_000_000  # in a text config
_MOST_TEXT = 200_000_000  # bytes, which is 40 for each of those values
MOST_FACES = 2000  # of a polytope; the module that says so takes numba to import
_POLYTOPE_KEYS = ("F", "G", "h", "F_y")
_MATRIX_KEY = re.compile(r"""(?:^|[\s{,."'])(A|B|C|D|num|den|Q|R|N|K|Q_y|W|V)["']?[ \t]*$""")
_ANCHOR = r"(?:&\S+\s+)?"
_BRACKETS = re.compile(rf"""\s*{_ANCHOR}(?:-\s+{_ANCHOR})?(["']*|[|>][-+]?\s+)\[(?:\s*{_ANCHOR}\[)?""")
_DASHES = re.compile(rf"\s*{_ANCHOR}(?:-\s+{_ANCHOR}- |- (?=\*))")
_ENTRY = re.compile(r"(?<![\w.])(?:[-+]?\.?\d|\*\w)[\w.+-]*")  # a number, or a YAML alias
_LONGEST_ROW = 100 * MAX_STATES  # characters that are looked at, in which a row that is too long shows itself
_HEAD = 2**19  # bytes
_MARGIN = 100  # lines of a table that may be titles


def too_large(what: str, limit: int = MAX_STATES) -> str:
    counted = "states" if limit == MAX_STATES else "faces"
    return f"{what}, which passes the limit of {limit} {counted}; reduce the model"


def _limit(key: str) -> int:
    return MOST_FACES if key in _POLYTOPE_KEYS else MAX_STATES


def check_shape(key: str, shape: Shape, name: str) -> None:
    """`key` is the config's key that the matrix is for, and `name` is what its file calls it."""
    if max(shape, default=0) > _limit(key):
        raise InputError(too_large(f"{name} is {dimensions(shape)}", _limit(key)))


def plant_watch(path: Path, name: str | None) -> Watch:
    """For the plant, or its A, of that name; or for any, since a second plant in the file would be an error too."""

    def watch(found: str, shape: Shape) -> None:
        is_meant = name is None or name.lower() in (found.lower(), found.lower().rpartition(".")[0])
        if is_meant and min(shape, default=0) == max(shape, default=0) > MAX_STATES:
            raise mistake(path, too_large(f"{found} is {dimensions(shape)}"))

    return watch


def setting(path: Path, variables: Variables, name: str, key: str = "") -> Array:
    """The numbers of a variable that is to be part of a config."""
    variable = numbers(path, variables, name)
    try:
        check_shape(key, variable.shape, name)
    except InputError as error:
        raise mistake(path, str(error)) from None
    array = loaded(path, name, variable)
    if np.isnan(array).any():
        raise mistake(path, f"{name} holds NaN; save it again with every value")
    return array


def read_text(source: Source, notes: list[str]) -> str:
    if source.size > _MOST_TEXT:
        raise mistake(source.path, too_large(f"holds {source.size / 1e6:,.0f} MB of text"))
    return decode(source.path, source.read(), notes)


def read_table_text(source: Source, key: str, notes: list[str]) -> str:
    if source.size > _HEAD:
        head = decode_head(source.read(0, _HEAD))
        _check_table(source.path, head.rpartition("\n")[0] or head, key)
    _check_table(source.path, text := read_text(source, notes), key)
    return text


def _check_table(path: Path, text: str, key: str) -> None:
    """Judge a table by its first lines. One that only just passes a limit is left for `check_shape`."""
    limit = _limit(key)
    rows = list(islice(re.finditer(r"^[ \t\"]*[-+−]?[.,]?\d", text, re.MULTILINE), limit + _MARGIN))
    if len(rows) == limit + _MARGIN:
        raise mistake(path, too_large(f"has over {limit} rows", limit))
    lines = [text[row.start() : row.start() + _LONGEST_ROW * 2].partition("\n")[0] for row in rows[-3:]]
    if lines and min(map(len, lines)) > 2 * limit:
        cells = split_rows(path, "\n".join(lines), []).cells
        if min(sum(map(is_number, row)) for row in cells) > limit + 1:  # which may have a label
            raise mistake(path, too_large(f"has over {limit} columns", limit))


def check_text(path: Path, text: str) -> None:
    """Look at the first row of each matrix in TOML, JSON or YAML, whose parsers take up to a minute for a large one."""
    for place in _signs(text):
        if not (key := _MATRIX_KEY.search(text[max(0, place - 40) : place])):
            continue
        before = text[text.rfind("\n", 0, place) + 1 : place]
        if "#" not in before and len(_ENTRY.findall(_first_row(text, place + 1))) > MAX_STATES:
            line = text.count("\n", 0, place) + 1
            raise mistake(path, too_large(f"{key[1]} has over {MAX_STATES} rows or columns"), line)
    if text.count(",") > MOST_VALUES:
        raise too_many_values(path)


def _signs(text: str) -> Iterator[int]:
    """Where a value may begin. `str.find` is many times quicker than a pattern."""
    for sign in ":=":
        place = -1
        while (place := text.find(sign, place + 1)) >= 0:
            yield place


def _first_row(text: str, start: int) -> str:
    value = re.sub(r"[#%].*", "", text[start : start + _LONGEST_ROW])
    if opening := _BRACKETS.match(value):
        # In quotation marks or without commas it is MATLAB's style, in which a line's end is a row's too.
        end = r"""[\]\[;"'\n\\]""" if opening[1] else r"[\]\[;]|(?<=\d)[ \t]*\n\s*[-+.\d]"
    elif opening := _DASHES.match(value):  # YAML's block style, in which a row ends where the indentation changes
        indent = opening.end() - value.rfind("\n", 0, opening.end()) - len("\n- ")
        end = rf"\n(?! {{{indent}}}- (?!- |[\[&]))"
    else:
        return ""
    return re.split(end, value[opening.end() :], maxsplit=1)[0]


def check_document(path: Path, document: Any) -> None:
    """Count a parsed config's values without visiting any twice, since YAML's aliases can multiply a few lines."""
    counts: dict[int, int] = {}

    def count(value: dict[Any, Any] | list[Any]) -> int:
        if id(value) not in counts:
            for key, rows in value.items() if isinstance(value, dict) else ():
                is_long = isinstance(rows, list) and len(rows) > MAX_STATES
                # A list with text in it may be MATLAB's [1, 0; 0, 1], as YAML splits it.
                if is_long and _MATRIX_KEY.fullmatch(str(key)) and str not in map(type, rows):
                    raise mistake(path, too_large(f"{key} has {len(rows)} rows"))
            items = value.values() if isinstance(value, dict) else value
            counts[id(value)] = len(value) + sum(count(item) for item in items if isinstance(item, dict | list))
        return counts[id(value)]

    if count([document]) > MOST_VALUES:
        raise too_many_values(path)


def too_many_values(path: Path) -> InputError:
    mend = f"put large matrices in a .mat or .npz file, and keep to the limit of {MAX_STATES} states"
    return mistake(path, f"holds over {MOST_VALUES:,} values; {mend}")
