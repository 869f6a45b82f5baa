"""The law of a sum over independent rows, by inverting the product of their generating functions.

The product is evaluated on a circle of radius a little under 1, which damps the mass that would
wrap round from beyond the window. No factor exceeds its value on the real axis, so a frequency
that has become negligible stays so, and most are dropped after the first few rows.
"""

import math
from typing import Any

import numpy as np
from scipy import fft

from pymc_polyaeppli._core.arrays import Floats, Ints
from pymc_polyaeppli._core.limits import check_grid
from pymc_polyaeppli._core.progress import progress
from pymc_polyaeppli.stats._view import View

ACCURACY = 1e-10
"""A bound on the absolute error of a cumulative probability."""

DAMPING = 1e-6  # The radius, to the power of the window's length.
LEAST_LOG = -600.0  # Of a row's generating function on the real axis, which must not underflow.
NEGLIGIBLE = 1e-17
WORK = 2**18  # Complex values of generating functions that are held at one time.


def distinct_entries(view: View) -> tuple[Ints, Ints]:
    """Return one position for each distinct entry of the flattened batch, and how many are so."""
    n = math.prod(view.batch_shape)
    inputs = view.parameters.inputs(view.batch_shape).values()
    given = np.broadcast_to(view.given, (*view.batch_shape, len(view.known)))
    varying = [x.reshape(n, -1) for x in inputs if len(x) == n] + [given.reshape(n, -1)]
    rows = np.ascontiguousarray(np.hstack(varying), dtype=float)
    if not rows.shape[1]:
        return np.zeros(1, dtype=np.int64), np.array([n])
    _, first, times = np.unique(
        rows.view(f"V{8 * rows.shape[1]}"), return_index=True, return_counts=True
    )
    return first, times


def _of_events(logs: Any, sizes: Floats) -> Any:
    """Return the generating function of one event's size, by margin, at points with these logs."""
    whole, rest = np.divmod(sizes, 1)
    return np.exp(logs[..., None] * whole) * (1 + rest * np.expm1(logs[..., None]))


def invert(
    view: View, sizes: Floats, rows: Ints, times: Ints, window: tuple[int, int], largest_mean: float
) -> Floats:
    """Return P(sum = t) for each t in a window, for some rows that each count so many times.

    An event adds its margin's size. The mass below the window must be negligible. `largest_mean` is
    that of any one row.
    """
    least, most = window
    # A row's generating function is at least radius^mean, and a longer window has a larger radius.
    shortest = max(2.5 * (most - least + 8), largest_mean * math.log(DAMPING) / LEAST_LOG)
    check_grid(4.0 * shortest, "The law of this sum", "Use its mean() and std(), or its rvs().")
    length = fft.next_fast_len(int(shortest), real=True)
    log_radius = math.log(DAMPING) / length
    live = np.arange(length // 2 + 1)
    product, log_scale, start, members = np.ones(len(live), dtype=complex), 0.0, 0, 64
    with progress("Portfolio", len(rows)) as advance:
        while start < len(rows):
            part = slice(start, start + max(1, WORK // (len(live) * members)))
            laws = view.flat(rows[part]).summary()
            members = (laws.weights if hasattr(laws, "weights") else laws.chances).shape[-1]
            real = laws.pgf(_of_events(np.array(log_radius), sizes))
            log_scale += float(times[part] @ np.log(real))
            step = max(1, WORK // (len(real) * members))
            for at in (slice(i, i + step) for i in range(0, len(live), step)):
                logs = log_radius - 2j * np.pi * live[at, None] / length
                factors = laws.pgf(_of_events(logs, sizes)) / real
                product[at] *= (factors ** times[part] if times[part].max() > 1 else factors).prod(
                    1
                )
            keep = np.abs(product) > NEGLIGIBLE
            live, product, start = live[keep], product[keep], part.stop
            advance(len(real))
    spectrum = np.zeros(length // 2 + 1, dtype=complex)
    spectrum[live] = product
    totals = np.arange(least, most + 1)
    return fft.irfft(spectrum, length)[totals % length] * np.exp(log_scale - totals * log_radius)
