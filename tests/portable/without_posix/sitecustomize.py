"""With this folder on PYTHONPATH, Python on Linux has only what it has on Windows, and keeps Windows' rules for files.

`sys.platform` stays as it is, and there is no `msvcrt` either. The standard library and other packages have code of
their own for Windows, which cannot run here, so they may still reach the names that are hidden from this project.
"""

import errno
import importlib
import os
import re
import runpy
import select
import stat
import subprocess
import sys
import time
import types
import warnings
from contextlib import suppress
from fcntl import F_GETFL, fcntl

import zmq

POSIX = runpy.run_path(os.path.join(os.path.dirname(os.path.dirname(__file__)), "posix_names.py"))
TICK_NS = 15_625_000


def is_ours(depth):
    """Whether the caller's caller, or one further up, is this project's code."""
    module = sys._getframe(depth + 1).f_globals.get("__spec__")
    return module is not None and module.name.startswith("controller_")


def without(whole, lacking):
    def reach(name):
        if is_ours(1):
            raise AttributeError(f"Windows has no {whole.__name__}.{name}")
        return getattr(whole, name)

    lesser = types.ModuleType(whole.__name__)
    vars(lesser).update({name: value for name, value in vars(whole).items() if not re.fullmatch(lacking, name)})
    lesser.__getattr__ = reach
    return lesser


def refuse(number, path=None):
    raise OSError(number, os.strerror(number), path)


def is_open(path):
    """In this process. A map holds a descriptor, so it counts too."""
    for descriptor in os.listdir("/proc/self/fd"):
        with suppress(OSError):
            if os.readlink(f"/proc/self/fd/{descriptor}") == os.path.abspath(path):
                return True
    return False


def keep_rules(event, arguments):
    if event in ("os.remove", "os.rename", "os.truncate"):
        for path in arguments[: 2 if event == "os.rename" else 1]:
            if not isinstance(path, int) and is_open(path):
                refuse(errno.EACCES, path)
    elif event == "ctypes.dlopen" and arguments[0] is None and is_ours(2):
        raise TypeError("there is no C library without a name")


def open_as_text(path, flags, *others, **options):
    """Windows opens no folder, and cuts a Ctrl-Z off the end of a file that is to be both read and written."""
    if is_ours(1) and os.path.isdir(path):
        refuse(errno.EACCES, path)
    descriptor = os.open(path, flags, *others, **options)
    size = is_ours(1) and flags & os.O_RDWR and os.fstat(descriptor).st_size
    if size and os.pread(descriptor, 1, size - 1) == b"\x1a":
        os.ftruncate(descriptor, size - 1)
    return descriptor


def flush_for_writer(descriptor):
    if fcntl(descriptor, F_GETFL) & os.O_ACCMODE == os.O_RDONLY:
        refuse(errno.EBADF)
    os.fsync(descriptor)


def select_sockets(*arguments):
    waited = [each if isinstance(each, int) else each.fileno() for kind in arguments[:3] for each in kind]
    if not waited or any(stat.S_ISFIFO(os.fstat(descriptor).st_mode) for descriptor in waited):
        refuse(errno.ENOTSOCK)
    return select.select(*arguments)


def start_plainly(process, *arguments, start=subprocess.Popen.__init__, **options):
    if used := {"pass_fds", "preexec_fn", "process_group"} & options.keys():
        raise ValueError(f"{used} needs POSIX")
    start(process, *arguments, **options)


def take_posix_away():
    for name, lacking in POSIX["NAMES"].items():
        sys.modules[name] = without(importlib.import_module(name), lacking)
    sys.modules.update(dict.fromkeys(POSIX["MODULES"]))
    sys.modules["os"].open, sys.modules["os"].fsync = open_as_text, flush_for_writer
    sys.modules["select"].select = select_sockets
    sys.modules["time"].thread_time_ns = lambda: time.thread_time_ns() // TICK_NS * TICK_NS
    subprocess.Popen.__init__ = start_plainly
    zmq.has = lambda feature, has=zmq.has: feature != "ipc" and has(feature)
    sys.addaudithook(keep_rules)
    for stream in (sys.stdout, sys.stderr):
        stream.reconfigure(encoding=os.environ.get("PYTHONIOENCODING", "cp1252"), errors=stream.errors, newline="\r\n")
    warnings.simplefilter("ignore", EncodingWarning)
    warnings.filterwarnings("error", category=EncodingWarning, module="controller_")


take_posix_away()
