"""How a fit's vector theta sets the inputs of the row law, each of which is one column.

Theta holds the layout's working values, except that coefficients are those of whitened terms, so
that the covariates' units do not matter. `transform @ theta` undoes that.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag

from pymc_polyaeppli._core.arrays import Arrays, Floats, Ints
from pymc_polyaeppli._core.laws.law import Law
from pymc_polyaeppli._core.links import LOG, LOGIT, Link
from pymc_polyaeppli._core.matrices import Matrix, dense, filled_share, is_sparse, whitening
from pymc_polyaeppli.data.formula._terms import INTERCEPT
from pymc_polyaeppli.model._covariates import Covariates
from pymc_polyaeppli.model._layout import Layout


@dataclass(frozen=True)
class Regressed:
    """An input with terms: the inverse link of `whitened terms @ theta[part]` plus an offset."""

    name: str
    """How messages name it."""
    column: int
    part: slice
    link: Link
    source: int
    """Which of the whitened matrices it takes."""
    intercept: int | None
    """The intercept's place in `part`."""


class Inputs:
    """The columns are the k + 1 rates, and then the law's other parameters in their order.

    A column that is not `regressed` is one entry of theta, or zero if the model lacks it.
    """

    def __init__(self, layout: Layout, law: Law, x: Covariates | None) -> None:
        self.layout, self.n_rates = layout, layout.spec.k + 1
        self.places: dict[str, Any] = {}
        self.regressed: list[Regressed] = []
        self.sources: list[tuple[str, Any, Matrix]] = []
        self.step_weights = np.ones(len(layout.labels))
        constants: list[tuple[int, int]] = []
        self.kinds: list[tuple[str, int | None]] = []  # Each column's parameter and margin.
        for parameter in law.parameters:
            variable = next(
                (v for v in layout.variables.values() if v.parameter == parameter), None
            )
            by_margin = variable is not None and "margin" in variable.dims
            start = len(self.kinds)
            self.kinds += [
                (parameter.name, i if by_margin else None)
                for i in range(layout.spec.k if by_margin else 1)
            ]
            self.places[parameter.name] = slice(start, len(self.kinds)) if parameter.axes else start
            if variable is not None and not variable.is_coefficient:
                constants += enumerate(variable.positions.ravel(), start)
        self.width = len(self.kinds)
        self.constant_columns, self.constant_positions = np.array(constants, int).reshape(-1, 2).T
        self.transform: Matrix = np.eye(len(layout.labels)) if x is None else self._add_terms(x)

    def _add_terms(self, x: Covariates) -> Matrix:
        layout, spec = self.layout, self.layout.spec
        beta = layout.variables["beta"].positions
        wanted: list[tuple[Any, ...]] = []
        for i, margin in enumerate(spec.margins):
            terms = spec.terms_of(margin).labels
            columns = None if terms == spec.term_labels else [*map(spec.term_labels.index, terms)]
            wanted.append((f"lam[{margin}]", i, beta[i][beta[i] >= 0], terms, "own", columns))
        for field, column in (("shared", spec.k), ("psi", self.places.get("psi"))):
            if variable := layout.variables.get(f"beta_{field}"):
                terms = tuple(layout.coords[variable.dims[0]])
                source = "own" if getattr(x, field) is x.own else field
                name = variable.parameter.name
                wanted.append((name, column, variable.positions, terms, source, None))
        keys: list[Any] = []
        blocks, end = [], 0
        for name, column, positions, terms, field, columns in wanted:
            part = slice(positions.min(), positions.max() + 1)
            free, matrix = ~layout.held[part], _pick(x, field, columns)
            if (key := (field, columns, free.tolist())) not in keys:
                keys.append(key)
                self.sources.append((field, columns, whitening(matrix, free)))
            link = LOG if column < self.n_rates else LOGIT
            intercept = terms.index(INTERCEPT) if INTERCEPT in terms else None
            self.regressed.append(Regressed(name, column, part, link, keys.index(key), intercept))
            self.step_weights[part] = np.sqrt(filled_share(matrix))
            blocks += [np.eye(part.start - end), self.sources[keys.index(key)][2]]
            end = part.stop
        blocks.append(np.eye(len(layout.labels) - end))
        if any(map(is_sparse, blocks)):
            return sparse.csr_array(sparse.block_diag(blocks))
        return block_diag(*blocks)

    def whiten(self, x: Covariates | None) -> list[Matrix]:
        if x is None:
            return []
        return [_pick(x, field, columns) @ basis for field, columns, basis in self.sources]

    def to_theta(self, working: Floats) -> Floats:
        theta = working.copy()
        for x in self.regressed:
            theta[x.part] = np.linalg.solve(dense(self.sources[x.source][2]), working[x.part])
        return theta

    def offset(self, x: Regressed, log_exposure: Floats) -> Any:
        if x.link is not LOG:
            return 0.0
        return log_exposure[:, min(x.column, log_exposure.shape[1] - 1)]

    def constants(self, theta: Floats) -> Floats:
        """Return one row of all columns, with zero in those that have terms."""
        row = np.zeros((1, self.width))
        row[0, self.constant_columns] = theta[self.constant_positions]
        return row

    def named(self, columns: Floats) -> Arrays:
        return {name: columns[:, place] for name, place in self.places.items()}

    def at(self, theta: Floats, matrices: Sequence[Matrix], log_exposure: Any) -> Arrays:
        """Return the inputs of some rows, by name."""
        inputs = self.named(self.constants(theta))
        if not self.regressed:
            return inputs
        values = np.empty((len(self.regressed), len(log_exposure)))
        for row, x in zip(values, self.regressed, strict=True):
            row[:] = x.link.invert(
                matrices[x.source] @ theta[x.part] + self.offset(x, log_exposure)
            )
            if x.column >= self.n_rates - 1:
                inputs[x.name] = row
        inputs["lam"] = values[: self.n_rates - 1].T
        if self.layout.spec.shared_vanishes:
            inputs["lam_shared"] = np.zeros(1)
        return inputs

    def stack(self, arrays: Arrays, n_rows: int) -> Floats:
        """Return named inputs or scores as one array, by column and row."""
        result = np.empty((self.width, n_rows))
        for name, place in self.places.items():
            values = arrays[name]
            if values.ndim == 2 and place.stop - place.start < values.shape[1]:
                values = values @ np.ones(values.shape[1])  # One rho stands for all margins'.
            result[place] = values.T
        return result

    def free_columns(self, lower: Floats, upper: Floats) -> Ints:
        """Return the columns that theta can move."""
        free = lower < upper
        moving = [x.column for x in self.regressed if free[x.part].any()]
        return np.sort(
            np.append(self.constant_columns[free[self.constant_positions]], moving)
        ).astype(int)


def _pick(x: Covariates, field: str, columns: Any) -> Matrix:
    return getattr(x, field) if columns is None else getattr(x, field)[:, columns]
