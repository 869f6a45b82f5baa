"""The variances of terms with few levels by restricted maximum likelihood (REML), for errors alone.

Maximum likelihood makes those variances too small, since it takes the coefficients as known. The
restricted likelihood integrates them out. It is taken in the working model.

A component is one of a level's effects, such as one margin's intercept, in all levels. A few levels
say too little of correlations, so each component's variance is found as if they were independent.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from pymc_polyaeppli._core.arrays import Floats
from pymc_polyaeppli._core.correlations import square_root
from pymc_polyaeppli.estimation._estimate import Estimate
from pymc_polyaeppli.estimation.errors._covariance import excess_covariance
from pymc_polyaeppli.estimation.errors._working_model import Component, Reduced, WorkingModel
from pymc_polyaeppli.integration._parts import Part, parts_of
from pymc_polyaeppli.report.intervals._few_levels import FewLevels

MOST_LEVELS = 100  # With more, Student's t is as good as normal.
MOST_EFFECTS = 1000  # Over all terms with few levels. Their matrices are dense.
SWEEPS = 3  # Over several terms, each of whose variances is found given the others'.
NO_INFORMATION = 1e-7  # A smaller share of a component's information is rounding error.


def with_few_levels(estimate: Estimate) -> list[Part]:
    """Return the terms whose variances are estimated from few levels, and have no prior."""
    layout = estimate.likelihood.layout
    if not layout.spec.levelled_terms:
        return []
    is_known = layout.held | estimate.has_prior
    chosen: list[Part] = []
    for part in reversed(parts_of(layout)):
        is_few = part.term.has_levels and part.term.n_levels <= MOST_LEVELS
        n_effects = sum(each.term.n_levels * each.width for each in (*chosen, part))
        if is_few and n_effects <= MOST_EFFECTS and not is_known[part.sd].all():
            chosen.append(part)
    return chosen


def _levels_cov(part: Part, of_precision: Floats) -> Floats:
    """Return the correlations between a term's levels."""
    identity = np.eye(part.term.n_levels)
    precision = part.term.precision(of_precision)
    return identity if precision is None else np.linalg.inv(precision.times(identity))


@dataclass(frozen=True)
class _Term:
    """One term's variances, by component and in the units in which it is fitted."""

    part: Part
    span: slice
    """Its places among the effects of all terms with few levels."""
    of_precision: Floats
    variances: Floats
    totals: Floats
    """The same with the noise in a level's own estimate."""
    df: Floats

    def joint(self, of_a_level: Floats) -> Floats:
        """Return the covariance of all its effects."""
        return np.kron(_levels_cov(self.part, self.of_precision), of_a_level).astype(float)


def _evidence(reduced: Reduced, terms: list[_Term], term: _Term) -> list[tuple[Floats, Floats]]:
    """Return the information and score of each of a term's components, with all others out."""
    prior = block_diag(*(each.joint(np.diag(each.variances)) for each in terms))
    places = np.arange(len(prior))[term.span].reshape(-1, term.part.width).T
    alone = zip(places, reduced.each_alone(prior, places), strict=True)
    return [(information[own], score) for own, (information, score) in alone]


def _refitted(
    term: _Term, evidence: list[tuple[Floats, Floats]], least: Floats, estimate: Estimate
) -> _Term:
    """Return a term with its best variances. They are never below those of maximum likelihood."""
    part = term.part
    is_fixed = estimate.likelihood.layout.held
    of_maximum = estimate.theta[part.sd] ** 2

    def given(of_precision: Floats) -> tuple[_Term, float]:
        """Also return the restricted log-likelihood."""
        root = np.linalg.cholesky(_levels_cov(part, of_precision))
        components = [Component.of(*x, root, y) for x, y in zip(evidence, least, strict=True)]
        best = np.where(is_fixed[part.sd], of_maximum, [x.best_variance() for x in components])
        loglik = float(sum(map(Component.loglik, components, best)))
        variances = np.maximum(best, of_maximum)
        totals, df = np.transpose(list(map(Component.total_and_df, components, variances)))
        totals = np.where(is_fixed[part.sd], variances, totals)
        df = np.where(is_fixed[part.sd], np.inf, df)
        return _Term(part, term.span, of_precision, variances, totals, df), loglik

    if is_fixed[part.of_precision].all():
        return given(term.of_precision)[0]

    # A short series says little of its persistence. So that is averaged over its posterior, and
    # what it leaves uncertain of the variances is taken off their degrees of freedom.
    grid, prior = part.term.precision_grid
    fits, logliks = zip(*map(given, grid), strict=True)
    weights = prior * np.exp(np.subtract(logliks, max(logliks)))
    weights /= weights.sum()
    averaged = given(weights @ grid)[0]
    logs = np.log(np.maximum([each.totals for each in (averaged, *fits)], 1e-300))
    # That is measured on the low side. The high side has a tail that no short series can rule out.
    between = weights @ np.minimum(logs[1:] - logs[0], 0) ** 2
    with np.errstate(divide="ignore"):
        df = np.where(averaged.df < np.inf, 2 / (2 / averaged.df + between), np.inf)
    return replace(averaged, df=df)


