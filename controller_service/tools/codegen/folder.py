"""Write the generated files, without replacing any that is the user's own."""

from collections.abc import Iterable, Mapping
from pathlib import Path

from controller_service.files.source import mistake
from controller_service.files.writing import check_writable
from controller_service.tools.codegen.syntax import MARK

_OPENING = 116  # bytes within which each generated file has the mark


def _check(folder: Path, names: Iterable[str], *, force: bool) -> None:
    if folder.exists() and not folder.is_dir():
        raise mistake(folder, "is a file; name a folder with --output")
    for path in (folder / name for name in names):
        if path.exists() or path.is_symlink():
            check_writable(path)
            if not (force or _is_generated(path)):
                raise mistake(path, "exists, and generate did not write it; choose another folder, or add --force")


def write_folder(folder: Path, contents: Mapping[str, bytes], *, force: bool) -> None:
    """Nothing is written if any file is refused."""
    _check(folder, contents, force=force)
    folder.mkdir(parents=True, exist_ok=True)
    for name, data in contents.items():
        (folder / name).write_bytes(data)


def _is_generated(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return MARK.encode() in file.read(_OPENING)
