"""Sorting counts into a few classes, and rows into a two-way table for each pair of margins."""

from itertools import combinations

import numpy as np

from pymc_polyaeppli._core.arrays import Ints
from pymc_polyaeppli._core.laws.law import Limits
from pymc_polyaeppli._core.limits import MISSING

MOST_CLASSES = 16  # Of observed counts in one margin. More could not be labelled on an axis.
NOT_RECORDED = "missing"


class Classes:
    """One margin's classes: single counts or ranges, the remainder, and perhaps NOT_RECORDED."""

    def __init__(self, column: Ints, limit: int | None = None) -> None:
        recorded = column[column != MISSING]
        least, most = (int(recorded.min()), int(recorded.max())) if len(recorded) else (0, 0)
        most = most if limit is None else min(most, limit - 1)  # The remainder is the open class.
        least = min(least, most)
        starts = list(range(most + 2))
        if most >= MOST_CLASSES:
            # Equal steps in the square root, since a count's spread grows like that.
            starts = [0, least] if least > 0 else [0]
            for left in range(MOST_CLASSES - 1 if least > 0 else MOST_CLASSES, 0, -1):
                root = np.sqrt(starts[-1]) + (np.sqrt(most + 1) - np.sqrt(starts[-1])) / left
                starts.append(max(round(root**2), starts[-1] + 1))
            starts = [start for start in starts if start <= most + 1]
        self.starts = np.array(starts)
        ranges = zip(starts, self.starts[1:] - 1, strict=False)
        self.labels = [str(a) if a == b else f"{a}-{b}" for a, b in ranges] + [f"{most + 1}+"]
        if len(recorded) < len(column):
            self.labels.append(NOT_RECORDED)

    def codes(self, column: Ints) -> Ints:
        found = np.searchsorted(self.starts, column, side="right") - 1
        return np.where(column == MISSING, len(self.starts), found)


class PairTables:
    """The cells of every pair's table, end to end. A single margin has one table of its own."""

    def __init__(self, counts: Ints, names: tuple[str, ...], upper: Limits) -> None:
        self.classes, self.names = list(map(Classes, counts.T, upper)), names
        self.pairs = list(combinations(range(len(names)), min(len(names), 2)))
        self.shapes = [tuple(len(self.classes[i].labels) for i in pair) for pair in self.pairs]
        self.size = sum(int(np.prod(shape)) for shape in self.shapes)

    def count(self, counts: Ints, frequencies: Ints) -> np.ndarray:
        codes = [x.codes(column) for x, column in zip(self.classes, counts.T, strict=True)]
        tables = []
        for pair, shape in zip(self.pairs, self.shapes, strict=True):
            cells = np.ravel_multi_index([codes[i] for i in pair], shape)
            tables.append(np.bincount(cells, frequencies, int(np.prod(shape))))
        return np.hstack(tables)

    def coords(self) -> dict[str, list[str]]:
        """Return each cell's label, and the margins and classes that it stands for."""
        cells = []
        for pair, shape in zip(self.pairs, self.shapes, strict=True):
            for at in np.ndindex(shape):
                parts = [
                    (self.names[i], self.classes[i].labels[j])
                    for i, j in zip(pair, at, strict=True)
                ]
                (a, class_a), (b, class_b) = [*parts, ("", "")][:2]
                cells.append(
                    (", ".join(f"{name}={label}" for name, label in parts), a, class_a, b, class_b)
                )
        keys = ("cell", "margin_a", "class_a", "margin_b", "class_b")
        return {
            key: list(values) for key, values in zip(keys, zip(*cells, strict=True), strict=True)
        }
