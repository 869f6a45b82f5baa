"""Tests of a penalised term: that a smooth is zero, or that pooled coefficients are zero or equal.

Wald's test takes shrunk estimates for free ones, and so hardly ever rejects. Each statistic here is
a weighted sum of squared scores, whose law is that of a weighted sum of chi-squares.
"""

import numpy as np
from scipy.linalg import pinvh
from scipy.special import chdtrc, chdtri

from pymc_polyaeppli._core.arrays import Floats
from pymc_polyaeppli._core.matrices import dense
from pymc_polyaeppli.estimation._estimate import Errors, Estimate
from pymc_polyaeppli.estimation.errors._leverage import LARGEST_LEVERAGE
from pymc_polyaeppli.estimation.errors._working_model import Reduced, WorkingModel
from pymc_polyaeppli.integration._parts import SmoothPart
from pymc_polyaeppli.model._across_margins import pools
from pymc_polyaeppli.objectives._likelihood import Likelihood
from pymc_polyaeppli.report._point import ChiSquare
from pymc_polyaeppli.report.contrasts._anova import Hypothesis, positions_by_term
from pymc_polyaeppli.report.contrasts._equal_effects import equal_by_term, key_of_test

NO_INFORMATION = 1e-9  # In a standardised value. What has less is not tested.


def _effective_rows(likelihood: Likelihood) -> dict[str, float]:
    """Return, by term, how many equal rows would make a sandwich of its scores as noisy."""
    sample = likelihood.sample
    x = sample.covariates
    assert x is not None
    found = {}
    for pool in pools(likelihood.layout, sample.counts, sample.row_weights, x):
        if pool.variable.is_coefficient:
            standardised = x.matrices[pool.variable.name] @ pool.basis
            for term, columns in pool.terms.items():
                sizes = (standardised[:, columns] ** 2).sum(axis=1)
                found[term] = (sample.frequencies @ sizes) ** 2 / (sample.frequencies @ sizes**2)
    return found


def _without_noise(sandwich: Floats, of_model: Floats, n_rows: float) -> Floats:
    """Move a sandwich towards the model's covariance, in shape and in size, by as much as is noise.

    Noise adds the squared trace over `n_rows` to its sum of squares.
    The result is never smaller than the model's, on the whole.
    """
    ratio = sandwich.trace() / of_model.trace()
    gap = sandwich / ratio - of_model
    noise = of_model.trace() ** 2 / n_rows
    shape = of_model + gap * np.sqrt(1 - noise / max((gap**2).sum(), noise))

    excess = max(ratio - 1, 0.0)
    noise = 2 * (of_model**2).sum() / of_model.trace() ** 2 / n_rows
    return shape * (1 + excess * (1 - noise / max(excess**2, noise)))


def of_pooled_terms(estimate: Estimate, errors: Errors, precision: Floats) -> dict[str, ChiSquare]:
    """`precision` is that of the slopes' normal density across margins, in working values.

    The model's covariance weights the scores at zero. Any sandwich says how they really vary, since
    the margins may go together more than the model has it.
    """
    likelihood = estimate.likelihood
    of_model = likelihood.inputs.working_cov(errors.model_cov)
    sandwich = None if errors.sandwich is None else likelihood.inputs.working_cov(errors.sandwich)
    effective_rows = _effective_rows(likelihood)
    # HC3 corrects twice for leverage. One coefficient needs that, and a sum over margins does not.
    once = 1 - min(len(effective_rows) / likelihood.sample.frequencies.sum(), LARGEST_LEVERAGE)

    def test_of(hypothesis: Hypothesis, n_rows: float) -> ChiSquare:
        cov = hypothesis.cov(of_model)
        sds = np.sqrt(cov.diagonal())
        whitening = np.linalg.inv(np.linalg.cholesky(cov / sds / sds[:, None]) * sds[:, None])
        whitened = hypothesis._replace(matrix=whitening @ hypothesis.matrix)

        # If it holds, the spread of the term's own coefficients is no part of their variance.
        block = np.ix_(hypothesis.at, hypothesis.at)
        response = whitened.matrix @ of_model[block]
        of_spread = response @ precision[block] @ response.T
        variance = np.eye(len(cov)) - of_spread
        if sandwich is not None:
            variance = _without_noise(once * (whitened.cov(sandwich) - of_spread), variance, n_rows)
        statistic = float((whitened.values(estimate.working) ** 2).sum())
        return ChiSquare.of_weighted_sum(statistic, np.linalg.eigvalsh(variance))

    tests = {}
    for term, at in positions_by_term(likelihood.layout).items():
        at = at[of_model.diagonal()[at] > 0]
        if len(at) and term in effective_rows:
            tests[term] = test_of(Hypothesis.of_zero(at), effective_rows[term])
    for term, hypothesis in equal_by_term(likelihood.layout).items():
        if term in tests and (of_model.diagonal()[hypothesis.at] > 0).all():
            tests[key_of_test(term)] = test_of(hypothesis, effective_rows[term])
    return tests


