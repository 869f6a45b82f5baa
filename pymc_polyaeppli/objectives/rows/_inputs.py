"""How a fit's vector theta sets the inputs of the row law, each of which is one column.

Theta holds the layout's working values, except that coefficients are those of whitened terms, so
that the covariates' units do not matter. `transform @ theta` undoes that.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag

from pymc_polyaeppli._core.arrays import Arrays, Floats, Ints
from pymc_polyaeppli._core.laws.at_risk import AT_RISK
from pymc_polyaeppli._core.laws.law import Law
from pymc_polyaeppli._core.laws.split import SCALES
from pymc_polyaeppli._core.links import RECIPROCAL
from pymc_polyaeppli._core.matrices import Matrix, dense, filled_share, is_sparse, whitening
from pymc_polyaeppli._core.parameters import RATES, Parameter
from pymc_polyaeppli.data.formula._terms import INTERCEPT, Terms
from pymc_polyaeppli.model._covariates import Covariates
from pymc_polyaeppli.model._layout import Layout
from pymc_polyaeppli.model._predictor import Predictor
from pymc_polyaeppli.model.mixing._regressed_classes import ODDS, row_weights
from pymc_polyaeppli.model.terms._fixed import Fixed

CLASS_TERMS = "class_terms"  # Among the inputs: the whitened terms of the classes' weights.
NOT_IN_THETA = {AT_RISK.name, SCALES.name}  # Inputs beside a share. They are 1 unless given.

NOWHERE = np.empty(0, dtype=np.int64)

LONGEST_COEFFICIENT_STEP = 2.0
"""In the root mean square of the log rates. A longer one could land where all is flat."""


class Column(NamedTuple):
    name: str
    """That of the law's parameter."""
    margin: int | None


class Source(NamedTuple):
    """A design matrix, which several inputs may share."""

    predictor: Predictor
    margin: str | None
    """One of those that take it."""
    terms: Terms
    """Those margins' own. The columns of any common terms come after them."""
    whitening: Matrix


@dataclass(frozen=True)
class Regressed:
    """An input with terms. Its linear predictor is `whitened terms @ theta[part]` and an offset."""

    predictor: Predictor
    margin: str | None
    column: int
    part: Ints
    """Its own coefficients' places, and then those of any that it has in common with others."""
    n_own: int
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
    def own(self) -> Ints:
        return self.part[: self.n_own]

    @property
    def common(self) -> Ints:
        return self.part[self.n_own :]

    def own_columns(self, matrix: Matrix) -> Matrix:
        return matrix[:, : self.n_own] if len(self.common) else matrix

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

    def derivative(self, value: Floats) -> Floats:
        """Return that of the input in its linear predictor."""
        is_reciprocal = self.predictor.parameter.link is RECIPROCAL
        return -value if is_reciprocal else self.predictor.link.slope(value)


def _block_diagonal(blocks: list[Matrix], as_sparse: bool) -> Matrix:
    if not as_sparse:
        return block_diag(*blocks)
    return sparse.block_diag(list(map(sparse.coo_array, blocks)), format="csr")


