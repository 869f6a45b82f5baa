"""The check that every coefficient of a design is identified."""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from pymc_polyaeppli._core.arrays import Flags, Floats
from pymc_polyaeppli._core.errors import Unsupported
from pymc_polyaeppli._core.limits import MISSING
from pymc_polyaeppli._core.matrices import Matrix, dense, is_sparse, row_blocks
from pymc_polyaeppli.data.formula._terms import Terms
from pymc_polyaeppli.model._covariates import Covariates
from pymc_polyaeppli.model._design import Design
from pymc_polyaeppli.model._predictor import Predictor

COLLINEAR = 1e-10
"""A term is collinear if the ones before it leave less than this share of its length."""

SPARSE_COLLINEAR = 1e-6  # The same for a sparse design, whose cross products lose half the digits.
NEGLIGIBLE = 1e-6  # A smaller part of a combination of columns is rounding error.
CHUNK = 2**16  # Rows of a dense design that are factorised at one time.


MAX_COLUMNS = 20_000  # The cross products of so many terms take 3 GB.
MANY_COLUMNS, FEW_ROWS = 2000, 3  # More columns than this need so many rows for each.


def _require_few_enough(labels: Sequence[str], n_rows: int, where: str) -> None:
    """Refuse an id that is written as a term, before any work that is cubic in its levels."""
    if len(labels) > MAX_COLUMNS or (
        len(labels) > MANY_COLUMNS and n_rows < FEW_ROWS * len(labels)
    ):
        term = Counter(label.partition("[")[0] for label in labels).most_common(1)[0][0]
        name = term.removeprefix("C(").removesuffix(")") if term.startswith("C(") else term
        raise Unsupported(
            f"The terms in {where} make {len(labels):,} columns for {n_rows:,} rows, most of them "
            f"from {term!r}. The limit is {MAX_COLUMNS:,}, and past {MANY_COLUMNS:,} each needs "
            f"{FEW_ROWS} rows. For an id with many levels, write the group term (1 | {name})."
        )


def _first_alias(matrix: Matrix, rows: Flags) -> tuple[int, Floats, Flags] | None:
    """Return the first column that is a combination of those before it, in some rows.

    With it come that combination's weights, and which of them are more than rounding error.
    """
    n_columns = matrix.shape[1]
    if is_sparse(matrix):
        products = dense(matrix[rows].T @ matrix[rows])
        root, failed = lapack.dpotrf(products)
        lengths, tolerance = np.sqrt(products.diagonal()), SPARSE_COLLINEAR
        if failed:
            root[failed - 1, failed - 1] = 0.0
    else:
        root = np.empty((0, n_columns))
        for part in row_blocks(len(rows), CHUNK):
            root = np.linalg.qr(np.vstack([root, matrix[part][rows[part]]]), mode="r")
        lengths, tolerance = np.linalg.norm(root, axis=0), COLLINEAR
        products = root.T @ root
    for j in range(n_columns):
        if j >= len(root) or abs(root[j, j]) <= tolerance * lengths[j]:
            scaled = products[:j, : j + 1] / lengths[:j, None]
            weights = np.linalg.lstsq(scaled[:, :j] / lengths[:j], scaled[:, j])[0]
            return j, weights / lengths[:j], np.abs(weights) > NEGLIGIBLE * lengths[j]
    return None


def require_full_rank(matrix: Matrix, labels: Sequence[str], rows: Flags, where: str) -> None:
    _require_few_enough(labels, int(rows.sum()), where)
    if (found := _first_alias(matrix, rows)) is not None:
        j, _, is_used = found
        others = np.array(labels[:j])[is_used].tolist()
        reason = f"collinear with {others}" if others else "zero throughout"
        raise Unsupported(
            f"The term {labels[j]!r} is {reason} in {where}, so its coefficient is not "
            "identified. Leave a term out, or merge levels."
        )


class Alias(NamedTuple):
    """A coefficient that some rows do not identify."""

    label: str
    predictor: Predictor
    margin: str | None
    terms: Terms
    direction: Floats
    """A change of the coefficients of the `plain_columns` that changes nothing in those rows."""

    def affects(self, x: Covariates) -> Flags:
        """Return the rows that cannot be predicted without this coefficient."""
        matrix = self.predictor.plain_columns(x, self.margin, self.terms)
        return abs(matrix @ self.direction) > NEGLIGIBLE * (abs(matrix) @ abs(self.direction))


def _in_likelihood(design: Design) -> Flags:
    """Return, by row and margin, which counts are in the likelihood."""
    return (design.rows.counts != MISSING) & design.informative[:, None]


def aliases(design: Design) -> Iterator[Alias]:
    """Yield coefficients without which all the others are identified."""
    spec = design.spec
    recorded = _in_likelihood(design)
    for term in spec.own_terms:
        assert design.covariates is not None
        predictor = spec.predictors[term.parameter.name]
        for margin, terms in term.by_margin():
            matrix = predictor.plain_columns(design.covariates, margin, terms)
            cells = (", ".join(filter(None, [margin, label])) for label in terms.labels)
            labels = [f"{term.name}[{cell}]" for cell in cells]
            if common := predictor.common_of(margin):
                labels += [f"{common.name}[{label}]" for label in common.labels]
            rows = recorded[:, spec.margins.index(margin)] if margin else recorded.any(axis=1)
            kept = list(range(len(labels)))
            while (found := _first_alias(matrix[:, kept], rows)) is not None:
                j, weights, is_used = found
                direction = np.zeros(len(labels))
                direction[kept[: j + 1]] = np.append(-weights * is_used, 1.0)
                yield Alias(labels[kept.pop(j)], predictor, margin, terms, direction)


def require_each_margin(recorded: Flags, margins: Sequence[str]) -> None:
    """`recorded` says, by row and margin, which counts are in the likelihood."""
    if not (ever := recorded.any(axis=0)).all():
        name = margins[int(ever.argmin())]
        raise ValueError(f"No row with a weight and an exposure records {name!r}. Leave it out.")


def require_identified(design: Design) -> None:
    """Refuse a design whose rows cannot determine its coefficients."""
    spec, x = design.spec, design.covariates
    recorded = _in_likelihood(design)
    require_each_margin(recorded, spec.margins)
    if x is None:
        return
    checked = set()
    for term in spec.own_terms:
        predictor = spec.predictors[term.parameter.name]
        whole, where = x.matrices[term.name], spec.option_of(term.parameter)
        for margins, terms in term.formulas.items() if id(whole) not in checked else ():
            matrix = term.own_columns(whole, terms)
            theirs = recorded[:, [spec.margins.index(name) for name in margins or spec.margins]]
            require_full_rank(matrix, terms.labels, some := theirs.any(axis=1), where)
            for name, rows in zip(margins, theirs.T, strict=False):
                if (rows != some).any():
                    require_full_rank(matrix, terms.labels, rows, f"the rows that record {name!r}")
            if margins and (common := predictor.common_of(margins[0])):
                both = predictor.plain_columns(x, margins[0], terms)
                require_full_rank(both, terms.labels + common.labels, some, where)
        checked.add(id(whole))
