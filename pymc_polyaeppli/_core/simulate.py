"""Replicated data sets, as cells with frequencies."""

import math
from typing import Any

import numpy as np

from pymc_polyaeppli._core.arrays import Ints
from pymc_polyaeppli._core.cells import merge_cells
from pymc_polyaeppli._core.laws.family import Family
from pymc_polyaeppli._core.laws.law import Law
from pymc_polyaeppli._core.laws.top_coding import capped
from pymc_polyaeppli._core.limits import MISSING
from pymc_polyaeppli._core.matrices import row_blocks
from pymc_polyaeppli._core.mixing.mixture import Mixture, Units
from pymc_polyaeppli._core.parameters import Parameters

CHUNK = 2**17  # Rows drawn at one time.

type Replicate = tuple[Ints, Ints, Ints, Ints | None]
"""Counts; their frequencies; if parameters vary by row, each one's observed row; and its unit."""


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
    law: Law, parameters: Parameters, n: int, rng: np.random.Generator, recorded: Any = slice(None)
) -> tuple[Ints, Ints]:
    """Return the cells and frequencies of n rows from one distribution, in some of its margins."""
    margins = np.arange(parameters.k)[recorded].tolist()
    # Only a family's tails are light enough for boxes.
    if isinstance(law, Family) and (filled := _fill_boxes(law, parameters.select(margins), n, rng)):
        return filled
    cells, frequencies = np.empty((0, len(margins)), np.int64), np.empty(0, np.int64)
    for start in range(0, n, CHUNK):
        rows = law.draws(parameters, (min(CHUNK, n - start),), rng)[:, margins]
        times = np.append(frequencies, np.ones(len(rows), np.int64))
        cells, frequencies, _ = merge_cells(np.vstack([cells, rows]), times)
    return cells, frequencies


class Replicator:
    """Draws data sets like an observed one: as many rows, with the same margins missing.

    With `units`, the law must be a mixing law, top-coded or not, and each unit has one draw of it.
    """

    def __init__(
        self, law: Law, counts: Ints, frequencies: Ints, units: Units | None = None
    ) -> None:
        self.law, self.missing, self.frequencies = law, counts == MISSING, frequencies
        self.patterns, self.sizes, _ = merge_cells(self.missing.astype(np.int64), frequencies)
        self.units = units

    def _draw_units(
        self, units: Units, parameters: Parameters, rng: np.random.Generator
    ) -> Replicate:
        mixing = next(layer for layer in self.law.layers if isinstance(layer, Mixture))
        firsts = units.edges[:-1]
        chosen = np.repeat(np.arange(len(units)), self.frequencies[firsts])
        rows, owner = units.rows_of(chosen)
        parameters = parameters.broadcast_to(self.frequencies.shape)
        multipliers = mixing.draw_multipliers(parameters.take(firsts[chosen]), rng)
        counts = mixing.sample_given(parameters.take(rows), multipliers[owner], rng)
        counts = capped(counts, self.law.limits(parameters.k))
        return (
            np.where(self.missing[rows], MISSING, counts),
            np.ones(len(rows), np.int64),
            rows,
            owner,
        )

    def draw(self, parameters: Parameters, rng: np.random.Generator) -> Replicate:
        if self.units is not None:
            return self._draw_units(self.units, parameters, rng)
        if parameters.batch_shape:
            rows = np.repeat(np.arange(len(self.missing)), self.frequencies)
            counts = np.empty((len(rows), parameters.k), np.int64)
            for part in row_blocks(len(rows), CHUNK):
                counts[part] = self.law.sample(parameters.take(rows[part]), rng)
            counts[self.missing[rows]] = MISSING
            return counts, np.ones(len(rows), np.int64), rows, None
        tables, times = [], []
        for pattern, n in zip(self.patterns, self.sizes, strict=True):
            recorded = np.flatnonzero(pattern == 0).tolist()
            cells, frequencies = simulate_table(self.law, parameters, int(n), rng, recorded)
            tables.append(np.full((len(cells), parameters.k), MISSING))
            tables[-1][:, recorded] = cells
            times.append(frequencies)
        counts = np.vstack(tables)
        return counts, np.hstack(times), np.zeros(len(counts), np.int64), None
