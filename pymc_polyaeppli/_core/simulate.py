"""Replicated data sets, as cells with frequencies."""

import math

import numpy as np

from pymc_polyaeppli._core.cells import merge_cells
from pymc_polyaeppli._core.family import Family
from pymc_polyaeppli._core.limits import MISSING
from pymc_polyaeppli._core.parameters import Parameters
from pymc_polyaeppli._core.series import Ints

CHUNK = 2**17  # Rows drawn at one time.


def _fill_boxes(
    family: Family, parameters: Parameters, n: int, rng: np.random.Generator
) -> tuple[Ints, Ints] | None:
    """Share n rows among the cells of a box, and those left over among ever larger ones.

    The cost follows the cells, not n. Return None if drawing the rows would be quicker.
    """
    sd = np.sqrt(family.cov(parameters).diagonal())
    sides = np.ceil(family.mean(parameters) + 6 * sd + 8).astype(np.int64)
    if 4 * math.prod(sides.tolist()) * sides.sum() > 20 * n:
        return None
    inner, outside, parts = np.zeros_like(sides), 1.0, []
    while n:
        cells = np.indices(sides).reshape(len(sides), -1).T
        cells = cells[(cells >= inner).any(axis=1)]
        chance = np.exp(family.logpmf(cells, parameters))
        left = max(outside - chance.sum(), 0.0)
        *frequencies, n = rng.multinomial(n, np.append(chance, left) / (chance.sum() + left))
        seen = np.flatnonzero(frequencies)
        parts.append((cells[seen], np.array(frequencies)[seen]))
        inner, sides, outside = sides, sides + sides // 2, left
    return np.vstack([cells for cells, _ in parts]), np.hstack([times for _, times in parts])


def simulate_table(
    family: Family, parameters: Parameters, n: int, rng: np.random.Generator
) -> tuple[Ints, Ints]:
    """Return the cells and frequencies of n rows from one distribution."""
    if (filled := _fill_boxes(family, parameters, n, rng)) is not None:
        return filled
    cells, frequencies = np.empty((0, parameters.k), np.int64), np.empty(0, np.int64)
    for start in range(0, n, CHUNK):
        rows = family.sample(parameters, (min(CHUNK, n - start),), rng)
        times = np.append(frequencies, np.ones(len(rows), np.int64))
        cells, frequencies, _ = merge_cells(np.vstack([cells, rows]), times)
    return cells, frequencies


class Replicator:
    """Draws data sets like an observed one: as many rows, with the same margins missing."""

    def __init__(self, family: Family, counts: Ints, frequencies: Ints) -> None:
        self.family, self.missing, self.frequencies = family, counts == MISSING, frequencies
        self.patterns, self.sizes, _ = merge_cells(self.missing.astype(np.int64), frequencies)

    def draw(self, parameters: Parameters, rng: np.random.Generator) -> tuple[Ints, Ints, Ints]:
        """Return counts, frequencies and, if parameters vary by row, the row of each count."""
        if parameters.batch_shape:
            rows = np.repeat(np.arange(len(self.missing)), self.frequencies)
            counts = np.empty((len(rows), parameters.k), np.int64)
            for start in range(0, len(rows), CHUNK):
                part = rows[start : start + CHUNK]
                counts[start : start + CHUNK] = self.family.sample(
                    parameters.take(part), part.shape, rng
                )
            return np.where(self.missing[rows], MISSING, counts), np.ones(len(rows), np.int64), rows
        tables, times = [], []
        for pattern, n in zip(self.patterns, self.sizes, strict=True):
            recorded = np.flatnonzero(pattern == 0).tolist()
            cells, frequencies = simulate_table(
                self.family, parameters.select(recorded), int(n), rng
            )
            tables.append(np.full((len(cells), parameters.k), MISSING))
            tables[-1][:, recorded] = cells
            times.append(frequencies)
        counts = np.vstack(tables)
        return counts, np.hstack(times), np.zeros(len(counts), np.int64)
