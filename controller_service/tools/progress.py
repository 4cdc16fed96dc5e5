"""Progress of long work: shown on a terminal, silent in a pipe."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

Progress = Callable[[int], None]


@contextmanager
def progress(description: str, total: int | None = None) -> Iterator[Progress]:
    """Yield a function that takes the count done so far. With no `total`, only the time that has passed is shown.

    A counted bar is drawn only inside that function, so no thread disturbs a measurement between calls.
    """
    if not sys.stderr.isatty():
        yield lambda done: None
        return
    from time import monotonic

    from rich import progress as bars
    from rich.console import Console

    label = bars.TextColumn("{task.description}", markup=False)
    counted = (bars.TaskProgressColumn(), bars.TimeRemainingColumn())
    columns = (label, bars.BarColumn(), *(counted if total else (bars.TimeElapsedColumn(),)))
    console = Console(stderr=True)
    with bars.Progress(*columns, console=console, transient=True, auto_refresh=not total, redirect_stdout=False) as bar:
        task, drawn = bar.add_task(description, total=total), monotonic()

        def show(done: int) -> None:
            nonlocal drawn
            if monotonic() - drawn > 0.2:
                bar.update(task, completed=done, refresh=True)
                drawn = monotonic()

        yield show
