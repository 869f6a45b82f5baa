"""Words for what went wrong with an estimate, or what the family could not express."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pymc_polyaeppli._core.cells import may_be_shared
from pymc_polyaeppli._core.messages import MOST_LISTED, listed
from pymc_polyaeppli._core.parameters import LAM, LAM_SHARED, RHO, SHARE, Parameter
from pymc_polyaeppli.estimation._estimate import Estimate, Method, Solution
from pymc_polyaeppli.estimation._point_fit import working_cov
from pymc_polyaeppli.estimation.search._guesses import rough_moments
from pymc_polyaeppli.integration._laplace import Laplace
from pymc_polyaeppli.integration._parts import parts_of
from pymc_polyaeppli.model._across_margins import OF_RATES
from pymc_polyaeppli.model._compatibility import (
    FACTORS,
    POOL,
    features_of,
    features_of_law,
    go_together,
)
from pymc_polyaeppli.model._specification import Specification
from pymc_polyaeppli.model._variable import Variable
from pymc_polyaeppli.objectives._likelihood import Likelihood
from pymc_polyaeppli.objectives.rows._inputs import Regressed
from pymc_polyaeppli.report.intervals._wald import is_unmeasured

FEW_CLUSTERS = 20
LEAST_SHAPE = 1e-6  # With a smaller alpha, hardly one row in a million has a cluster of its own.
ROWS_EACH = 10  # For each of a margin's parameters. Fewer get a warning.
WIDE_POSTERIOR = 0.35  # With a larger variance of a typical log rate, Laplace's method is poor.
ALL_SHARED = (
    "the rarest margin's clusters are all shared, so the margins can be no more dependent. If one "
    "count includes another, take their difference as a margin. Otherwise try factors=1."
)


def _mixtures(spec: Specification) -> str:
    return (
        "factors=1 or classes=2" if go_together(features_of_law(spec.law), FACTORS) else "classes=2"
    )


def _has_latent_part(spec: Specification) -> bool:
    """Whether the mixing or a wrapper has parameters that add variance and dependence."""
    return any(part.adds for part in (spec.mixing, *spec.wrappers))  # type: ignore[attr-defined]


def _no_shared(likelihood: Likelihood) -> str:
    spec = likelihood.spec
    counts = likelihood.sample.counts
    if spec.shared_vanishes:
        return "no row records two margins, so shared clusters cannot be told from the others."
    if _has_latent_part(spec) or spec.levelled_terms:
        return ""
    if rough_moments(counts, likelihood.row_weights).covariance <= 0:
        return (
            f"the margins are not positively correlated, and {spec.family.label} cannot express "
            f"negative dependence. Try shared=False, with {_mixtures(spec)}."
        )
    if spec.family.ties_margins:
        return ""
    never = not may_be_shared(counts).any()
    return (
        f"the margins are positively correlated, but {spec.family.label} sees dependence only in "
        f"rows with every margin positive, and {'there is none' if never else 'those show none'}. "
        f"Try family='gamma_mpa', {_mixtures(spec)}, whose dependence acts in every row."
    )


def _reason(likelihood: Likelihood, parameter: Parameter, margin: str | None) -> str:
    """Say why a parameter has the value that switches it off, if the user should act on that.

    A simpler special case that fits as well is no trouble.
    """
    spec = likelihood.spec
    largest = likelihood.sample.counts.max(axis=0)
    empty = [name for name, count in zip(spec.margins, largest, strict=True) if count <= 0]
    if len(empty) == spec.k:
        return "every count is zero."
    if margin in empty or (parameter == LAM_SHARED and empty):
        return f"{margin or empty[0]!r} is zero in every row. Leave that margin out."
    if parameter == LAM_SHARED:
        return _no_shared(likelihood)
    if parameter == LAM:
        return f"shared clusters account for all of {margin!r}, so it can be no more dependent."
    if parameter not in spec.family.parameters:
        return ""
    mean, variance, _ = rough_moments(likelihood.sample.counts, likelihood.row_weights)
    its_own = [margin in (None, name) for name in spec.margins]
    # Beside another source of variance, only a clear shortfall is worth a warning.
    error = np.sqrt(2 / likelihood.sample.frequencies.sum())
    least = 1 - 2 * error if spec.family.shape or _has_latent_part(spec) else 1
    if parameter == RHO and (variance <= least * mean)[its_own].any():
        return (
            "clusters of one event already give as much variance as the data show, and "
            f"{spec.family.label} cannot express underdispersion. Try a Poisson model; "
            "pa.compare ranks those."
        )
    return ""


def _without_own_clusters(solution: Solution) -> list[str]:
    """Return the margins whose own clusters, beside a share, are too rare to show their rate."""
    layout = solution.likelihood.layout
    if not layout.spec.is_split or "alpha_margins" not in layout.variables:
        return []
    shapes = solution.values[layout.shape_positions]
    return [x for x, shape in zip(layout.spec.margins, shapes, strict=True) if shape < LEAST_SHAPE]


def _infinite_coefficients(solution: Solution, regressed: Regressed) -> Iterator[str]:
    likelihood = solution.likelihood
    parameter = regressed.predictor.parameter
    is_infinite = solution.errors.on_boundary[regressed.part]
    if not is_infinite.any():
        return
    has_vanished = regressed.is_rate and likelihood.vanished(solution.theta)[regressed.column]
    if has_vanished and is_infinite[: regressed.n_own].all():
        if reason := _reason(likelihood, parameter, regressed.margin):
            yield f"{regressed.name} is 0 in every row: {reason}"
        return
    labels = np.array(likelihood.layout.labels)[regressed.part][is_infinite].tolist()
    ends = "0" if regressed.is_rate else f"0 or {parameter.upper:g}"
    remedy = "Write shared=False" if parameter in (LAM_SHARED, SHARE) else "Merge rare levels"
    yield (
        f"{listed(labels)} cannot be finite: the data send {regressed.name} to {ends} in some "
        f"rows. {remedy}, or give it fewer terms."
    )


def _constants_on_boundary(solution: Solution, variable: Variable) -> Iterator[str]:
    likelihood = solution.likelihood
    for i, position in enumerate(variable.present):
        if not solution.errors.on_boundary[position]:
            continue
        value = solution.values[position]
        if value == variable.parameter.off:
            margin = likelihood.spec.margins[i] if variable.dims else None
            reason = _reason(likelihood, variable.parameter, margin)
        elif variable.parameter == SHARE and value == 1:
            reason = ALL_SHARED
        else:
            reason = "that is the end of its range."
        if reason:
            yield f"{likelihood.layout.labels[position]} is {value:.4g}: {reason}"


def _boundary_notes(solution: Solution) -> Iterator[str]:
    layout = solution.likelihood.layout
    mixing = layout.spec.mixing
    on_boundary = solution.errors.on_boundary
    without_own = _without_own_clusters(solution)
    for name in without_own:
        yield (
            f"alpha[{name}] is near 0: shared clusters explain all of {name!r}, and its "
            "coefficients then mean nothing. Write family='mpa', or shared=False."
        )
    for regressed in solution.likelihood.inputs.regressed:
        if regressed.margin not in without_own:
            yield from _infinite_coefficients(solution, regressed)
    for variable in layout.variables.values():
        is_of_row_law = not variable.of_effects and variable.parameter not in mixing.adds
        if is_of_row_law and not variable.is_coefficient:
            yield from _constants_on_boundary(solution, variable)
    for part in parts_of(layout):
        if on_boundary[part.of_precision].any() and not on_boundary[part.sd].all():
            yield part.term.boundary_note(solution.theta[part.of_precision])
    yield from mixing.boundary_notes(
        layout.mixing_part(solution.values),
        layout.mixing_part(on_boundary, False),
        layout.mixing_part(np.array(layout.labels), ""),
    )


def _boundary_problems(solution: Solution) -> Iterator[str]:
    notes = list(_boundary_notes(solution)) if solution.errors.on_boundary.any() else []
    if not notes:
        return
    if len(notes) > MOST_LISTED:
        notes[MOST_LISTED:] = [f"See on_boundary for {len(notes) - MOST_LISTED} more."]
    profile = "; conf_int() gives a profile interval" if solution.has_profile else ""
    ending = f"Such a parameter has no standard error{profile}."
    yield " ".join(["The fit is on the boundary.", *notes, ending])


def _integration_problems(estimate: Estimate) -> Iterator[str]:
    """Laplace's method takes each effect's posterior as normal, which needs it to be narrow."""
    if not estimate.point.is_sound:
        yield (
            "The random effects' posterior has more than one mode, as when a class can stand in "
            "for a level's effect. Laplace's method fails there. Use factors=, or pa.build_model."
        )
        return
    integral = estimate.point.base.integral
    if not isinstance(integral, Laplace):
        return
    variances = integral.design.own_variances(integral.root.covariance())
    for part, variance in zip(integral.design.parts, variances, strict=True):
        if variance > WIDE_POSTERIOR and part.term.has_levels:
            yield (
                f"The levels of {part.term.label} have too few events for Laplace's method, so its "
                "standard deviations and the log-likelihood may be far off. pa.build_model samples "
                "the same formula exactly."
            )


def has_few_rows(estimate: Estimate) -> bool:
    """Whether it has few rows for its parameters, and could be fitted with pooled margins."""
    spec = estimate.likelihood.spec
    n_rows = int(estimate.likelihood.sample.frequencies.sum())
    if spec.k <= 2 or spec.pool or replace(estimate.method, calibrated=False) != Method():
        return False
    return n_rows < ROWS_EACH * estimate.n_params / spec.k and go_together(features_of(spec), POOL)


def _are_vague(solution: Solution) -> bool:
    """Whether a typical margin's log rates are so uncertain that pooling could improve them."""
    inputs = solution.likelihood.inputs
    variances = solution.errors.model_cov.diagonal()
    if solution.errors.separation.size or np.isnan(variances).any():
        return True
    if inputs.regressed:  # Each whitened term has a mean square of 1.
        rates = (each for each in inputs.regressed if each.predictor.parameter == LAM)
        by_margin = [variances[rate.part].sum() for rate in rates]
    else:
        at = inputs.layout.variables["lam"].positions
        by_margin = variances[at] / np.maximum(solution.theta[at], 1e-100) ** 2
    return bool(np.median(by_margin) > (OF_RATES.scale / 2) ** 2)


