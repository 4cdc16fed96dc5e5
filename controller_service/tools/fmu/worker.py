"""The process in which an FMU runs, since an FMU may crash.

After the line `READY`, each line of standard input is a JSON request, {"call": "start" or "step", ...}, and gets one
line in reply: {"values": [...]}, {"ended": true} or {"failure": text}. The first two may also have "clock", the time
that the FMU says it has reached.
"""

import json
import os
import signal
import sys

READY = "the FMU's worker is ready"


def main(identity: list[str]) -> None:
    # Ctrl-C is for the parent, which then shuts the FMU down in order.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    # The pipes become private before FMPy and the FMU are loaded, since both may print, and the FMU may read.
    requests, replies = os.fdopen(os.dup(0)), os.fdopen(os.dup(1), "w", buffering=1)
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    print(f"\n{READY}", file=replies)
    from controller_service.tools.fmu.instance import Instance

    instance = None
    for line in requests:
        request = json.loads(line)
        try:
            instance = instance or Instance(*identity)
            reply = getattr(instance, request.pop("call"))(**request)
        except Exception as error:  # FMPy raises plain Exception
            reply = {"failure": str(error)}
            if instance:
                instance.failed(error)
                reply["failure"] += "".join(f" It says: {text}" for text in instance.complaints)
        print(json.dumps(reply), file=replies)
    if instance:
        try:
            instance.stop()
        except Exception as error:
            print(f"warning: {error}", file=sys.stderr)


if __name__ == "__main__":
    main(sys.argv[1:])
