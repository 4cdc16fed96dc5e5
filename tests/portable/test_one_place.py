"""What some system lacks is named only in `service/system`, and in the client, which stands alone, in its own two."""

import ast
import re
from pathlib import Path

import pytest

from tests.portable.posix_names import MODULES, NAMES

ROOT = Path(__file__).parents[2]
PLACES = (
    "controller_service/service/system/",
    *(f"clients/python/controller_client/{n}.py" for n in ("slots", "sockets")),
)

_MODULES = {*MODULES, "msvcrt", "winreg", "shlex"}
_ATTRIBUTES = NAMES | {"sys": "platform", "ctypes": "PyDLL|WinDLL|windll|c_u?long"}
_ATTRIBUTES |= {"os": NAMES["os"] + "|name|kill|fsync", "time": NAMES["time"] + "|thread_time(_ns)?"}
_OPTIONS = {"pass_fds", "preexec_fn", "process_group", "creationflags"}


def specific_names(source):
    for node in ast.walk(ast.parse(source)):
        match node:
            case ast.Import(names):
                yield from (each.name for each in names if each.name in _MODULES)
            case ast.ImportFrom(module, names):
                yield from (each.name for each in names if module in _MODULES or is_specific(module, each.name))
            case ast.Attribute(ast.Name(module), name) if is_specific(module, name) or name == "madvise":
                yield name
            case ast.keyword(name) if name in _OPTIONS:
                yield name
            case ast.Constant(str(text)) if text.startswith(("/proc/", "/dev/", "/tmp")):
                yield text


def is_specific(module, name):
    return module in _ATTRIBUTES and re.fullmatch(_ATTRIBUTES[module], name)


def test_no_other_module_names_what_a_system_may_lack():
    sources = [*ROOT.glob("controller_service/**/*.py"), *ROOT.glob("clients/python/**/*.py")]
    found = {path.relative_to(ROOT).as_posix(): set(specific_names(path.read_bytes())) for path in sources}
    assert {path: names for path, names in found.items() if names and not path.startswith(PLACES)} == {}
    assert "pthread_sigmask" in found["controller_service/service/system/linux.py"]


@pytest.mark.parametrize(
    "line",
    ["import fcntl", "from os import fork", "signal.SIGHUP", "select.poll()", "run(pass_fds=[3])", "open('/proc/1')"],
)
def test_each_way_to_name_one_is_seen(line):
    assert list(specific_names(line))
