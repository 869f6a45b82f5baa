"""Pooling across margins: which values are normal from margin to margin, and on what scale.

A fit and a PyMC model both take their hierarchy from here.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pymc_polyaeppli._core.arrays import Floats, Ints
from pymc_polyaeppli._core.errors import Unsupported
from pymc_polyaeppli._core.limits import MISSING
from pymc_polyaeppli._core.matrices import dense
from pymc_polyaeppli._core.parameters import LAM
from pymc_polyaeppli.data.formula._terms import INTERCEPT
from pymc_polyaeppli.model import _compatibility as table
from pymc_polyaeppli.model._covariates import Covariates
from pymc_polyaeppli.model._layout import Layout
from pymc_polyaeppli.model._predictor import Predictor
from pymc_polyaeppli.model._variable import Variable
from pymc_polyaeppli.model.mixing._mixing import principal_loadings
from pymc_polyaeppli.model.terms._standardising import columns_by_term, standardising


class VariancePrior(NamedTuple):
    """A scaled inverse chi-square prior on a variance across margins. It acts as `df` further
    margins would that lie `scale` from the mean, and keeps a sd from collapsing to zero."""

    df: float
    scale: float


OF_RATES = VariancePrior(1.0, 0.3)
OF_DISPERSIONS = VariancePrior(10.0, 0.3)
"""It is firmer, since a few rows cannot tell a small dispersion from none. Such margins would
widen the sd, and then be fitted as Poisson counts."""

SLOPE_SD = 1.0  # Of the change in a linear predictor over one standard deviation of a term.
MOST_POOLED = 4000  # The fit factorises a dense matrix with a row for each parameter.


@dataclass(frozen=True)
class Pool:
    """One variable with a row for each margin. That row is `basis` times its standardised values,
    on the scale of the predictor's link. Each column has a mean, and each term a sd."""

    variable: Variable
    predictor: Predictor
    basis: Floats
    terms: dict[str, Ints]
    """The columns of each term. A constant is one intercept."""
    centre: Floats
    centre_sd: Floats
    """The prior of the columns' means."""

    def variance_prior(self, term: str) -> VariancePrior:
        """A term's columns share its variance."""
        df, scale = OF_RATES if self.predictor.parameter == LAM else OF_DISPERSIONS
        return VariancePrior(df, scale / len(self.terms[term]) ** 0.5)


def pooled_variables(layout: Layout) -> list[Variable]:
    """Return the rates, and any rho and alpha by margin, or their coefficients, unless fixed."""
    return [
        x
        for x in layout.variables.values()
        if x.parameter in layout.spec.family.parameters
        and x.parameter not in layout.spec.mixing.adds
        and "margin" in x.dims
        and not layout.held[x.present].all()
    ]


def check_pool(layout: Layout) -> None:
    spec = layout.spec
    formulas = ({terms.labels for terms in term.formulas.values()} for term in spec.fixed_terms)
    flags = {
        table.ONE_MARGIN: spec.k < 2,
        table.TERMS_BY_MARGIN: any(len(distinct) > 1 for distinct in formulas),
    }
    features = table.present(flags)
    loadings = [x for x in layout.variables.values() if x.stem.startswith("loading")]
    for variable in (*pooled_variables(layout), *loadings):
        if layout.held[variable.present].any():
            features[table.FIXED_IN_POOL] = f"fixed= for some values of {variable.stem}"
    table.require_compatible(features, table.POOL)
    if len(layout.labels) > MOST_POOLED:
        raise Unsupported(
            f"This model has {len(layout.labels):,} parameters; the limit with pool=True is "
            f"{MOST_POOLED:,}. Use fewer terms or factors, or leave out the rarest margins."
        )


def crude_rates(counts: Ints, weights: Floats, x: Covariates | None) -> Floats:
    """Return each margin's events for unit exposure. Half an event more keeps them positive."""
    exposure = 1.0 if x is None else np.exp(x.offset(LAM))
    return (weights @ np.maximum(counts, 0) + 0.5) / (weights @ ((counts != MISSING) * exposure))


def pools(layout: Layout, counts: Ints, weights: Floats, x: Covariates | None) -> Iterator[Pool]:
    root = np.sqrt(weights / weights.sum())
    for variable in pooled_variables(layout):
        predictor = layout.spec.predictors[variable.parameter.name]
        level, level_sd = predictor.parameter.level
        if predictor.parameter == LAM:
            level = float(np.log(crude_rates(counts, weights, x)).mean())
        basis, columns, constant = np.eye(1), {INTERCEPT: np.array([0])}, np.ones(1)
        if x is not None and (fixed := predictor.fixed) is not None:
            terms = next(iter(fixed.formulas.values()))
            matrix = dense(x.matrices[fixed.name]) * root[:, None]
            basis, columns = standardising(terms, matrix), columns_by_term(terms)
            constant = np.linalg.lstsq(matrix @ basis, root)[0]
        sd = np.full(len(basis), SLOPE_SD)
        sd[columns.get(INTERCEPT, [])] = level_sd
        yield Pool(variable, predictor, basis, columns, level * constant, sd)


def log_residuals(counts: Ints, weights: Any, x: Covariates | None) -> Floats:
    """Return log(1 + count), less what the covariates and the exposure explain. Each row is
    multiplied by the root of its share of the weights."""
    root = np.sqrt(weights / weights.sum())
    columns = []
    if x is not None:
        names = (name for name in ("beta", "beta_common") if name in x.matrices)
        columns = [*(dense(x.matrices[name]) for name in names), x.log_exposure]
    terms = np.hstack([np.ones((len(counts), 1)), *columns]) * root[:, None]
    terms /= np.maximum(np.linalg.norm(terms, axis=0), 1e-300)
    residuals = np.zeros(counts.shape)
    for i, kept in enumerate(counts.T != MISSING):
        logs = np.log1p(counts[kept, i]) * root[kept]
        residuals[kept, i] = logs - terms[kept] @ np.linalg.lstsq(terms[kept], logs)[0]
    return residuals


def rough_loadings(counts: Ints, weights: Floats, x: Covariates | None, size: int) -> Floats:
    """Return rough loadings by factor and margin. Each factor's add up to more than zero."""
    residuals = log_residuals(counts, weights, x)
    loadings = np.array(principal_loadings(residuals.T @ residuals)[:size])
    # That is how much of a change in the log rate shows in log(1 + count).
    seen = np.maximum(counts, 0)
    loadings /= np.maximum(weights @ (seen / (1 + seen)) / (weights @ (counts != MISSING)), 0.3)
    return loadings * np.where(loadings.sum(axis=1, keepdims=True) < 0, -1, 1)
