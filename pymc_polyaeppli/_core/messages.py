"""Warnings that point at the user's line."""

import warnings
from pathlib import Path

_PACKAGE = str(Path(__file__).parent.parent)

MOST_LISTED = 12  # Labels in one message.


def warn(message: str) -> None:
    warnings.warn(message, UserWarning, skip_file_prefixes=(_PACKAGE,))


def listed(labels: list[str]) -> str:
    more = f" and {len(labels) - MOST_LISTED} more" if len(labels) > MOST_LISTED else ""
    return ", ".join(labels[:MOST_LISTED]) + more
