"""The `controller-service` command.

A command is a module of this package with a line in `COMMANDS`. Its docstring is its help, and it defines `EXAMPLES`,
`configure(parser)` and `run(args)`. Only the chosen command is imported, and it imports NumPy and the rest inside
`run`, so that help is quick.
"""

import argparse
import difflib
import importlib
import io
import os
import sys
import textwrap
from collections.abc import Sequence

from controller_service import __version__
from controller_service.cli.output import complain
from controller_service.errors import InputError
from controller_service.service.system.processes import is_closed_pipe

COMMANDS = {
    "demo": "control a power grid's frequency through a real server, and plot it",
    "init": "write a commented starter config",
    "check": "show what the service makes of a config",
    "simulate": "run a config under a disturbance, beside its base alone",
    "study": "measure regret over seeds, horizons, noises and learners",
    "serve": "answer plants over ZeroMQ",
    "watch": "show a running server's loops, live",
    "profile": "measure latency, and the rate and budget that this machine can hold",
    "replay": "verify a journal, or try another config on it",
    "export": "write a journal as CSV, npz or .mat",
    "keygen": "make a key pair for a server or a client",
    "identify": "fit a model to a logged run, and write a config",
    "fmu": "control an FMI co-simulation FMU",
    "report": "write one HTML page on a simulation or a journal",
    "generate": "write a saved policy as C, for a microcontroller",
}

EXAMPLES = """
controller-service demo
controller-service init plant.toml
controller-service check plant.toml
controller-service simulate plant.toml --disturbance wind.csv --through-inputs
controller-service serve plant.toml
controller-service simulate --help
"""

_INTERRUPTED, _PIPE_CLOSED = 130, 141  # what a shell reports for SIGINT and SIGPIPE


def main(argv: Sequence[str] | None = None) -> int:
    words = list(sys.argv[1:] if argv is None else argv)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a signal's name may not fit the terminal's encoding
    try:
        status = _dispatch(words)
        sys.stdout.flush()
    except KeyboardInterrupt:
        complain("interrupted")
        return _INTERRUPTED
    except MemoryError:
        complain("out of memory; use fewer steps or a smaller plant")
    except OSError as error:
        if is_closed_pipe(error):
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or Python's last flush fails too
            return _PIPE_CLOSED
        complain(f"{error.filename}: {error.strerror}" if error.filename else str(error))
    except Exception as error:
        if not isinstance(error, InputError) and not _is_refusal(error):
            raise
        complain(str(error))
    else:
        return status
    return 1


def _is_refusal(error: Exception) -> bool:
    from controller_client import ServiceError  # slow to import, and only an error needs it

    return isinstance(error, ServiceError)


def _dispatch(words: list[str]) -> int:
    if words and words[0] in COMMANDS:
        command = importlib.import_module(f"controller_service.cli.{words[0]}")
        parser = _parser(f"controller-service {words[0]}", command.__doc__ or COMMANDS[words[0]], command.EXAMPLES)
        command.configure(parser)
        return int(command.run(parser.parse_args(words[1:])) or 0)
    listing = "\n".join(f"  {name:<10}{summary}" for name, summary in COMMANDS.items())
    about = "Control a known linear plant over ZeroMQ, learning to cancel its disturbances."
    parser = _parser("controller-service", f"{about}\n\ncommands:\n{listing}", EXAMPLES)
    parser.usage = "%(prog)s [--version] COMMAND [options]"
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    if words and not words[0].startswith("-"):
        near = difflib.get_close_matches(words[0], COMMANDS, n=1)
        hint = f"did you mean {near[0]}?" if near else f"choose from {', '.join(COMMANDS)}"
        parser.error(f"there is no command {words[0]!r}; {hint}")
    parser.parse_args(words)
    parser.print_help(sys.stderr)
    return 2


def _parser(name: str, description: str, examples: str) -> argparse.ArgumentParser:
    return argparse.ArgumentParser(
        prog=name,
        description=description.replace("`", ""),
        epilog="examples:\n" + textwrap.indent(examples.strip(), "  "),
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,  # or every new option could break someone's script
    )
