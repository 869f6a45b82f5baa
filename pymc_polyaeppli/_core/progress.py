"""A progress bar for long work. It shows only in a terminal or a notebook."""

import contextlib
import time
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any

PATIENCE = 2.0  # Seconds of work before a bar appears.

_advance: ContextVar[Callable[[float], None] | None] = ContextVar("advance", default=None)


@contextlib.contextmanager
def progress(
    description: str, total: float | None = None, shown: bool = True
) -> Iterator[Callable[[float], None]]:
    """Yield a function that advances the bar. Work inside another bar's work gets none."""
    if _advance.get() is not None:
        yield lambda _: pulse()
        return
    start, done, bars = time.monotonic(), 0.0, list[Any]()
    with contextlib.ExitStack() as stack:

        def advance(amount: float) -> None:
            nonlocal done
            done += amount
            if shown and not bars and time.monotonic() - start > PATIENCE:
                from rich.console import Console
                from rich.progress import Progress

                console = Console(stderr=True)
                hidden = not (console.is_terminal or console.is_jupyter)
                bar = stack.enter_context(Progress(console=console, disable=hidden, transient=True))
                bars.append((bar, bar.add_task(description, total=total)))
            for bar, task in bars:
                bar.update(task, completed=done)

        stack.callback(_advance.reset, _advance.set(advance))
        yield advance


def pulse() -> None:
    """Say that work of unknown length goes on, so that any bar round it can appear."""
    if (advance := _advance.get()) is not None:
        advance(0)
