"""The types of the arrays that pass between modules."""

import numpy as np
from numpy.typing import NDArray

type Floats = NDArray[np.float64]
type Ints = NDArray[np.int64]
type Flags = NDArray[np.bool]

type Arrays = dict[str, Floats]
"""Arrays by the name of a parameter."""
