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
from pymc_polyaeppli._core.laws.at_risk import AT_RISK
from pymc_polyaeppli._core.laws.law import Law
from pymc_polyaeppli._core.laws.split import SCALES
from pymc_polyaeppli._core.links import RECIPROCAL
from pymc_polyaeppli._core.matrices import (
    Matrix,
    dense,
    filled_share,
    is_sparse,
    row_products,
    whitening,
)
from pymc_polyaeppli._core.parameters import RATES
from pymc_polyaeppli.data.formula._terms import INTERCEPT, Terms
from pymc_polyaeppli.model._covariates import Covariates
from pymc_polyaeppli.model._layout import Layout
from pymc_polyaeppli.model._predictor import Predictor
from pymc_polyaeppli.model.mixing._regressed_classes import ODDS, row_weights
from pymc_polyaeppli.model.terms._fixed import Fixed

CLASS_TERMS = "class_terms"  # Among the inputs: the whitened terms of the classes' weights.
NOT_IN_THETA = {AT_RISK.name, SCALES.name}  # Inputs beside a share. They are 1 unless given.
LONGEST_STEP = 2.0  # In the root mean square of log rates. A leap could land where all is flat.


@dataclass(frozen=True)
class Regressed:
    """An input with terms. Its linear predictor is `whitened terms @ theta[part]` and an offset."""

    predictor: Predictor
    margin: str | None
    column: int
    part: slice
    source: int
    """Which of the whitened matrices it takes."""
    intercept: int | None
    """The intercept's place in `part`."""

    @property
    def name(self) -> str:
        """How messages name it."""
        stem = self.predictor.name.removesuffix("_margins")
        return stem if self.margin is None else f"{stem}[{self.margin}]"

    @property
    def is_rate(self) -> bool:
        return self.predictor.parameter in RATES

    def offset(self, log_exposure: Floats) -> Any:
        if not self.is_rate:
            return 0.0
        return log_exposure[:, min(self.column, log_exposure.shape[1] - 1)]

    def input_at(self, linear: Floats) -> Floats:
        return self.predictor.parameter.link.apply(self.predictor.inverse_link(linear))

    def linear_at(self, value: Any) -> Floats:
        return self.predictor.link.apply(self.predictor.parameter.link.invert(value))

    def slope(self, value: Floats) -> Floats:
        """Return the input's derivative in its linear predictor."""
        is_reciprocal = self.predictor.parameter.link is RECIPROCAL
        return -value if is_reciprocal else self.predictor.link.slope(value)


def weighting_scores(by_weight: Floats, inputs: Arrays, unit: Ints) -> Floats:
    """Take the derivatives of some nodes' log weights on to any coefficients of the weights."""
    if CLASS_TERMS not in inputs:
        return by_weight
    return row_products(by_weight - inputs["weights"][unit], inputs[CLASS_TERMS][unit])


