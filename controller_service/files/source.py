"""A file's bytes and text. Every reader opens and decodes through here."""

import codecs
import io
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

from controller_service.errors import InputError

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_NOT_TEXT = {
    (b"PK\x03\x04", b"\xd0\xcf\x11\xe0"): "is a spreadsheet or an archive; save the sheet as CSV, or unpack the file",
    (b"\x1f\x8b", b"\xfd7zXZ"): "is compressed; unpack it first",
    (b"\x89HDF",): "is HDF5, but not a MAT-file; save the arrays with numpy.savez",
    (b"%%MatrixMarket",): "is in Matrix Market format, which is not read; save the matrix as .mat, .npy or CSV",
}


def mistake(path: Path, message: str, line: int | None = None) -> InputError:
    return InputError(f"{path}, line {line}: {message}" if line else f"{path}: {message}")


def quoted(text: str) -> str:
    """A piece of a file, short and safe enough for a terminal."""
    return repr(text if len(text) <= 60 else text[:57] + "...")


def listed(items: Iterable[object], most: int = 12) -> str:
    words = [word if word.isprintable() else quoted(word) for word in map(str, items)]
    return ", ".join(words[:most]) + (f" and {len(words) - most} more" if len(words) > most else "") or "nothing"


def on_lines(numbers: list[int]) -> str:
    return f"line{'s' * (len(numbers) > 1)} {listed(numbers, 5)}"


@dataclass(frozen=True)
class Source:
    """A file that is read piece by piece, so that a large one need not be held in memory."""

    path: Path
    size: int
    piped: bytes | None = None  # all that a pipe gave, since it can be read only once

    def open(self) -> BinaryIO:
        with _opening(self.path):
            return self.path.open("rb") if self.piped is None else io.BytesIO(self.piped)

    def read(self, start: int = 0, count: int = -1) -> bytes:
        with self.open() as file, _opening(self.path):
            file.seek(start)
            return file.read(count)


def open_source(path: Path) -> Source:
    with _opening(path):
        if path.is_dir():
            raise IsADirectoryError(0, "it is a folder")
        if path.is_char_device() or path.is_block_device():
            raise OSError(0, "it is a device")
        piped = None if path.is_file() else path.read_bytes()
        size = path.stat().st_size if piped is None else len(piped)
    if not size:
        raise mistake(path, "the file is empty; save it again")
    return Source(path, size, piped)


def read_bytes(path: Path) -> bytes:
    return open_source(path).read()


@contextmanager
def _opening(path: Path) -> Iterator[None]:
    try:
        yield
    except FileNotFoundError:
        raise mistake(path, "there is no such file; check the path") from None
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise mistake(path, f"cannot be read ({cause}); name a file that you may read") from None


@contextmanager
def decoding(path: Path, cause: str, mend: str) -> Iterator[None]:
    """Around a reader of binary data, in which damaged bytes surface as nearly any exception."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        raise mistake(path, f"{cause} ({str(error)[:100]!r}); {mend}") from None


def decode(path: Path, data: bytes, notes: list[str]) -> str:
    """The text, with no byte-order mark and with \\n ending each line."""
    for signatures, cause in _NOT_TEXT.items():
        if data.startswith(signatures):
            raise mistake(path, cause)
    encoding = _evident_encoding(data)
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding:
            line = data[: error.start].decode(encoding, "replace").count("\n") + 1
            raise mistake(path, f"the {encoding.upper()} text is damaged; save it again as UTF-8", line) from None
        text = _decode_doubtful(data, notes)
    text = text.lstrip("\ufeff").rstrip("\x1a").replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise mistake(path, "holds binary data where text is expected; save it again as UTF-8 text", line)
    return text


def decode_head(data: bytes) -> str:
    """The start of a text, which may be cut in the middle of a character."""
    return data.decode(_evident_encoding(data) or "utf-8", "replace").replace("\r", "\n")


def _decode_doubtful(data: bytes, notes: list[str]) -> str:
    """Code pages agree on digits and separators, so a wrong guess can spoil a name but not a number."""
    text = data.decode("utf-8", "replace")
    bad = text.count("\ufffd")
    if len(text) - len(text.encode("ascii", "ignore")) >= 2 * bad:
        line = text.count("\n", 0, text.index("\ufffd")) + 1
        notes.append(f"{bad} byte(s) that are not UTF-8 were replaced, the first on line {line}")
        return text
    notes.append("the text is not UTF-8, so it was read as Windows-1252")
    return data.decode("cp1252", "replace")


def _evident_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # Unmarked UTF-16 shows by the zero byte beside each ASCII character.
    head = data[:4096]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 > 4 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None