def advice_to_pool(estimate: Estimate, solution: Solution) -> Iterator[str]:
    if has_few_rows(estimate) and _are_vague(solution):
        n_rows = estimate.likelihood.sample.frequencies.sum()
        k = estimate.likelihood.spec.k
        yield (
            f"{n_rows} rows are few for {estimate.n_params / k:.1f} parameters in each of {k} "
            "margins, so this fit is likely to predict poorly. With pool=True the margins borrow "
            "from each other."
        )


def _sandwich_problems(solution: Solution) -> Iterator[str]:
    likelihood = solution.likelihood
    n_clusters = likelihood.sample.df + 1
    if n_clusters < FEW_CLUSTERS:
        yield (
            f"There are only {n_clusters:.0f} clusters. Intervals and tests allow for that with "
            f"{n_clusters - 1:.0f} degrees of freedom, but are too hopeful if the clusters differ "
            "much in size or in their covariates."
        )
    if not solution.errors.unmeasured.size:
        return
    missed = likelihood.inputs.transform @ solution.errors.unmeasured
    is_lacking = is_unmeasured(missed, working_cov(solution).diagonal())
    if is_lacking.any():
        labels = np.array(likelihood.layout.labels)[is_lacking].tolist()
        unit = "row" if likelihood.sample.clusters is None else "cluster"
        yield (
            f"One {unit} decides each of {listed(labels)}, so robust standard errors cannot "
            f"measure them, and are NaN. Merge levels until each has several {unit}s."
        )


def problems(estimate: Estimate, solution: Solution) -> Iterator[str]:
    """Yield a warning for each thing that the user should know."""
    if not estimate.converged:
        yield "The fit did not converge, so its numbers are not reliable. Try a simpler model."
    if error := estimate.quadrature_error:
        yield (
            f"A finer quadrature rule moves the log-likelihood by {error:.2g}, so it is uncertain "
            "by about that much. Try fewer factors, or classes."
        )
    yield from _integration_problems(estimate)
    yield from advice_to_pool(estimate, solution)
    layout = estimate.likelihood.layout
    if estimate.method.name != "map":
        allowed_for = {term.name for term in solution.errors.few_levels}
        for part in parts_of(layout):
            if not (layout.held[part.sd].all() or part.term.name in allowed_for):
                yield from part.term.warnings()
    yield from _boundary_problems(solution)
    yield from _sandwich_problems(solution)
    if estimate.converged and np.isnan(solution.errors.cov).any():
        yield "These data do not identify every parameter, so there are no standard errors."
        if layout.spec.levelled_terms and estimate.likelihood.has_large_counts:
            yield 'Large counts can hardly tell rho from random effects. Try fixed={"rho": 0}.'
