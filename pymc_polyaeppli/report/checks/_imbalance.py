"""Notes on margins whose fitted means are far from the observed ones."""

from collections.abc import Iterator

import numpy as np

from pymc_polyaeppli._core.arrays import Floats
from pymc_polyaeppli._core.limits import MISSING
from pymc_polyaeppli._core.matrices import row_blocks
from pymc_polyaeppli.model._compatibility import BALANCE, SHARED, features_of, go_together
from pymc_polyaeppli.model._covariates import Covariates
from pymc_polyaeppli.model._sample import Sample
from pymc_polyaeppli.model._specification import Specification
from pymc_polyaeppli.report._point import PointFit
from pymc_polyaeppli.stats._view import View

IMBALANCE = 0.15  # A fitted mean that is off by a larger share gets a note.
MOST_NOTES = 4
MANY_UNITS = 200  # With fewer, chance alone may set the units at hand apart from their population.


def _can_balance(spec: Specification) -> bool:
    features = {name: x for name, x in features_of(spec).items() if name != SHARED}
    has_fixed_rates = any(label.startswith(("beta[", "beta_common[")) for label in spec.fixed)
    return go_together(features, BALANCE) and not has_fixed_rates


def _cause(spec: Specification) -> str:
    """Return a likely cause, with advice that this model has not taken already."""
    if any(label.startswith(("beta", "lam")) for label in spec.fixed):
        return "Some of its rates are fixed."
    if spec.fixed.get("share"):
        return "The fixed share may not suit the data."
    if spec.pool and spec.mixing.adds:
        return "A factor's long tail can do this. For the means, leave factors= out."
    if spec.pool:
        return "Pooling draws a margin that is unlike the others towards them."
    if spec.levelled_terms:
        return "The long tail of large random effects can do this."
    if spec.k > 1 and not spec.predictors["rho"].margins and "rho" not in spec.fixed:
        return "Try rho_margins=True."
    if spec.mixing.option == "factors":
        return "A factor's long tail can do this. Try classes= in its place."
    if spec.family.name == "nb_mpa":
        return "A covariate or the exposure may not act as the formula says."
    return "Try family='nb_mpa'."


def _recorded_means(fitted: PointFit, x: Covariates | None) -> tuple[list[int], Floats]:
    """Return the margins with no cap, and their means. A capped one's would take long to sum."""
    law, parameters = fitted.law(x)
    view = View.whole(fitted.spec.as_recorded(law), parameters)
    exact = [i for i, limit in enumerate(view.upper) if limit is None]
    return exact, view.select(exact).mean()


def far_totals(fitted: PointFit, sample: Sample, x: Covariates | None) -> Floats:
    """Return the share by which each margin's fitted total is off, or 0 if that is no concern."""
    spec = fitted.spec
    means = np.zeros(sample.counts.shape)
    is_exact = np.zeros(spec.k, dtype=bool)
    for rows in row_blocks(len(means)):
        exact, found = _recorded_means(fitted, None if x is None else x.take(rows))
        means[rows, exact] = found
        is_exact[exact] = True
    counts = sample.counts
    means[counts == MISSING] = 0.0
    total = sample.row_weights @ means
    observed = sample.row_weights @ np.maximum(counts, 0)
    gaps = total / np.where(observed > 0, observed, np.nan) - 1
    is_far = np.abs(gaps) > IMBALANCE
    if spec.pool:  # Its purpose is to discount a total that chance can explain.
        residuals = np.where(counts == MISSING, 0, counts - means / np.where(is_exact, 1 + gaps, 1))
        variance = np.maximum(sample.row_weights @ residuals**2, total)
        is_far &= np.abs(total - observed) > 3 * np.sqrt(variance)
    return np.where(is_far & is_exact, gaps, 0.0)


def imbalances(fitted: PointFit, sample: Sample) -> Iterator[str]:
    spec, x = fitted.spec, sample.covariates
    gaps = own = far_totals(fitted, sample, x)
    # Many units' own effects would hide a population that fits poorly.
    if spec.unit_terms and (spec.unit_terms[0].places_in_units == 0).sum() >= MANY_UNITS:
        for term in spec.unit_terms:
            assert x is not None
            x = term.as_unseen(x)
        gaps = np.where(own == 0, far_totals(fitted, sample, x), own)
    advice = _cause(spec)
    if _can_balance(spec):
        both = "shared=True with " if spec.shares_clusters else ""
        advice += f" {both}balance=True makes the totals agree."
    (far,) = gaps.nonzero()
    for i in far[np.argsort(-np.abs(gaps[far]))][:MOST_NOTES] if len(far) > MOST_NOTES else far:
        whose = spec.margins[i] if own[i] else f"{spec.margins[i]} for new units, with no history,"
        share = f"{abs(gaps[i]):.0%} {'above' if gaps[i] > 0 else 'below'}"
        yield f"The fitted mean of {whose} is {share} the observed one. {advice}"
    if len(far) > MOST_NOTES:
        yield f"{len(far) - MOST_NOTES} more margins' means are off by over {IMBALANCE:.0%}."