class Inputs:
    """The columns are the k + 1 rates, and then the law's other parameters in their order.

    A column that is not `regressed` is one entry of theta, or zero if the model lacks it.
    """

    def __init__(self, layout: Layout, law: Law, x: Covariates | None) -> None:
        self.layout, self.n_rates = layout, layout.spec.k + 1
        self.places: dict[str, Any] = {}
        self.regressed: list[Regressed] = []
        self.sources: list[tuple[Fixed, Terms, Matrix]] = []
        self.class_parts: list[slice] = []
        """With terms on the classes' weights: the coefficients of each class but the first."""
        self.step_weights = np.ones(len(layout.labels))
        constants: list[tuple[int, int]] = []
        self.kinds: list[tuple[str, int | None]] = []  # Each column's parameter and margin.
        # A share is of the margins at risk, so its law must know them.
        knows_risk = layout.spec.is_split and isinstance(layout.spec.exposure, dict)
        widths = {AT_RISK: layout.spec.k, SCALES: self.n_rates}
        for parameter in (*law.parameters, *[AT_RISK] * knows_risk):
            variable = next(
                (v for v in layout.variables.values() if v.parameter == parameter), None
            )
            by_margin = variable is not None and "margin" in variable.dims
            start = len(self.kinds)
            self.kinds += [
                (parameter.name, i if by_margin else None)
                for i in range(layout.spec.k if by_margin else widths.get(parameter, 1))
            ]
            self.places[parameter.name] = slice(start, len(self.kinds)) if parameter.axes else start
            if variable is not None and not variable.is_coefficient:
                constants += enumerate(variable.positions.ravel(), start)
        self.multiplied: slice = self.places.get(SCALES.name, slice(0, self.n_rates))
        """The k + 1 columns that a mixture's nodes multiply."""
        self.width = len(self.kinds)
        self.constant_columns, self.constant_positions = np.array(constants, int).reshape(-1, 2).T
        self.position_of_column = np.full(self.width, -1)
        self.position_of_column[self.constant_columns] = self.constant_positions
        self.transform: Matrix = np.eye(len(layout.labels)) if x is None else self._add_terms(x)
        parts = (np.arange(x.part.start, x.part.stop) for x in self.regressed)
        self.positions = np.concatenate([self.constant_positions, *parts])
        """Where the constants lie in theta, and then each input's coefficients."""

    def _start_of(self, term: Fixed) -> int:
        return int(self.layout.variables[term.name].present.min())

    def _add_class_terms(self, term: Fixed, matrix: Matrix) -> list[Floats]:
        """Return each class's whitening. The first of its columns stays the constant 1."""
        places = self.layout.variables[term.name].positions[1:]
        basis = dense(whitening(dense(matrix), ~self.layout.held[places].any(axis=0)))
        self.class_source = len(self.sources)
        self.class_parts = [slice(at[0], at[-1] + 1) for at in places]
        self.sources.append((term, term.formulas[()], basis * np.sign(basis.diagonal())))
        return [self.sources[-1][2]] * len(places)

    def _add_terms(self, x: Covariates) -> Matrix:
        layout, blocks, end = self.layout, [], 0
        sources: dict[Any, int] = {}
        for term in sorted(layout.spec.fixed_terms, key=self._start_of):
            predictor, whole = layout.spec.predictors[term.parameter.name], x.matrices[term.name]
            blocks.append(np.eye((start := self._start_of(term)) - end))
            if term.parameter == ODDS:
                blocks += self._add_class_terms(term, whole)
                end = self.class_parts[-1].stop
                continue
            first_column = self.kinds.index((term.parameter.name, 0 if term.margins else None))
            for column, (margin, terms) in enumerate(term.by_margin(), first_column):
                part = slice(start, start + len(terms.labels))
                matrix = term.own_columns(whole, terms)
                free = ~layout.held[part]
                source = sources.setdefault((id(whole), terms.labels, free.tobytes()), len(sources))
                if source == len(self.sources):
                    self.sources.append((term, terms, whitening(matrix, free)))
                intercept = terms.labels.index(INTERCEPT) if INTERCEPT in terms.labels else None
                self.regressed.append(Regressed(predictor, margin, column, part, source, intercept))
                self.step_weights[part] = np.sqrt(filled_share(matrix))
                blocks.append(self.sources[source][2])
                start = end = part.stop
        blocks.append(np.eye(len(layout.labels) - end))
        if any(map(is_sparse, blocks)):
            return sparse.csr_array(sparse.block_diag(blocks))
        return block_diag(*blocks)

    def whiten(self, x: Covariates | None) -> list[Matrix]:
        if x is None:
            return []
        return [
            term.own_columns(x.matrices[term.name], terms) @ basis
            for term, terms, basis in self.sources
        ]

    def to_theta(self, working: Floats) -> Floats:
        theta, parts = working.copy(), [(x.part, x.source) for x in self.regressed]
        for part, source in (*parts, *((x, self.class_source) for x in self.class_parts)):
            theta[part] = np.linalg.solve(dense(self.sources[source][2]), working[part])
        return theta

    def constants(self, theta: Floats) -> Floats:
        """Return a row of all columns for each theta, with zero in those that have terms."""
        theta = np.atleast_2d(theta)
        rows = np.zeros((len(theta), self.width), theta.dtype)
        rows[:, self.constant_columns] = theta[:, self.constant_positions]
        for name in NOT_IN_THETA & self.places.keys():
            rows[:, self.places[name]] = 1.0
        return rows

    def named(self, columns: Floats) -> Arrays:
        return {name: columns[:, place] for name, place in self.places.items()}

    def at(
        self, theta: Floats, matrices: Sequence[Matrix], log_exposure: Any, at_risk: Any = None
    ) -> Arrays:
        """Return the inputs of some rows, by name."""
        inputs = self.named(self.constants(theta))
        if not self.regressed:
            return inputs
        columns = np.empty((self.width, len(log_exposure)))
        for x in self.regressed:
            linear = matrices[x.source] @ theta[x.part] + x.offset(log_exposure)
            columns[x.column] = x.input_at(linear)
        for name in {x.predictor.parameter.name for x in self.regressed}:
            inputs[name] = columns[self.places[name]].T
        if self.class_parts:
            terms = inputs[CLASS_TERMS] = matrices[self.class_source]
            coefficients = np.array([0 * terms[0], *(theta[part] for part in self.class_parts)])
            inputs["weights"] = row_weights(terms, coefficients)
        if self.layout.spec.shared_vanishes:
            inputs["lam_shared"] = np.zeros(1)
        if at_risk is not None and AT_RISK.name in self.places:
            inputs[AT_RISK.name] = at_risk.astype(float)
        return inputs

    def stack(self, arrays: Arrays, n_rows: int) -> Floats:
        """Return named inputs or scores as one array, by column and row."""
        result = np.empty((self.width, n_rows))
        for name, place in self.places.items():
            if name in NOT_IN_THETA and name not in arrays:  # Its score is not always wanted.
                result[place] = 0.0
                continue
            values = arrays[name]
            if values.ndim == 2 and place.stop - place.start < values.shape[1]:
                values = values @ np.ones(values.shape[1])  # One rho stands for all margins'.
            result[place] = values.T
        return result

    def step_length(self, step: Floats) -> float:
        """Only a regression's steps are limited. A table is nearly quadratic in its rates."""
        if not self.regressed:
            return 0.0
        return float(np.linalg.norm((step * self.step_weights)[self.positions])) / LONGEST_STEP

    def free_columns(self, lower: Floats, upper: Floats) -> Ints:
        """Return the columns that theta can move."""
        free = lower < upper
        moving = [x.column for x in self.regressed if free[x.part].any()]
        if SCALES.name in self.places:
            moving += range(self.multiplied.start, self.multiplied.stop)
        return np.sort(
            np.append(self.constant_columns[free[self.constant_positions]], moving)
        ).astype(int)