def _weightings(part: SmoothPart, information: Floats) -> tuple[Floats, Floats]:
    """Return the roots of two priors, one for a test of a gentle bend and one for several waves.

    The first is the smooth's own, scaled to shrink each curve's second smoothest shape by half. The
    other shrinks every shape by half. Neither is an estimate, which would bias its test.
    """
    gentle, wavy = np.zeros((2, *information.shape))
    for at in map(np.flatnonzero, part.has_sd):
        block = np.ix_(at, at)
        values, axes = np.linalg.eigh(information[block])
        is_seen = values > NO_INFORMATION * max(values[-1], 1.0)
        sds = np.where(is_seen, values, np.inf) ** -0.5
        gentle[at, at] = sds[-2:][0]
        wavy[block] = axes * sds
    return gentle, wavy


def _of_curves(reduced: Reduced, root: Floats) -> tuple[float, Floats]:
    """Return the statistic of the curves, given any straight part, and its chi-squares' weights."""
    values, axes = np.linalg.eigh(root.T @ reduced.information @ root)
    values = np.maximum(values, 0)
    return ((reduced.score @ root @ axes) ** 2 / (1 + values)).sum(), values / (1 + values)


def _by_simes(tests: list[ChiSquare]) -> ChiSquare:
    """Return the more significant of two tests, lowered to the p-value of Simes (1986) for both."""
    p_values = np.array([chdtrc(test.df, test.statistic) for test in tests])
    best = tests[int(p_values.argmin())]
    if not p_values.min() > 0:  # It is NaN, or too small for a float.
        return best
    return best._replace(statistic=float(chdtri(best.df, min(2 * p_values.min(), p_values.max()))))


def of_smooth(
    estimate: Estimate, model: WorkingModel, part: SmoothPart, cov: Floats, of_model: Floats
) -> ChiSquare:
    """Test a smooth's straight part and its curve together, in all of its margins.

    The statistic is divided by how far `cov` exceeds `of_model`, in any straight part.
    """
    layout = estimate.likelihood.layout
    transform = dense(estimate.likelihood.inputs.transform)
    reduced = model.reduced_to([part])

    # The straight part, with no curve. Its statistic is independent of the curves'.
    of_lines, n_lines = 0.0, 0
    by_term = positions_by_term(layout)
    of_slopes = [by_term[term] for term in part.term.slopes if term in by_term]
    lines = np.intersect1d(np.concatenate([[], *of_slopes]), model.positions).astype(int)
    if len(lines):
        contrasts = transform[np.ix_(lines, model.positions)]
        contrasts = np.linalg.qr(contrasts.T)[0].T
        slopes = contrasts @ reduced.coefficients
        inverse, n_lines = pinvh(contrasts @ reduced.cov @ contrasts.T, return_rank=True)
        of_lines = slopes @ inverse @ slopes

    measured = np.linalg.qr(transform[lines if len(lines) else model.positions].T)[0]
    inverse, rank = pinvh(measured.T @ of_model @ measured, return_rank=True)
    ratio = np.vdot(inverse, measured.T @ cov @ measured) / max(rank, 1)

    tests = []
    for root in _weightings(part, reduced.information):
        of_curves, weights = _of_curves(reduced, root)
        statistic = (of_lines + of_curves) / max(float(ratio), 1.0)
        tests.append(ChiSquare.of_weighted_sum(statistic, np.append(weights, np.ones(n_lines))))
    return _by_simes(tests)
