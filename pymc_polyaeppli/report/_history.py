"""A fit with random effects, whose units' effects come from a history in place of its own rows."""

from dataclasses import replace

import numpy as np
import pandas as pd

from pymc_polyaeppli._core.arrays import Floats
from pymc_polyaeppli.effects._blocks import Root
from pymc_polyaeppli.effects._design import Effects
from pymc_polyaeppli.effects._laplace import times
from pymc_polyaeppli.effects._normal import FittedEffects, effects_given
from pymc_polyaeppli.model._covariates import Covariates
from pymc_polyaeppli.model._reading import read_rows_like, with_counted_rows
from pymc_polyaeppli.model._specification import Specification
from pymc_polyaeppli.model.terms._random import Levelled
from pymc_polyaeppli.report._point import PointFit

NUDGE = 1e-7


def unit_term(spec: Specification) -> Levelled | None:
    """Return the term whose levels a history rates: that with the most."""
    terms = [term for term in spec.terms if isinstance(term, Levelled)]
    return max(terms, key=lambda term: term.n_levels, default=None)


def _with_unit_effects(fit: PointFit, term: Levelled, new: Effects | None = None) -> PointFit:
    """Return the fit with other levels in its first term. Their effects are `new`, or zero."""
    assert fit.pooled is not None
    (old, *others), known = fit.pooled.parts, fit.pooled.posterior
    first = replace(old, term=term)
    size, rest = first.span.stop, slice(old.span.stop, None)
    if new is None:
        by_level = term.n_levels, first.width
        own, link = (np.zeros((*by_level, n)) for n in (first.width, len(known.root.rest)))
        new = Effects(np.zeros(size), Root(own, link, own), np.zeros((size, len(fit.working))), "")
    mean, slopes = (
        np.append(new.mean, known.mean[rest]),
        np.vstack([new.slopes, known.slopes[rest]]),
    )
    effects = Effects(mean, new.root._replace(rest=known.root.rest), slopes, new.rule)
    parts = [first, *(replace(x, start=x.start + size - old.span.stop) for x in others)]
    predictors = {
        name: replace(x, terms=tuple(term if y is old.term else y for y in x.terms))
        for name, x in fit.spec.predictors.items()
    }
    result = replace(fit, spec=replace(fit.spec, predictors=predictors), effects=effects)
    vars(result).update(
        layout=fit.layout, pooled=FittedEffects(parts, effects, fit.pooled.widening)
    )
    return result


def _log_rates(fit: PointFit, x: Covariates) -> Floats:
    parameters = fit.parameters(x).broadcast_to((len(x),))
    return np.log(np.maximum(np.vstack([parameters["lam"].T, parameters["lam_shared"]]), 1e-300))


def given_history(fit: PointFit, term: Levelled, history: pd.DataFrame) -> PointFit:
    """Integrate the units' effects out of the history, at the estimates of all else.

    They move against any error in the rates that they are added to, which `slopes` and `link` hold.
    """
    blank = _with_unit_effects(fit, term := term.with_levels_of(history))
    past = with_counted_rows(read_rows_like(blank.spec, history, "history"), fit.counted_by)
    pooled = blank.pooled
    assert past.covariates is not None
    assert pooled is not None
    found, seen = effects_given(past, pooled.parts[:1], blank.parameters, fit.working)
    if found.value == -np.inf:
        raise ValueError("The fit gives this history no probability. Check its counts and columns.")

    def follow(shift: Floats) -> Floats:
        pull = found.design.transposed_times(times(found.curvature, shift))
        return -found.root.covariance_times(pull[:, None])[:, 0]

    x = past.covariates.take(seen)
    others, base = pooled.design(x, fit.working), _log_rates(blank, x)
    slopes = np.zeros((len(found.u), len(fit.working)))
    for i in np.flatnonzero(fit.working_cov.diagonal()).tolist():
        moved = blank.at(fit.working + NUDGE * (np.arange(len(fit.working)) == i))
        shift = (_log_rates(moved, x) - base) / NUDGE + others.times(pooled.posterior.slopes[:, i])
        slopes[:, i] = follow(shift)
    link = np.zeros((len(found.u), len(rest := pooled.posterior.root.rest)))
    for i, column in enumerate(rest.T):
        link[:, i] = follow(others.times(np.append(0 * found.u, column)))
    root = found.root._replace(link=link.reshape(pooled.posterior.root.link.shape))
    return _with_unit_effects(fit, term, Effects(found.effects, root, slopes, found.name))
