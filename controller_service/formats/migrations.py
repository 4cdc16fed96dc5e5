"""Each function takes a snapshot of one version to the next. `fresh` is that of a new loop with the same design."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Snapshot = dict[str, NDArray[Any]]


def add_supervisor(old: Snapshot, fresh: Snapshot) -> Snapshot:
    """Version 2 has the supervisor, references and lost measurements. All start as in a new loop."""
    new = fresh | old
    new["policy.samples.flags"] = old["policy.samples.after_gap"]
    new["policy.samples.owed"] = old["policy.samples.dropping"]
    new["policy.feed"] = old["policy.believed"]
    new["supervisor.held"], new["supervisor.frozen"] = old["policy.action"], old["training.frozen"]
    for name in ("fallback", "share", "pause", "remaining"):
        new[f"training.guard.clear_{name}"] = old[f"training.guard.{name}"]
    new["supervisor.quiet"] = np.array([31])  # so that the first step makes what was learned the point to roll back to
    return new


MIGRATIONS = {1: add_supervisor}
