"""A progress bar that appears only once a run has proved to be long."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

from rich import get_console, progress

from pymc_binreg.core.workers import Display

_DELAY = 1.5
_INTERVAL = 0.1


class _DelayedBar:
    def __init__(self) -> None:
        self.due = time.monotonic() + _DELAY
        self.bar: progress.Progress | None = None
        self.stage: tuple[str, float | None] | None = None
        self.lock = threading.Lock()

    def __call__(self, stage: str, done: float, total: float | None) -> None:
        if time.monotonic() < self.due or not self.lock.acquire(blocking=False):
            return
        try:
            self.due = time.monotonic() + _INTERVAL
            if self.bar is None:
                columns = progress.Progress.get_default_columns()[:3]
                self.bar = progress.Progress(
                    *columns, progress.TimeElapsedColumn(), transient=True, auto_refresh=False
                )
                self.bar.start()
            if self.stage != (stage, total):
                for task in self.bar.task_ids:
                    self.bar.remove_task(task)
                self.bar.add_task(stage, total=total)
                self.stage = (stage, total)
            self.bar.update(self.bar.task_ids[0], completed=done, refresh=True)
        finally:
            self.lock.release()


@contextmanager
def progress_display(wanted: bool) -> Iterator[Display | None]:
    """Yield the function that workers report to. Rich draws it in terminals and in Jupyter."""
    console = get_console()  # a log file or a pipe gets no bar
    display = _DelayedBar() if wanted and (console.is_terminal or console.is_jupyter) else None
    try:
        yield display
    finally:
        if display is not None and display.bar is not None:
            display.bar.stop()
