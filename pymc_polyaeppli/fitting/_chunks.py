"""A sample's rows in chunks of whole units, as the events whose probabilities are wanted."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from pymc_polyaeppli._core.arrays import Floats, Ints
from pymc_polyaeppli._core.limits import MISSING
from pymc_polyaeppli._core.matrices import Matrix
from pymc_polyaeppli._core.mixing.mixture import Units
from pymc_polyaeppli.fitting._sample import Sample
from pymc_polyaeppli.model._specification import Specification


@dataclass(frozen=True)
class Chunk:
    counts: Ints
    """Each row's event, in the codes of `limits`."""
    condition: Ints | None
    """The event by whose probability each row's is divided, if there is one."""
    weights: Floats
    """By unit."""
    units: Units
    numbers: slice
    """Which of the sample's units these are."""
    matrices: list[Matrix]
    log_exposure: Floats | None

    @property
    def of_condition(self) -> "Chunk | None":
        given = self.condition
        return None if given is None else replace(self, counts=given, condition=None)


class Chunks:
    """Cuts a sample into chunks of about so many rows, and keeps them."""

    def __init__(
        self, spec: Specification, sample: Sample, weights: Floats, matrices: list[Matrix]
    ) -> None:
        self.sample, self.weights, self.matrices = sample, weights, matrices
        self.events, self.condition = sample.counts, None
        for recording in reversed(spec.recordings):
            self.events, condition = recording.events(self.events)
            if condition is not None:
                self.condition = np.broadcast_to(condition, self.events.shape)
        self._by_size: dict[int, list[Chunk]] = {}

    def _split(self, n_rows: int) -> Iterator[Chunk]:
        sample, x = self.sample, self.sample.covariates

        def at_risk(codes: Ints, rows: slice) -> Ints:
            if x is None or x.at_risk is None:
                return np.ascontiguousarray(codes[rows])
            return np.where(x.at_risk[rows], codes[rows], MISSING)

        whole = [(slice(None), slice(None), sample.units)]
        parts = whole if len(self.events) <= n_rows else sample.units.chunks(n_rows)
        for numbers, rows, units in parts:
            yield Chunk(
                at_risk(self.events, rows),
                None if self.condition is None else at_risk(self.condition, rows),
                self.weights[numbers],
                units,
                numbers,
                [matrix[rows] for matrix in self.matrices],
                None if x is None else x.log_exposure[rows],
            )

    def of_size(self, n_rows: int) -> list[Chunk]:
        if n_rows not in self._by_size:
            self._by_size[n_rows] = list(self._split(n_rows))
        return self._by_size[n_rows]
