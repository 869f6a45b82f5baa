"""Derivatives by complex steps (Squire and Trapp, 1998).

For an analytic f, the imaginary part of f(x + ih) / h is its derivative. No two values are
subtracted, so h can be so small that the result is exact.
"""

from typing import Any

import numpy as np

from pymc_polyaeppli._core.arrays import Floats

COMPLEX_STEP = 1e-30


def complex_steps(x: Floats, positions: Any = None) -> Any:
    """Return a row for each of some positions, or for all: x with a complex step in that entry."""
    positions = np.arange(len(x)) if positions is None else positions
    moved = np.tile(x.astype(complex), (len(positions), 1))
    moved[np.arange(len(positions)), positions] += 1j * COMPLEX_STEP
    return moved
