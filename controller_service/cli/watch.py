"""Show what a running server's loops are doing, live.

Latency is the time inside the server, over recent steps. Cost is the recent mean, beside what
the base alone would have cost. In a pipe, or with --once, the table is printed once. Ctrl-C ends it.
"""

import argparse
import sys
from contextlib import suppress

from controller_service.cli import options
from controller_service.cli.output import print_json
from controller_service.errors import InputError

EXAMPLES = """
controller-service watch
controller-service watch tcp://127.0.0.1:5556 --loop rig-1 --interval 0.1
controller-service watch --json
"""

SHORTEST_INTERVAL_S, LONGEST_INTERVAL_S = 0.05, 3600
FIRST_TIMEOUT_S, ANSWER_TIMEOUT_S = 5.0, 2.0  # missing the first answer ends the command; a later miss is only shown


def configure(parser: argparse.ArgumentParser) -> None:
    default = "tcp://127.0.0.1:5555"
    parser.add_argument("endpoint", nargs="?", default=default, metavar="ENDPOINT", help=f"default: {default}")
    parser.add_argument("--loop", action="append", default=[], metavar="NAME", help="show only this loop; repeatable")
    interval = "time between updates (default: 0.5)"
    parser.add_argument("--interval", type=options.positive_number, default=0.5, metavar="SECONDS", help=interval)
    parser.add_argument("--once", action="store_true", help="print the table once, and exit")
    options.add_json(parser)
    options.add_client_keys(parser)


def run(args: argparse.Namespace) -> None:
    from rich.console import Console

    from controller_client import Connection
    from controller_service.service.monitoring.survey import Margins, survey
    from controller_service.tools import watch

    if not SHORTEST_INTERVAL_S <= args.interval <= LONGEST_INTERVAL_S:
        raise InputError(f"--interval is in seconds, from {SHORTEST_INTERVAL_S} to {LONGEST_INTERVAL_S}")
    keys = {"server_key": args.server_key, "client_key": args.client_key}
    with Connection(args.endpoint, timeout=FIRST_TIMEOUT_S, **keys) as connection:
        found = Margins().add_to(survey(connection, args.loop), connection)
    if sys.stdout.isatty() and not (args.once or args.json):
        with suppress(KeyboardInterrupt), Connection(args.endpoint, timeout=ANSWER_TIMEOUT_S, **keys) as connection:
            watch.follow(connection, args.endpoint, args.loop, args.interval, found)
    elif missing := [name for name in args.loop if name not in found.loops]:
        raise InputError(f"--loop: no loop named {missing[0]!r} is open; leave it out to see those that are")
    elif args.json:
        print_json(found._asdict())
    else:
        Console(width=None if sys.stdout.isatty() else watch.PIPE_WIDTH).print(watch.view(args.endpoint, found))
