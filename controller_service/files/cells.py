"""What the text of one cell is: a number, a time stamp, a missing value or a word."""

import re

_PLAIN = r"(?:\d+[.,]?\d*|[.,]\d+)(?:[ed][-+]?\d+)?"
_GROUPED = r"[1-9]\d{0,2}(?:(?:,\d{3})+\.\d+|(?:\.\d{3})+,\d+|(?:['’\xa0\u202f\u2009]\d{3})+(?:[.,]\d+)?)"
_NUMBER = re.compile(rf"[-+−]?(?:{_PLAIN}|{_GROUPED})", re.ASCII | re.IGNORECASE)
_NOT_FINITE = r"[-+]?(?:[qs]?nan(?:\(\w*\))?|inf|infinity|∞|1[.,]#(?:ind|inf|[qs]nan)0*)"  # the last is from Windows' C
_NO_VALUE = r"n/?a|null|none|missing|nat|<(?:na|null|missing|undefined)>|\(null\)|\\N"
_SPREADSHEET_ERROR = r"#[^\W\d][\w/]*[!?]|#¡[\w/]+!|#n/[advb]|#n/a n/a|#n[av]|#{3,}"
_MISSING = re.compile(rf"|{_NOT_FINITE}|{_NO_VALUE}|{_SPREADSHEET_ERROR}", re.IGNORECASE)
_PLACEHOLDER = re.compile(r"[-–—]+|\?+|\.|\*+|nil|undefined|n\.a\.?|no ?data", re.IGNORECASE)

_DATE = r"\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d\d(?:\d\d)?|\d\d?[- ][a-z]{3,9}[- ]\d{2,4}|\d{8}(?=[T ])"
_DATE += r"|[a-z]{3,9}\.? \d\d?,? \d{4}"
_CLOCK = r"\d+:\d\d(?::\d\d)?(?:[.,:]\d+)?(?:\s?[ap]m)?(?: ?(?:z|utc|gmt|[-+]\d\d(?::?\d\d)?))?"
_STAMP = re.compile(rf"(?:{_DATE})(?:[T_, ] *(?:{_CLOCK}|\d{{6}}Z?))?|(?:\d+ days? )?{_CLOCK}", re.IGNORECASE)
_UNIT_SUFFIX = re.compile(r"\s*[(\[].*[)\]]$")


def is_number(cell: str) -> bool:
    """Whether the cell is a number under either decimal mark."""
    return len(cell) < 400 and _NUMBER.fullmatch(cell.replace("−", "-")) is not None


def is_missing(cell: str) -> bool:
    return _MISSING.fullmatch(cell) is not None


def is_hole(cell: str) -> bool:
    """Whether a cell among samples stands for no value. Above them, a dash is a unit or a rule."""
    return is_missing(cell) or _PLACEHOLDER.fullmatch(cell) is not None


def is_stamp(cell: str) -> bool:
    """Whether the cell is a date or a time of day, in a form that no number has."""
    return _STAMP.fullmatch(cell) is not None


def is_word(cell: str) -> bool:
    return not (is_number(cell) or is_missing(cell) or is_stamp(cell))


def decimal_mark(number: str) -> str:
    """The last point or comma of a number, or "" if it has neither."""
    place = max(number.rfind("."), number.rfind(","))
    return number[place] if place >= 0 else ""


def could_be_thousands(number: str) -> bool:
    """Whether the mark may group digits, as in 1,234, rather than begin a fraction."""
    return re.fullmatch(r"[-+−]?[1-9]\d{0,2}[.,]\d{3}", number) is not None


def to_float(number: str) -> float:
    """The value of a cell that `is_number`, taking its last mark as the decimal one."""
    grouping = "." if decimal_mark(number) == "," else ","
    digits = re.sub(rf"[{grouping}'’\s]", "", number)
    return float(digits.lower().replace(",", ".").replace("−", "-").replace("d", "e"))


def without_unit(name: str) -> str:
    """`Ux (m/s)` as `Ux`."""
    return _UNIT_SUFFIX.sub("", name)