class Inputs:
    """The columns are the k + 1 rates, and then the law's other parameters in their order.

    A column that is not `regressed` is one entry of theta, or zero if the model lacks it.
    """

    def __init__(self, layout: Layout, law: Law, x: Covariates | None) -> None:
        spec = layout.spec
        self.layout = layout
        self.n_rates = spec.k + 1

        self.columns: list[Column] = []
        self.places: dict[str, Any] = {}
        """Each parameter's column, or the slice of its columns."""
        parameters = list(law.parameters)
        if spec.is_split and isinstance(spec.exposure, dict):
            parameters.append(AT_RISK)  # A share is of the margins at risk.
        positions = [at for parameter in parameters for at in self._add_columns(parameter)]
        self.width = len(self.columns)
        self.position_of_column = np.array(positions)
        """Each constant's place in theta, and -1 for any other column."""
        self.constant_columns = np.flatnonzero(self.position_of_column >= 0)
        self.constant_positions = self.position_of_column[self.constant_columns]
        self.multiplied: slice = self.places.get(SCALES.name, slice(0, self.n_rates))
        """The k + 1 columns that a mixture's nodes multiply."""

        self.regressed: list[Regressed] = []
        self.sources: list[Source] = []
        self.class_parts: list[slice] = []
        """With terms on the classes' weights: the coefficients of each class but the first."""
        self.class_source = -1
        self.step_weights = np.ones(len(layout.labels))
        """The root mean square of each coefficient's whitened term. A sparse one's is under 1."""
        self.transform: Matrix = np.eye(len(layout.labels)) if x is None else self._add_terms(x)
        self.common = max((each.common for each in self.regressed), key=len, default=NOWHERE)
        """Where the coefficients that are common to margins lie in theta."""
        own = (each.own for each in self.regressed)
        self.positions = np.concatenate([self.constant_positions, *own, self.common])
        """Where the constants lie, then each input's own coefficients, and then the common ones."""

    def _add_columns(self, parameter: Parameter) -> list[int]:
        """Add a parameter's columns, and return their `position_of_column`."""
        k = self.layout.spec.k
        variables = self.layout.variables.values()
        variable = next((x for x in variables if x.parameter == parameter), None)
        if variable is not None and "margin" in variable.dims:
            added = [Column(parameter.name, margin) for margin in range(k)]
        else:
            added = [Column(parameter.name, None)] * {AT_RISK: k, SCALES: k + 1}.get(parameter, 1)
        start = len(self.columns)
        self.columns += added
        self.places[parameter.name] = slice(start, len(self.columns)) if parameter.axes else start
        if variable is None or variable.is_coefficient:
            return [-1] * len(added)
        return variable.positions.ravel().tolist()

    def _start_of(self, term: Fixed) -> int:
        return int(self.layout.variables[term.name].present.min())

    def _add_class_terms(self, term: Fixed, matrix: Matrix) -> list[Matrix]:
        """Return each class's whitening. The first of its columns stays the constant 1."""
        by_class = self.layout.variables[term.name].positions[1:]
        basis = dense(whitening(dense(matrix), ~self.layout.held[by_class].any(axis=0)))
        basis = basis * np.sign(basis.diagonal())
        self.class_source = len(self.sources)
        self.class_parts = [slice(at[0], at[-1] + 1) for at in by_class]
        predictor = self.layout.spec.predictors[ODDS.name]
        self.sources.append(Source(predictor, None, term.formulas[()], basis))
        return [basis] * len(by_class)

    def _whitening(self, matrix: Matrix, part: Ints, n_own: int) -> Matrix:
        """It is triangular, so common columns lose what a margin's own explain, and not the
        other way round. All margins take the common coefficients on the scale of the first."""
        found = whitening(matrix, ~self.layout.held[part])
        first = next((each for each in self.regressed if len(each.common)), None)
        if first is None or len(part) == n_own:
            return found
        of_first = dense(self.sources[first.source].whitening)[first.n_own :, first.n_own :]
        rescaling = np.linalg.solve(dense(found)[n_own:, n_own:], of_first)
        return found @ _block_diagonal([np.eye(n_own), rescaling], is_sparse(found))

    def _add_regressed(self, term: Fixed, x: Covariates, known: dict[Any, int]) -> list[Matrix]:
        """Return the whitening of each margin's own terms. `known` numbers the sources so far."""
        predictor = self.layout.spec.predictors[term.parameter.name]
        first_column = self.columns.index(Column(term.parameter.name, 0 if term.margins else None))
        start = self._start_of(term)
        blocks = []
        for column, (margin, terms) in enumerate(term.by_margin(), first_column):
            n_own = len(terms.labels)
            part = np.arange(start, start + n_own)
            start += n_own
            if common := predictor.common_of(margin):
                part = np.append(part, self.layout.positions_of_term(common))
            matrix = predictor.plain_columns(x, margin, terms)
            key = id(x.matrices[term.name]), terms.labels, self.layout.held[part].tobytes()
            if key not in known:
                known[key] = len(self.sources)
                basis = self._whitening(matrix, part, n_own)
                self.sources.append(Source(predictor, margin, terms, basis))
            intercept = terms.labels.index(INTERCEPT) if INTERCEPT in terms.labels else None
            self.regressed.append(
                Regressed(predictor, margin, column, part, n_own, known[key], intercept)
            )
            self.step_weights[part] = np.sqrt(filled_share(matrix))
            blocks.append(self.sources[known[key]].whitening[:n_own, :n_own])
        return blocks

    def _add_terms(self, x: Covariates) -> Matrix:
        """Add all inputs with terms. Return the transform, which is block-diagonal but for the
        columns of any common coefficients."""
        blocks: list[Matrix] = []
        known: dict[Any, int] = {}

        def identity_up_to(position: int) -> Floats:
            return np.eye(position - sum(block.shape[0] for block in blocks))

        for term in sorted(self.layout.spec.own_terms, key=self._start_of):
            blocks.append(identity_up_to(self._start_of(term)))
            if term.parameter == ODDS:
                blocks += self._add_class_terms(term, x.matrices[term.name])
            else:
                blocks += self._add_regressed(term, x, known)
        blocks.append(identity_up_to(len(self.layout.labels)))
        transform = _block_diagonal(blocks, any(map(is_sparse, blocks)))
        if not (tied := [each for each in self.regressed if len(each.common)]):
            return transform
        filled = dense(transform)
        for each in tied:
            filled[np.ix_(each.part, each.part)] = dense(self.sources[each.source].whitening)
        return sparse.csr_array(filled) if is_sparse(transform) else filled

    def whiten(self, x: Covariates | None) -> list[Matrix]:
        """Return each source's whitened terms in some rows."""
        if x is None:
            return []
        return [
            predictor.plain_columns(x, margin, terms) @ basis
            for predictor, margin, terms, basis in self.sources
        ]

    def by_position(self, blocks: list[Matrix]) -> list[Matrix]:
        """Take each regressed input's scores to the order of `positions`, adding up common ones."""
        pairs = list(zip(self.regressed, blocks, strict=True))
        own = [each.own_columns(block) for each, block in pairs]
        common = [block[:, each.n_own :] for each, block in pairs if len(each.common)]
        return [*own, sum(common[1:], common[0])] if common else own

    @property
    def coefficient_blocks(self) -> list[Ints]:
        """The places of the coefficients, in sets that act on different inputs."""
        tied = [each.part for each in self.regressed if len(each.common)]
        blocks = [each.part for each in self.regressed if not len(each.common)]
        blocks += [np.unique(np.concatenate(tied))] if tied else []
        return blocks + [np.arange(part.start, part.stop) for part in self.class_parts]

    def to_theta(self, working: Floats) -> Floats:
        parts: list[tuple[Any, int]] = [(each.part, each.source) for each in self.regressed]
        parts += [(part, self.class_source) for part in self.class_parts]
        theta = working.copy()
        for part, source in parts:
            theta[part] = np.linalg.solve(dense(self.sources[source].whitening), working[part])
        return theta

    def working_cov(self, cov: Floats) -> Floats:
        """Return a covariance of theta as one of the working values."""
        cov = self.transform @ (self.transform @ cov).T
        return (cov + cov.T) / 2

    def constants(self, theta: Floats) -> Floats:
        """Return a row of all columns for each theta, with zero in those that have terms."""
        theta = np.atleast_2d(theta)
        rows = np.zeros((len(theta), self.width), theta.dtype)
        rows[:, self.constant_columns] = theta[:, self.constant_positions]
        for name in NOT_IN_THETA & self.places.keys():
            rows[:, self.places[name]] = 1.0
        return rows

    def named(self, columns: Floats) -> Arrays:
        """Split an array by row and column into the law's inputs."""
        return {name: columns[:, place] for name, place in self.places.items()}

    def at(
        self, theta: Floats, matrices: Sequence[Matrix], log_exposure: Any, at_risk: Any = None
    ) -> Arrays:
        """Return the inputs of some rows, by name."""
        inputs = self.named(self.constants(theta))
        if not self.regressed:
            return inputs
        columns = np.empty((self.width, len(log_exposure)))
        for each in self.regressed:
            linear = matrices[each.source] @ theta[each.part] + each.offset(log_exposure)
            columns[each.column] = each.input_at(linear)
        for name in {each.predictor.parameter.name for each in self.regressed}:
            inputs[name] = columns[self.places[name]].T
        if self.class_parts:
            terms = matrices[self.class_source]
            of_first_class = np.zeros(terms.shape[1])
            coefficients = np.array([of_first_class, *(theta[part] for part in self.class_parts)])
            inputs["weights"] = row_weights(terms, coefficients)
            inputs[CLASS_TERMS] = terms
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
        length = np.linalg.norm((step * self.step_weights)[self.positions])
        return float(length) / LONGEST_COEFFICIENT_STEP

    def free_columns(self, lower: Floats, upper: Floats) -> Ints:
        """Return the columns that theta can move."""
        is_free = lower < upper
        columns = self.constant_columns[is_free[self.constant_positions]].tolist()
        columns += [each.column for each in self.regressed if is_free[each.part].any()]
        if SCALES.name in self.places:
            columns += range(self.multiplied.start, self.multiplied.stop)
        return np.array(sorted(columns), dtype=int)
