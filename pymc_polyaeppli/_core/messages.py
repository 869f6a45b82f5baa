"""Warnings that point at the user's line."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

_PACKAGE = str(Path(__file__).parent.parent)

MOST_LISTED = 12  # Labels in one message.

_is_silenced: ContextVar[bool] = ContextVar("is_silenced", default=False)


def warn(message: str) -> None:
    if not _is_silenced.get():
        warnings.warn(message, UserWarning, skip_file_prefixes=(_PACKAGE,))


@contextmanager
def silenced() -> Iterator[None]:
    """Make `warn` say nothing in this thread, so a worker's task must enter it for itself.

    `warnings.catch_warnings` changes the filters of the whole process, and two threads that
    overlap in it restore each other's.
    """
    token = _is_silenced.set(True)
    try:
        yield
    finally:
        _is_silenced.reset(token)


def listed(labels: list[str]) -> str:
    more = f" and {len(labels) - MOST_LISTED} more" if len(labels) > MOST_LISTED else ""
    return ", ".join(labels[:MOST_LISTED]) + more
