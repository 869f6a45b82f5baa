"""The errors of a maximum, of whichever kind its method asks for."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from pymc_polyaeppli._core.arrays import Floats
from pymc_polyaeppli.estimation._estimate import Errors, Estimate
from pymc_polyaeppli.estimation.errors._boundary import (
    Boundary,
    find_boundary,
    on_boundary,
)
from pymc_polyaeppli.estimation.errors._calibrated import at_least, df_of_panel, with_leverages
from pymc_polyaeppli.estimation.errors._covariance import (
    given_variances,
    has_sandwich,
    in_standard_form,
    inverse_information,
    kind_of_sandwich,
    sandwich,
)
from pymc_polyaeppli.estimation.errors._penalised_tests import of_smooth
from pymc_polyaeppli.estimation.errors._restricted import restricted, with_few_levels
from pymc_polyaeppli.estimation.errors._sandwich import decided_by_one, widening_of_smooths
from pymc_polyaeppli.estimation.errors._smoothness import with_unknown_smoothness
from pymc_polyaeppli.estimation.errors._vanished import LEAST_INFORMATION
from pymc_polyaeppli.estimation.errors._working_model import WorkingModel
from pymc_polyaeppli.integration._parts import smooths_in
from pymc_polyaeppli.objectives._marginal import MarginalPoint
from pymc_polyaeppli.report._point import CALIBRATED


def _unmeasured(estimate: Estimate) -> Floats:
    directions = decided_by_one(estimate.likelihood)
    information = (directions * (estimate.point.information @ directions)).sum(axis=0)
    return directions / np.sqrt(np.maximum(information, LEAST_INFORMATION))


def _robust(estimate: Estimate, boundary: Boundary, errors: Errors) -> Errors:
    base = estimate.point.base
    return replace(
        errors,
        cov=sandwich(estimate, boundary, errors.cov),
        kind=kind_of_sandwich(estimate.likelihood.sample),
        unmeasured=_unmeasured(estimate),
        widening=widening_of_smooths(base) if isinstance(base, MarginalPoint) else None,
    )


def _calibrated(estimate: Estimate, boundary: Boundary, errors: Errors) -> Errors:
    base = estimate.point.base
    spec = estimate.likelihood.spec
    errors = replace(errors, kind=CALIBRATED)
    if np.isnan(errors.cov).any():
        return errors
    given = given_variances(estimate, boundary, errors.cov)
    widening = None
    if isinstance(base, MarginalPoint) and len(spec.random_terms) > len(spec.levelled_terms):
        widening = np.maximum(widening_of_smooths(base), 1.0).tolist()
    own = with_leverages(estimate, given)
    return replace(
        errors,
        cov=errors.cov - given + at_least(own, given, estimate.likelihood.layout),
        of_model=errors.cov,
        sandwich=errors.cov - given + own if spec.pool else None,
        widening=widening,
        df=df_of_panel(estimate.likelihood, given),
    )


def _with_random_terms(
    estimate: Estimate, boundary: Boundary, errors: Errors, of_model: Floats
) -> Errors:
    """Test each smooth, and allow for variances that are only estimated."""
    base = estimate.point.base
    assert isinstance(base, MarginalPoint)
    errors = replace(errors, effects_jacobian=base.effects_jacobian)
    few = with_few_levels(estimate) if estimate.method.calibrated else []
    smooths = smooths_in(base.objective.parts)
    if not (few or smooths) or np.isnan(of_model).any():
        return errors

    model = WorkingModel(estimate, boundary)
    # A mixture's quadratics may have no maximum. The levels then get a warning, and a test is NaN.
    if few:
        with suppress(np.linalg.LinAlgError):
            added, few_levels = restricted(estimate, model, few)
            errors = replace(errors, cov=errors.cov + added, few_levels=few_levels)
    tests = {}
    for part in smooths:
        with suppress(np.linalg.LinAlgError):
            tests[part.term.name] = of_smooth(estimate, model, part, errors.cov, of_model)
    if smooths and errors.kind != "model":
        with suppress(np.linalg.LinAlgError):
            errors = with_unknown_smoothness(estimate, model, smooths, errors)
    return replace(errors, tests=tests)


def errors_of_maximum(estimate: Estimate) -> Errors:
    boundary = find_boundary(estimate)
    of_model = inverse_information(estimate, boundary, ~boundary.is_held)
    errors = Errors(
        cov=of_model,
        kind="model",
        on_boundary=on_boundary(estimate.likelihood, boundary),
        separation=boundary.separation,
        unmeasured=np.empty((len(of_model), 0)),
    )
    if estimate.method.calibrated:
        errors = _calibrated(estimate, boundary, errors)
    elif has_sandwich(estimate):
        errors = _robust(estimate, boundary, errors)
    if isinstance(estimate.point.base, MarginalPoint):
        errors = _with_random_terms(estimate, boundary, errors, of_model)
    if errors.of_model is not None:
        errors = replace(errors, of_model=in_standard_form(estimate, boundary, of_model))
    return replace(errors, cov=in_standard_form(estimate, boundary, errors.cov))
