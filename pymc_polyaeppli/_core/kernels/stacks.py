"""Kernels for long stacks of small matrices, where NumPy spends its time between the products."""

import numpy as np

from pymc_polyaeppli._core.arrays import Floats
from pymc_polyaeppli._core.kernels.jit import floats, helper, kernel


@helper
def _add_product(left: Floats, right: Floats, result: Floats) -> None:
    for i in range(left.shape[0]):
        for m in range(left.shape[1]):
            for j in range(right.shape[1]):
                result[i, j] += left[i, m] * right[m, j]


@kernel(floats(3), floats(3), floats(3))
def recursion_kernel(gains: Floats, y: Floats, after: Floats) -> Floats:
    """Solve x[t] = y[t] + gains[t] @ x[t + 1] @ after[t], or without `after` if that is empty."""
    x, product = y.copy(), np.empty(y.shape[1:])
    for t in range(len(y) - 2, -1, -1):
        if len(after):
            product[:] = 0.0
            _add_product(gains[t], x[t + 1], product)
            _add_product(product, after[t], x[t])
        else:
            _add_product(gains[t], x[t + 1], x[t])
    return x


@kernel(floats(3), floats(3))
def product_kernel(left: Floats, right: Floats) -> Floats:
    result = np.zeros((len(left), left.shape[1], right.shape[2]))
    for t in range(len(left)):
        _add_product(left[t], right[t], result[t])
    return result
