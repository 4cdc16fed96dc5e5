"""Make a CURVE key pair: NAME.key, which is public, and NAME.key_secret.

Make one pair for the server and one for each client. Only the public files travel: the server gets each client's, and
each client gets the server's.
"""

import argparse
import os
from pathlib import Path

from controller_service.cli.output import print_table
from controller_service.errors import InputError

EXAMPLES = """
controller-service keygen server
controller-service keygen clients/rig-1
controller-service serve --bind tcp://0.0.0.0:5555 --key server.key_secret --allow clients
"""


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("name", metavar="NAME", help="the path of the two files, without an extension")


def run(args: argparse.Namespace) -> None:
    from controller_service.service.transports.keys import PUBLIC_SUFFIX, SECRET_SUFFIX, write_key_pair

    stem = args.name.removesuffix(SECRET_SUFFIX).removesuffix(PUBLIC_SUFFIX)
    if not stem or stem.endswith(("/", os.sep)) or Path(stem).is_dir():
        raise InputError(f"NAME must name the files, not a folder; try {Path(stem, 'server')}")
    public, secret = write_key_pair(Path(stem))
    print_table([("public", public, "copy it to the other end"), ("secret", secret, "keep it on this machine")])
