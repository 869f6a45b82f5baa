"""Draws of a fit's rows together: what they share is drawn once for all of them."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from pymc_polyaeppli._core.arrays import Ints
from pymc_polyaeppli._core.limits import check_grid
from pymc_polyaeppli.data._counts import read_frequencies
from pymc_polyaeppli.model._covariates import Covariates
from pymc_polyaeppli.prediction._conditional import Conditional

CHUNK = 2**18  # Counts, or effects, that are drawn at one time.
COPY = "__copy__"  # The column that numbers the copies of a row.


def written_out(frame: pd.DataFrame, counted_by: dict[str, str]) -> pd.DataFrame:
    """Repeat each row as often as the fit's column of frequencies says, if the frame has that."""
    if (name := counted_by.get("frequencies")) is None or name not in frame.columns:
        return frame
    times = read_frequencies(frame[name], len(frame), f"column {name!r}")
    if not times.any():
        raise ValueError(f"Column {name!r} gives every row the frequency 0, so there is no total.")
    check_grid(float(times.sum()), "These rows, written out,", "Take fewer rows at a time.")
    rows = np.repeat(np.arange(len(frame)), times)
    copies = np.arange(len(rows)) - (times.cumsum() - times)[rows]
    return frame.iloc[rows].assign(**{name: 1, COPY: copies})


@dataclass(frozen=True)
class RowsTogether:
    conditional: Conditional
    x: Covariates | None
    units: Ints
    """Each row's unit in a panel, numbered from 0. Without one, each row is a unit."""

    @classmethod
    def of(cls, conditional: Conditional, x: Covariates | None, frame: pd.DataFrame) -> Self:
        """A panel's rows that come with no ids are of different units."""
        panel = conditional.spec.panel
        if panel is None or panel not in frame.columns:
            return cls(conditional, x, np.arange(len(frame)))
        codes = pd.factorize(frame[panel])[0]
        codes[codes < 0] = codes.max() + 1 + np.arange((codes < 0).sum())
        if COPY in frame.columns:  # A frequency counts whole units.
            codes = pd.factorize(codes + len(frame) * frame[COPY].to_numpy())[0]
        return cls(conditional, x, codes)

    @property
    def are_independent(self) -> bool:
        are_apart = self.units.max() + 1 == len(self.units)
        return bool(are_apart) and not self.conditional.ties(self.x)

    @property
    def n_costly(self) -> int:
        return len(self.units) if self.conditional.spec.levelled_terms else 0

    def _chunk_sizes(self, n: int) -> Iterator[int]:
        n_values = sum(np.size(x) for x in self.conditional.variables.values())
        step = max(CHUNK // max(len(self.units) * self.conditional.spec.k, n_values), 1)
        return (min(step, n - start) for start in range(0, n, step))

    def draws(self, n: int, rng: np.random.Generator) -> Iterator[Ints]:
        for size in self._chunk_sizes(n):
            yield self.conditional.joint_counts(self.x, self.units, size, rng)

    def forecasts(self, n: int, rng: np.random.Generator) -> Iterator[Ints]:
        return self.draws(n, rng)
