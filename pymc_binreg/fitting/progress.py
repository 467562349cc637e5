"""A progress bar that appears only once a run has proved to be long."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from rich import get_console, progress

from pymc_binreg.compute.workers import Display

_DELAY = 1.5
_INTERVAL = 0.1
_CENTRED = 'style="vertical-align: middle"'
# A bar takes over the standard streams, so two at once would restore each other's stand-ins.
_TERMINAL = threading.Lock()


class _TerminalBar:
    def __init__(self) -> None:
        columns = *progress.Progress.get_default_columns()[:3], progress.TimeElapsedColumn()
        self._bar = progress.Progress(*columns, transient=True, auto_refresh=False)
        self._stage: tuple[str, float | None] | None = None

    def show(self, stage: str, done: float, total: float | None) -> None:
        if self._stage is None and not _TERMINAL.acquire(blocking=False):
            return
        if self._stage != (stage, total):
            self._stage = (stage, total)
            for task in self._bar.task_ids:
                self._bar.remove_task(task)
            self._bar.add_task(stage, total=total)
            self._bar.start()
        self._bar.update(self._bar.task_ids[0], completed=done, refresh=True)

    def close(self) -> None:
        if self._stage is not None:
            try:
                self._bar.stop()
            finally:
                _TERMINAL.release()


class _NotebookBar:
    """Plain HTML, since Rich's own display in Jupyter needs ipywidgets."""

    def __init__(self) -> None:
        self._handle: Any = None
        self._started = time.monotonic()

    def show(self, stage: str, done: float, total: float | None) -> None:
        from IPython.display import display

        seconds = time.monotonic() - self._started
        extent = f' value="{done}" max="{total}"' if total else ""
        content = {
            "text/html": f"<progress{extent} {_CENTRED}></progress> {stage} ({seconds:.0f} s)"
        }
        if self._handle is None:
            self._handle = display(content, raw=True, display_id=True)
        else:
            self._handle.update(content, raw=True)

    def close(self) -> None:
        if self._handle is not None:
            self._handle.update({"text/html": ""}, raw=True)


@contextmanager
def progress_display(wanted: bool) -> Iterator[Display | None]:
    """Yield the function that workers report to. A log file or a pipe gets no bar."""
    console = get_console()
    if not (wanted and (console.is_terminal or console.is_jupyter)):
        yield None
        return
    bar = _NotebookBar() if console.is_jupyter else _TerminalBar()
    due, lock = time.monotonic() + _DELAY, threading.Lock()

    def report(stage: str, done: float, total: float | None) -> None:
        nonlocal due
        if time.monotonic() >= due:
            with lock:
                due = time.monotonic() + _INTERVAL
                bar.show(stage, done, total)

    try:
        yield report
    finally:
        bar.close()
