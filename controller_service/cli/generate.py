"""Write a saved policy as C99, with its base and its limits. The code allocates nothing and calls no library.

The folder gets controller.h, controller.c, a self-test in controller_test.c, and the linear law in controller.mat.
The supervisor is not exported.
"""

import argparse
from pathlib import Path

from controller_service.cli import options
from controller_service.cli.output import print_table

EXAMPLES = """
controller-service generate plant.toml --policy policy.json --output firmware
controller-service generate plant.toml --policy policy.json --output firmware --precision float
"""


def configure(parser: argparse.ArgumentParser) -> None:
    options.add_config(parser)
    policy = "what save_policy() returned, as JSON; or the bytes of save_state(), if the loop identified its plant"
    parser.add_argument("--policy", type=Path, required=True, metavar="FILE", help=policy)
    folder = "the folder to write to, which is made if need be"
    parser.add_argument("-o", "--output", type=Path, required=True, metavar="DIR", help=folder)
    precision = "the C type of every number, y and u included (default: %(default)s)"
    parser.add_argument("--precision", choices=("double", "float"), default="double", help=precision)
    parser.add_argument("--force", action="store_true", help="replace files that generate did not write")


def run(args: argparse.Namespace) -> None:
    from controller_service.tools.codegen.folder import write_folder
    from controller_service.tools.codegen.frozen import frozen_controller
    from controller_service.tools.codegen.products import PURPOSES, products

    controller = frozen_controller(options.load_config(args), args.policy)
    contents = products(controller, args.precision, {"config": args.config.name, "policy": args.policy.name})
    write_folder(args.output, contents, force=args.force)
    print_table((args.output / name, PURPOSES[name]) for name in contents)
