"""A sample's rows in chunks of whole units, as the events whose probabilities are wanted."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pymc_polyaeppli._core.arrays import Flags, Floats, Ints
from pymc_polyaeppli._core.limits import MISSING
from pymc_polyaeppli._core.matrices import Matrix
from pymc_polyaeppli._core.mixing.mixture import Units
from pymc_polyaeppli.model._sample import Sample
from pymc_polyaeppli.model._specification import Specification


def separate_rows(events: Ints, has_shared: bool) -> Flags:
    """Return the rows of exact counts that cannot have had a shared cluster."""
    is_exact = ((events >= 0) | (events == MISSING)).all(axis=1)
    return is_exact & ((events == 0).any(axis=1) | (not has_shared))


@dataclass(frozen=True)
class Chunk:
    counts: Ints
    """Each row's event, in the codes of `limits`."""
    condition: Ints | None
    """The event by whose probability each row's is divided, if there is one."""
    weights: Floats
    """By unit."""
    units: Units
    numbers: Any
    """Which of the sample's units these are."""
    matrices: list[Matrix]
    log_exposure: Floats | None
    at_risk: Flags | None
    is_separate: bool
    """Whether these events are of `separate_rows`, and were set apart for a quicker curvature."""

    @property
    def of_condition(self) -> "Chunk | None":
        given = self.condition
        if given is None:
            return None
        return replace(self, counts=given, condition=None, is_separate=False)


class Chunks:
    """Cuts a sample into chunks of about so many rows, and keeps them."""

    def __init__(
        self,
        spec: Specification,
        sample: Sample,
        weights: Floats,
        matrices: list[Matrix],
        is_separate: Callable[[Ints], Flags] | None,
    ) -> None:
        self.sample, self.weights, self.matrices = sample, weights, matrices
        self.events, self.condition = sample.counts, None
        for recording in reversed(spec.recordings):
            self.events, condition = recording.events(self.events)
            if condition is not None:
                self.condition = np.broadcast_to(condition, self.events.shape)
        self.separate = np.zeros(len(weights), dtype=bool)
        if is_separate is not None:
            self.separate = np.logical_and.reduceat(
                is_separate(self.events), sample.units.edges[:-1]
            )
        self._by_size: dict[tuple[int, bool], list[Chunk]] = {}

    def _chunk(self, numbers: Any, rows: Any, units: Units, is_separate: bool) -> Chunk:
        x = self.sample.covariates

        def at_risk(codes: Ints) -> Ints:
            if x is None or x.at_risk is None:
                return np.ascontiguousarray(codes[rows])
            return np.where(x.at_risk[rows], codes[rows], MISSING)

        return Chunk(
            at_risk(self.events),
            None if self.condition is None else at_risk(self.condition),
            self.weights[numbers],
            units,
            numbers,
            [matrix[rows] for matrix in self.matrices],
            None if x is None else x.log_exposure[rows],
            None if x is None or x.at_risk is None else x.at_risk[rows],
            is_separate,
        )

    def _split(self, n_rows: int, is_separate: bool) -> Iterator[Chunk]:
        units, chosen = self.sample.units, np.flatnonzero(self.separate == is_separate)
        if len(chosen) == len(units):  # Slices copy nothing.
            for part in units.chunks(n_rows):
                yield self._chunk(*part, is_separate)
        elif len(chosen):
            their_rows, theirs = units.take(chosen)
            for numbers, rows, some in theirs.chunks(n_rows):
                yield self._chunk(chosen[numbers], their_rows[rows], some, is_separate)

    def of_size(self, n_rows: int, is_separate: bool) -> list[Chunk]:
        if (n_rows, is_separate) not in self._by_size:
            self._by_size[n_rows, is_separate] = list(self._split(n_rows, is_separate))
        return self._by_size[n_rows, is_separate]
