"""Signs of long work: a bar in a terminal or a notebook, and a line of the log in a script."""

import contextlib
import logging
import time
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any

PATIENCE = 2.0  # Seconds of work before a bar appears.
PATIENCE_IN_A_SCRIPT = 5.0

_advance: ContextVar[Callable[[float], None] | None] = ContextVar("advance", default=None)
_is_shown: ContextVar[bool] = ContextVar("is_shown", default=True)
_said: set[str] = set()


def say_once(message: str) -> None:
    """Log a message the first time, unless the work round it has ``progressbar=False``."""
    if _is_shown.get() and message not in _said:
        _said.add(message)
        logging.getLogger("pymc_polyaeppli").warning(message)


class _Bar:
    def __init__(self, description: str, total: float | None, stack: contextlib.ExitStack) -> None:
        self.description, self.total, self.stack = description, total, stack
        self.start, self.done = time.monotonic(), 0.0
        self.display: Any = None

    def _open(self) -> None:
        from rich.console import Console
        from rich.progress import Progress

        console = Console(stderr=True)
        hidden = not (console.is_terminal or console.is_jupyter)
        self.display = Progress(console=console, disable=hidden, transient=True)
        self.stack.enter_context(self.display)
        self.task = self.display.add_task(self.description, total=self.total)

    def advance(self, amount: float) -> None:
        self.done += amount
        seconds = time.monotonic() - self.start
        if seconds <= PATIENCE or not _is_shown.get():
            return
        if self.display is None:
            self._open()
        self.display.update(self.task, completed=self.done)
        if self.display.disable and seconds > PATIENCE_IN_A_SCRIPT:
            say_once(f"pymc_polyaeppli is still at work: {self.description.lower()}.")


@contextlib.contextmanager
def progress(
    description: str, total: float | None = None, shown: bool = True
) -> Iterator[Callable[[float], None]]:
    """Yield a function that advances the bar. Work inside another bar's work gets none."""
    if _advance.get() is not None:
        yield lambda _: pulse()
        return
    with contextlib.ExitStack() as stack:
        bar = _Bar(description, total, stack)
        stack.callback(_advance.reset, _advance.set(bar.advance))
        stack.callback(_is_shown.reset, _is_shown.set(shown))
        yield bar.advance


def pulse() -> None:
    """Say that work of unknown length goes on, so that any bar round it can appear."""
    if (advance := _advance.get()) is not None:
        advance(0)
