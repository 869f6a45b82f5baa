"""The log-probability of whole groups of rows, whose members may share unseen effects."""

from dataclasses import replace

import numpy as np

from pymc_polyaeppli._core.arrays import Floats, Ints
from pymc_polyaeppli.effects._design import Part
from pymc_polyaeppli.effects._normal import effects_given
from pymc_polyaeppli.model._design import Design
from pymc_polyaeppli.model._reading import with_units
from pymc_polyaeppli.model.terms._random import Levelled
from pymc_polyaeppli.report._point import PointFit
from pymc_polyaeppli.report._prediction import Prediction, history_of


def _integrated(fit: PointFit, unseen: list[Part], rows: Design, at: Ints) -> float:
    """Return some rows' log-likelihood, with the effects of their new levels integrated out as a
    fit's are. Any other effects are at their estimates."""
    assert rows.frame is not None
    assert rows.covariates is not None
    frame, x, parts = rows.frame.iloc[at], rows.covariates.take(at), list[Part]()
    parameters = fit.parameters(x)
    for part in unseen:
        assert isinstance(part.term, Levelled)
        term = part.term.with_levels_of(frame)
        parts.append(replace(part, term=term, start=parts[-1].span.stop if parts else 0))
        codes = term.level_codes(frame)
        assert codes is not None
        matrices = x.matrices | {term.name: term.matrix(frame, quiet=True)}
        x = replace(x, matrices=matrices, levels=x.levels | {term.name: codes})
    counted = replace(rows.rows, counts=rows.rows.counts[at], frequencies=rows.rows.frequencies[at])
    some = replace(rows, rows=counted, covariates=x)
    return effects_given(some, parts, lambda _: parameters, fit.working)[0].value


def joint_scores(fit: PointFit, rows: Design, groups: Ints) -> Floats:
    """Return the log score of each group, numbered from 0. Every row has a frequency above 0."""
    x, weights = rows.covariates, rows.row_weights
    if fit.spec.panel is not None:
        units = with_units(rows, rows.frame).units
        law = fit.spec.mixing.mixture(fit.spec.row_law())
        assert units is not None
        assert law is not None
        codes, first = units.codes.astype(np.int64), np.unique(units.codes, return_index=True)[1]
        logp = history_of(fit, law, rows, codes, len(first)).logp
        unit_weights = rows.rows.frequencies * (1 if rows.weights is None else rows.weights)
        return np.bincount(groups[first], unit_weights[first] * logp)
    parts = fit.pooled.parts if fit.pooled is not None and np.bincount(groups).max() > 1 else []
    unseen = [p for p in parts if isinstance(p.term, Levelled) and x and p.term.is_new(x).all()]
    if not unseen:
        scores = Prediction(fit, x, len(groups)).score(rows.rows.counts)
        return np.bincount(groups, weights * np.where(weights > 0, scores, 0.0))
    members = np.split(np.argsort(groups, kind="stable"), np.bincount(groups).cumsum()[:-1])
    return np.array([_integrated(fit, unseen, rows, at) for at in members])
