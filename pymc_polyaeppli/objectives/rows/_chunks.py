"""A sample's rows in chunks of whole units, as the events whose probabilities are wanted."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pymc_polyaeppli._core.arrays import Flags, Floats, Ints
from pymc_polyaeppli._core.limits import MISSING
from pymc_polyaeppli._core.matrices import WIDE, Matrix
from pymc_polyaeppli._core.mixing.mixture import CHUNK as MOST_PAIRS
from pymc_polyaeppli._core.mixing.mixture import Units
from pymc_polyaeppli.model._sample import Sample
from pymc_polyaeppli.model._specification import Specification

MOST_ROWS = 2**13  # Whose derivatives are held at one time.
MOST_EVENTS = 2**22  # Large counts make chunks of fewer rows, so that threads can share the work.
MOST_MOVED_INPUTS = 2**22  # In all of a chunk's passes together.
MOST_COMPILED_SCORES = 2**21  # Entries in the scores of a compiled chunk's nodes.
FEWEST_COMPILED_NODES = 2**13  # Each chunk makes a whole Hessian, which fewer would not pay for.


def plain_size(n_params: int, values_of_row: int, cost_of_row: float) -> int:
    """Return the rows in a chunk with no mixing law. `values_of_row` counts all its passes."""
    for_the_hessian = MOST_ROWS * (1 + n_params // WIDE)
    for_a_thread = 1 + MOST_EVENTS / (1 + cost_of_row)
    for_memory = 1 + MOST_MOVED_INPUTS / values_of_row
    return int(min(for_the_hessian, for_a_thread, for_memory))


def mixture_sizes(n_params: int, values_of_row: int, nodes_of_row: float) -> tuple[int, int]:
    """Return the rows in a chunk under a mixing law, and in one that is compiled.

    They are powers of 2, so that the chunks stay as they are while the nodes change a little.
    """

    def rows_for(n_pairs: float) -> int:
        return 2 ** int(np.log2(max(n_pairs / nodes_of_row, 1)))

    usual = min(MOST_PAIRS, MOST_MOVED_INPUTS / values_of_row)
    compiled = max(MOST_COMPILED_SCORES / n_params, FEWEST_COMPILED_NODES)
    return rows_for(usual), rows_for(compiled)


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
        self.sample = sample
        self.weights = weights
        self.matrices = matrices
        self.mean_total = np.maximum(sample.counts, 0).sum() / len(sample.counts)

        self.events = sample.counts
        self.condition = None
        for recording in reversed(spec.recordings):
            self.events, condition = recording.events(self.events)
            if condition is not None:
                self.condition = np.broadcast_to(condition, self.events.shape)

        self.is_separate = np.zeros(len(weights), dtype=bool)
        """By unit: whether all its rows are."""
        if is_separate is not None:
            first_rows = sample.units.edges[:-1]
            self.is_separate = np.logical_and.reduceat(is_separate(self.events), first_rows)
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
        units = self.sample.units
        chosen = np.flatnonzero(self.is_separate == is_separate)
        if len(chosen) == len(units):  # Slices copy nothing.
            for part in units.chunks(n_rows):
                yield self._chunk(*part, is_separate)
        elif len(chosen):
            their_rows, theirs = units.take(chosen)
            for numbers, rows, some in theirs.chunks(n_rows):
                yield self._chunk(chosen[numbers], their_rows[rows], some, is_separate)

    def _of_kind(self, n_rows: int, is_separate: bool) -> list[Chunk]:
        if (n_rows, is_separate) not in self._by_size:
            self._by_size[n_rows, is_separate] = list(self._split(n_rows, is_separate))
        return self._by_size[n_rows, is_separate]

    def of_size(self, n_rows: int, n_separate_rows: int | None = None) -> list[Chunk]:
        """Return all chunks. Those of separate rows may have a size of their own."""
        return self._of_kind(n_rows, False) + self._of_kind(n_separate_rows or n_rows, True)
