"""Write a loop's journal as .csv, .npz or .mat: x, u, w, cost, status, latency and the history of M_t.

With CSV, M_t goes to a second file, NAME.policy.csv. A server may be using the folder meanwhile.
"""

import argparse
from pathlib import Path

from controller_service.cli import options
from controller_service.cli.output import note, print_table
from controller_service.errors import InputError

EXAMPLES = """
controller-service export state run.csv
controller-service export state run.mat --loop rig-1 --first 50000 --last 60000
controller-service export state run.npz --policies 0
"""


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", type=Path, metavar="DIR", help="a --state-dir, or one run's folder in it")
    parser.add_argument("output", type=Path, metavar="FILE", help="the file to write: .csv, .npz or .mat")
    parser.add_argument("--loop", metavar="NAME", help="the loop, if the folder holds several")
    parser.add_argument("--first", type=options.whole_number, metavar="T", help="the first step to write")
    parser.add_argument("--last", type=options.whole_number, metavar="T", help="the last step to write")
    policies = "write M_t at up to N evenly spaced steps; 0 is much quicker (default: %(default)s)"
    parser.add_argument("--policies", type=options.whole_number, default=200, metavar="N", help=policies)


def run(args: argparse.Namespace) -> None:
    from controller_service.files.writing import check_writable
    from controller_service.tools.flight.export import WRITERS, export
    from controller_service.tools.flight.recording import read_recording

    check_writable(args.output, tuple(WRITERS))
    if None not in (args.first, args.last) and args.first > args.last:
        raise InputError(f"--first {args.first} is after --last {args.last}; swap them")
    recording = read_recording(args.folder, args.loop, first=args.first, last=args.last, policies=args.policies)
    for remark in recording.notes:
        note(remark)
    contents = (f"{len(recording.t)} steps, {recording.t[0]} to {recording.t[-1]}", f"{len(recording.policy)} policies")
    print_table(zip(export(recording, args.output), contents, strict=False))
