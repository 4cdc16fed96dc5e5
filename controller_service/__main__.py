"""`python -m controller_service` is the `controller-service` command."""

import sys

from controller_service.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
