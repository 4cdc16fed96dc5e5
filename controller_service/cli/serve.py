"""Answer plants over ZeroMQ until Ctrl-C or SIGTERM.

One server holds many named loops. A client that opens a loop without a config gets CONFIG.
"""

import argparse
import re
from pathlib import Path

from controller_service.cli.options import add_config, load_optional_config, positive_count, positive_number
from controller_service.protocol import limits
from controller_service.service.launch import LISTENING, READY
from controller_service.service.monitoring.logs import FORMATS, LEVELS, writing_logs

EXAMPLES = """
controller-service serve
controller-service serve plant.toml --bind ipc:///tmp/rig.sock --state-dir state
controller-service serve plant.toml --shm rig
controller-service serve --bind tcp://0.0.0.0:5555 --key server.key_secret --allow rig.key
controller-service serve plant.toml --udp 5600 --cpus 2,3 --priority 50 --lock-memory
"""

DEFAULT_ENDPOINT = "tcp://127.0.0.1:5555"


def configure(parser: argparse.ArgumentParser) -> None:
    add_config(parser, required=False)

    add = parser.add_argument_group("connections").add_argument
    bind = f"tcp://, or ipc:// except on Windows; repeatable ({DEFAULT_ENDPOINT})"
    add("--bind", action="append", metavar="ENDPOINT", help=bind)
    add("--key", type=Path, metavar="FILE", help="the server's secret key, from `keygen`; turns encryption on")
    add("--allow", type=Path, action="append", default=[], metavar="PATH", help="a client's key, or a folder of them")
    add("--insecure", action="store_true", help="permit binding beyond loopback without keys")
    lane = "a lane for packed doubles: [HOST:]PORT[,loop=NAME][,reply=PORT]; repeatable"
    add("--udp", action="append", default=[], metavar="LANE", help=lane)
    add("--udp-allow", action="append", default=[], metavar="ADDRESS", help="who may send to a lane (loopback)")
    add("--shm", metavar="NAME", help="offer the shared-memory lane shm://NAME to this user's programs (Linux)")

    add = parser.add_argument_group("durability").add_argument
    add("--state-dir", type=Path, metavar="DIR", help="journal every step here, and resume from it")
    add("--state-limit-mb", type=positive_number, default=1024, metavar="MB", help="cap on that folder (%(default)s)")

    add = parser.add_argument_group("real time").add_argument
    cpus = "answer on these CPUs, such as 2,3 or 2-5, and learn on others (Linux)"
    add("--cpus", type=_cpu_list, metavar="LIST", help=cpus)
    add("--priority", type=_priority, metavar="1-99", help="answer at this SCHED_FIFO priority (Linux)")
    add("--lock-memory", action="store_true", help="keep the whole process in RAM (Linux)")
    add("--busy-poll", action="store_true", help="spin rather than sleep between requests; takes a CPU a lane")
    add("--interpreted", action="store_true", help="answer every step from Python, as on systems other than Linux")

    add = parser.add_argument_group("limits").add_argument
    add("--max-loops", type=positive_count, default=limits.LOOPS, metavar="N", help="live loops (%(default)s)")
    memory = "memory of all loops together (%(default)s)"
    add("--max-memory-mb", type=positive_number, default=limits.MEMORY_MB, metavar="MB", help=memory)

    add = parser.add_argument_group("monitoring").add_argument
    silence = "report a plant that has sent no step for this long (%(default)s)"
    add("--watchdog", type=positive_number, default=2, metavar="SECONDS", help=silence)
    add("--metrics", metavar="[HOST:]PORT", help="serve Prometheus metrics over HTTP")
    add("--log-format", choices=FORMATS, default="text", help="of the log on standard error (%(default)s)")
    add("--log-level", choices=LEVELS, default="info", help="the least that is logged (%(default)s)")


def run(args: argparse.Namespace) -> None:
    from controller_service.service.serving import serve

    config = load_optional_config(args)
    args.bind = args.bind or [DEFAULT_ENDPOINT]
    with writing_logs(args.log_format, args.log_level):
        serve(config, args, _announce)


def _announce(addresses: list[str]) -> None:
    from controller_service.service.system.sockets import tell_systemd_ready

    print(*(LISTENING + address for address in addresses), READY, sep="\n", flush=True)
    tell_systemd_ready()


def _cpu_list(text: str) -> frozenset[int]:
    spans = [re.fullmatch(r"([0-9]{1,4})(?:-([0-9]{1,4}))?", part.strip()) for part in text.split(",")]
    ranges = [range(int(span[1]), int(span[2] or span[1]) + 1) if span else range(0) for span in spans]
    if not all(ranges):
        raise argparse.ArgumentTypeError(f"{text!r} is not a list of CPUs, such as 2,3 or 2-5")
    return frozenset().union(*ranges)


def _priority(text: str) -> int:
    if not (text.isdecimal() and 1 <= int(text) <= 99):
        raise argparse.ArgumentTypeError(f"{text!r} is not a priority from 1 to 99")
    return int(text)
