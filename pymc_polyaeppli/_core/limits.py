"""The sizes past which the library refuses to work, and the codes for inexact counts."""

import numpy as np

MISSING = np.iinfo(np.int64).min
"""Stands for a count that was not recorded, in arrays of integers."""

SOME = MISSING + 1
"""Marks margins of which at least one has an event. The row's other counts are 0 or MISSING."""

AT_LEAST = MISSING + 2
"""AT_LEAST + n stands for a count of n or more, where n is at least 1."""

LAST_CODE = MISSING + 2**32  # No code lies above this.

MAX_COUNT = 1_000_000
"""The largest count in one margin. The series costs time and memory in proportion to it."""

MAX_GRID = 50_000_000
"""The most numbers that a grid of counts may hold: 400 MB."""

MAX_DRAW = 1e15
"""The largest expected count that can be drawn. Floats stop counting in ones at 9e15."""


def check_grid(size: float, what: str, advice: str) -> None:
    """Refuse to build `what` if it would hold more than `MAX_GRID` numbers."""
    if size > MAX_GRID:
        raise ValueError(
            f"{what} would hold {size:,.0f} numbers; the limit is {MAX_GRID:,}. {advice}"
        )
