"""The rows that a likelihood sums over."""

import hashlib
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from pymc_polyaeppli._core.arrays import Floats, Ints
from pymc_polyaeppli._core.cells import merge_cells
from pymc_polyaeppli._core.limits import MISSING
from pymc_polyaeppli._core.mixing.mixture import Units
from pymc_polyaeppli.data._rows import number_rows
from pymc_polyaeppli.model._covariates import Covariates
from pymc_polyaeppli.model._design import Design
from pymc_polyaeppli.model._specification import Specification

BY_ROW = "counts", "frequencies", "weights", "unit_labels", "clusters"


@dataclass(frozen=True)
class Sample:
    """Informative rows: the distinct ones or, in a panel, all of them in order of their units.

    A row of a panel has its unit's frequency, weight and cluster.
    """

    counts: Ints
    frequencies: Ints
    covariates: Covariates | None = None
    weights: Floats | None = None
    unit_labels: Ints | None = None
    clusters: Ints | None = None
    holds_effects: bool = False
    """Whether the exposure includes random effects, which are held at their estimates."""

    @classmethod
    def of(cls, design: Design, clusters: Ints | None = None) -> Self:
        rows, x = design.rows, design.covariates
        labels = None if design.units is None else design.units.codes.astype(np.int64)
        whole = cls(rows.counts, rows.frequencies, x, design.weights, labels, clusters)
        if whole.is_table:
            return cls(*rows.merged())
        kept = np.flatnonzero(design.informative)
        if labels is not None:
            return whole.take(kept[np.argsort(labels[kept], kind="stable")])
        keys = [*([] if x is None else x.keys), *rows.counts.T, design.weights, clusters]
        first, kind = number_rows(key[kept] for key in keys if key is not None)
        if len(first) == len(rows.counts):
            return whole
        frequencies = np.zeros(len(first), dtype=np.int64)
        np.add.at(frequencies, kind, rows.frequencies[kept])
        return replace(whole.take(kept[first]), frequencies=frequencies)

    @property
    def is_table(self) -> bool:
        """Whether rows with equal counts are alike in every way."""
        others = self.covariates, self.weights, self.unit_labels, self.clusters
        return all(x is None for x in others)

    def take(self, rows: Any) -> Self:
        x = None if self.covariates is None else self.covariates.take(rows)
        by_row = {name: y[rows] for name in BY_ROW if (y := getattr(self, name)) is not None}
        return replace(self, covariates=x, **by_row)

    def shifted(self, shifts: Floats) -> Self:
        """Return the rows with known amounts added to their log rates."""
        x = self.covariates
        assert x is not None
        return replace(self, covariates=replace(x, log_exposure=x.log_exposure + shifts))

    @cached_property
    def units(self) -> Units:
        """The independent observations: each row, or in a panel each unit."""
        if self.unit_labels is None:
            return Units.of_one_row(len(self.counts))
        changes = np.flatnonzero(np.diff(self.unit_labels)) + 1
        return Units(np.concatenate([[0], changes, [len(self.counts)]]))

    def by_unit(self, values: np.ndarray) -> np.ndarray:
        return values if self.unit_labels is None else values[self.units.edges[:-1]]

    @cached_property
    def row_weights(self) -> Floats:
        """How much each row counts: its frequency times its weight."""
        return self.frequencies.astype(float) * (1 if self.weights is None else self.weights)

    @cached_property
    def unit_clusters(self) -> Ints | None:
        """Each unit's cluster, numbered from 0."""
        return None if self.clusters is None else pd.factorize(self.by_unit(self.clusters))[0]

    @property
    def df(self) -> float:
        """The degrees of freedom of a covariance that is estimated from the clusters."""
        return np.inf if self.unit_clusters is None else float(self.unit_clusters.max())

    def resampled(self, rng: np.random.Generator) -> Self:
        """Draw as many observations, or clusters, with replacement."""
        seen, clusters = self.by_unit(self.frequencies), self.unit_clusters
        if clusters is None:
            times = rng.multinomial(int(seen.sum()), seen / seen.sum())
        else:
            n = clusters.max() + 1
            times = seen * np.bincount(rng.integers(n, size=n), minlength=n)[clusters]
        times = np.repeat(times, self.units.sizes)
        return replace(self, frequencies=times, clusters=None).take(np.flatnonzero(times))

    def with_counts(self, counts: Ints, frequencies: Ints, rows: Ints, units: Ints | None) -> Self:
        """Return other counts, each seen with the covariates and the weight of one of `rows`."""
        if self.is_table:
            return type(self)(*merge_cells(counts, frequencies)[:2])
        changes: dict[str, Any] = {
            "counts": counts,
            "frequencies": frequencies,
            "unit_labels": units,
        }
        return replace(self.take(rows), clusters=None, **changes)

    def fingerprint(self, spec: Specification) -> dict[str, list[float]]:
        """Return sums that change with the exposure, the units or a term's values, but not with
        the order of the rows. No row can be told from them."""
        order, shares = np.argsort(spec.margins), self.row_weights / self.row_weights.sum()
        counts, x = self.counts[:, order], self.covariates
        marks = 2 + np.sin(np.maximum(counts, -1) @ np.sqrt(np.arange(2, spec.k + 2)))
        found = {"exposure": np.zeros(2 * spec.k)}
        if self.unit_labels is not None:
            by_unit = np.add.reduceat(marks, self.units.edges[:-1])
            found["panel"] = np.array([self.by_unit(shares) @ by_unit**2])
        if x is not None and x.log_exposure.any():
            logs = np.broadcast_to(x.log_exposure, (len(x), spec.k + 1))[:, order]
            weights = shares[:, None] * (counts != MISSING)
            logs = logs - np.average(logs, 0, weights)  # The intercept takes up a change of unit.
            found["exposure"] = np.hstack([marks @ (weights * logs**power) for power in (1, 2)])
        for term in spec.fixed_terms:
            sums = ((shares * marks) @ x.matrices[term.name])[:, None]  # type: ignore[union-attr]
            found |= {f"term {label}": sums[j] for j, label in enumerate(term.labels)}
        return {name: sums.tolist() for name, sums in found.items()}

    def digest(self, margins: tuple[str, ...], upper: Any) -> str:
        """Return a name for the recorded counts, whatever the order of their rows and margins."""
        order = np.argsort(margins)
        cells, frequencies, cell = merge_cells(self.counts[:, order], self.frequencies)
        weights = np.bincount(cell, self.row_weights).astype(np.float32)
        parts = (cells.astype("<i8"), frequencies.astype("<i8"), weights.astype("<f4"))
        limits = str([upper[i] for i in order] if any(upper) else "").encode()
        return hashlib.sha256(b"".join(x.tobytes() for x in parts) + limits).hexdigest()