def _in_fitted_units(reduced: Reduced, parts: list[Part]) -> Reduced:
    """Return the same for effects in the units in which their sds are fitted."""
    by_term = (part.term.from_standardised(np.eye(part.width)) for part in parts)
    basis = block_diag(
        *(np.kron(np.eye(part.term.n_levels), x) for part, x in zip(parts, by_term, strict=True))
    )
    return reduced._replace(
        information=basis.T @ reduced.information @ basis,
        score=reduced.score @ basis,
        confounding=reduced.confounding @ basis,
    )


def _with_correlations(part: Part, theta: Floats, variances: Floats) -> Floats:
    """Return a level's covariance, with the correlations of maximum likelihood where it has any."""
    root = part.term.unit_root(theta[part.angles]) * (theta[part.sd, None] > 0)
    correlations = root @ root.T
    np.fill_diagonal(correlations, 1.0)
    return np.sqrt(np.outer(variances, variances)) * correlations


def _at_maximum(parts: list[Part], theta: Floats) -> list[_Term]:
    terms = []
    start = 0
    for part in parts:
        span = slice(start, start + part.term.n_levels * part.width)
        variances = theta[part.sd] ** 2
        df = np.full(part.width, np.inf)
        terms.append(_Term(part, span, theta[part.of_precision], variances, variances, df))
        start = span.stop
    return terms


def restricted(
    estimate: Estimate, model: WorkingModel, parts: list[Part]
) -> tuple[Floats, tuple[FewLevels, ...]]:
    """Return what the restricted variances add to theta's covariance, and each term's record."""
    theta = estimate.theta
    reduced = _in_fitted_units(model.reduced_to(parts), parts)
    at_maximum = _at_maximum(parts, theta)
    # The coefficients may take all of a component's information, as with a factor that is both.
    whole = (
        reduced.information
        + reduced.confounding.T @ np.linalg.lstsq(reduced.cov, reduced.confounding)[0]
    )
    terms = list(at_maximum)
    for _ in range(SWEEPS if len(terms) > 1 else 1):
        for i, term in enumerate(terms):
            sizes = whole.diagonal()[term.span].reshape(-1, term.part.width).max(axis=0)
            least = NO_INFORMATION * np.maximum(sizes, 1.0)
            terms[i] = _refitted(term, _evidence(reduced, terms, term), least, estimate)

    def response_and_cov(terms: list[_Term]) -> tuple[Floats, Floats]:
        """Return how the coefficients' estimates follow the true effects, and their covariance."""
        by_term = (x.joint(_with_correlations(x.part, theta, x.variances)) for x in terms)
        prior = block_diag(*by_term)
        growth = np.eye(len(prior)) + reduced.information @ prior
        response = np.linalg.solve(growth, reduced.confounding.T).T
        return response, reduced.cov + response @ prior @ reduced.confounding.T

    response, cov = response_and_cov(terms)
    added = np.zeros((len(theta), len(theta)))
    at = np.ix_(model.positions, model.positions)
    added[at] = excess_covariance(response_and_cov(at_maximum)[1], cov)

    records = []
    for term in (term for term in terms if (term.df < np.inf).any()):
        part = term.part
        of_a_level = _with_correlations(part, theta, term.variances)
        noise = np.diag(np.maximum(term.totals - term.variances, 0))
        own = response[:, term.span]
        directions = np.zeros((len(theta), own.shape[1]))
        directions[model.positions] = own @ square_root(term.joint(of_a_level + noise))
        basis = part.term.from_standardised(np.eye(part.width))
        records.append(
            FewLevels(
                name=part.term.name,
                cov=basis @ of_a_level @ basis.T,
                noise=basis @ noise @ basis.T,
                of_precision=term.of_precision,
                dfs=term.df,
                directions=directions,
            )
        )
    return added, tuple(records)
