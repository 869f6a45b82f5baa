"""Words for what went wrong with an estimate, or what the family could not express."""

from collections.abc import Iterator

import numpy as np

from pymc_polyaeppli._core.cells import may_be_shared
from pymc_polyaeppli._core.messages import MOST_LISTED, listed
from pymc_polyaeppli._core.parameters import LAM, LAM_SHARED, RHO, SHARE, Parameter
from pymc_polyaeppli.effects._design import parts_of
from pymc_polyaeppli.effects._laplace import Mode
from pymc_polyaeppli.fitting._estimate import Estimate, Method
from pymc_polyaeppli.fitting.likelihood._likelihood import Likelihood
from pymc_polyaeppli.fitting.search._starts import rough_moments
from pymc_polyaeppli.model._across_margins import OF_RATES
from pymc_polyaeppli.model._compatibility import (
    FACTORS,
    POOL,
    features_of,
    features_of_law,
    go_together,
)
from pymc_polyaeppli.model._specification import Specification
from pymc_polyaeppli.report._wald import is_unmeasured

FEW_CLUSTERS = 20
LEAST_SHAPE = 1e-6  # With a smaller alpha, hardly one row in a million has a cluster of its own.
ROWS_EACH = 10  # For each of a margin's parameters. Fewer get a warning.
THIN = 0.35  # The posterior variance of a typical row's log rate, past which a term gets a warning.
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
    spec, counts = likelihood.spec, likelihood.sample.counts
    if spec.shared_vanishes:
        return "no row records two margins, so shared clusters cannot be told from the others."
    if _has_latent_part(spec) or spec.levelled_terms:
        return ""
    if rough_moments(counts, likelihood.row_weights)[2] <= 0:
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
    spec, largest = likelihood.spec, likelihood.sample.counts.max(axis=0)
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


def _without_own_clusters(estimate: Estimate) -> list[str]:
    """Return the margins whose own clusters, beside a share, are too rare to show their rate."""
    layout = estimate.likelihood.layout
    if not layout.spec.is_split or "alpha_margins" not in layout.variables:
        return []
    shapes = estimate.values[layout.shape_positions]
    return [x for x, shape in zip(layout.spec.margins, shapes, strict=True) if shape < LEAST_SHAPE]


def _boundaries(estimate: Estimate) -> Iterator[str]:
    likelihood, layout = estimate.likelihood, estimate.likelihood.layout
    labels, values, lost = np.array(layout.labels), estimate.values, estimate.on_boundary
    margins, vanished = layout.spec.margins, likelihood.vanished(estimate.theta)
    without_own = _without_own_clusters(estimate)
    for name in without_own:
        yield (
            f"alpha[{name}] is near 0: shared clusters explain all of {name!r}, and its "
            "coefficients then mean nothing. Write family='mpa', or shared=False."
        )
    for x in (x for x in likelihood.inputs.regressed if x.margin not in without_own):
        gone = labels[x.part][lost[x.part]].tolist()
        parameter = x.predictor.parameter
        if x.is_rate and vanished[x.column] and lost[x.part].all():
            if reason := _reason(likelihood, parameter, x.margin):
                yield f"{x.name} is 0 in every row: {reason}"
        elif gone:
            is_shared = parameter in (LAM_SHARED, SHARE)
            remedy = "Write shared=False" if is_shared else "Merge rare levels"
            yield (
                f"{listed(gone)} cannot be finite: the data send {x.name} "
                f"to {'0' if x.is_rate else f'0 or {parameter.upper:g}'} in some rows. {remedy}, "
                "or give it fewer terms."
            )
    for variable in layout.variables.values():
        if (
            variable.is_coefficient
            or variable.of_effects
            or variable.parameter in layout.spec.mixing.adds
        ):
            continue
        for i, at in enumerate(variable.present):
            if lost[at]:
                is_all_shared = variable.parameter == SHARE and values[at] == 1
                reason = ALL_SHARED if is_all_shared else "that is the end of its range."
                if values[at] == variable.parameter.off:
                    margin = margins[i] if variable.dims else None
                    reason = _reason(likelihood, variable.parameter, margin)
                if reason:
                    yield f"{labels[at]} is {values[at]:.4g}: {reason}"
    for part in parts_of(layout):
        if lost[part.in_time].any() and not lost[part.sd].all():
            yield part.term.note_in_time(estimate.working[part.in_time])
    yield from layout.spec.mixing.boundary_notes(
        layout.mixing_part(values), layout.mixing_part(lost, False), layout.mixing_part(labels, "")
    )


def _thin_terms(estimate: Estimate) -> Iterator[str]:
    """Laplace's method takes each effect's posterior as normal, which needs it to be narrow."""
    if (marginal := estimate.marginal) is None:
        return
    if not marginal.is_sound(estimate.theta):
        yield (
            "The random effects' posterior has more than one mode, as when a class can stand in "
            "for a level's effect. Laplace's method fails there. Use factors=, or pa.build_model."
        )
        return
    if marginal.rule is not Mode:
        return
    cov = marginal.mode(estimate.theta).root.covariance()
    for part, variance in zip(marginal.parts, marginal.rows.design.own_variances(cov), strict=True):
        if variance > THIN and part.term.has_levels:
            yield (
                f"The levels of {part.term.label} have too few events for Laplace's method, so its "
                "standard deviations and the log-likelihood may be far off. pa.build_model samples "
                "the same formula exactly."
            )


def _are_vague(estimate: Estimate) -> bool:
    """Whether a typical margin's log rates are so uncertain that pooling could improve them."""
    inputs, variances = estimate.likelihood.inputs, estimate.theta_cov.diagonal()
    if estimate.runaway.size or np.isnan(variances).any():
        return True
    if inputs.regressed:  # Each whitened term has a mean square of 1.
        by_margin = [
            variances[x.part].sum() for x in inputs.regressed if x.predictor.parameter == LAM
        ]
    else:
        at = inputs.layout.variables["lam"].positions
        by_margin = variances[at] / np.maximum(estimate.theta[at], 1e-100) ** 2
    return bool(np.median(by_margin) > (OF_RATES.scale / 2) ** 2)


def few_rows(estimate: Estimate) -> Iterator[str]:
    spec, n = estimate.likelihood.spec, estimate.likelihood.sample.frequencies.sum()
    each = estimate.n_params / spec.k
    can_pool = spec.k > 2 and not spec.pool and estimate.method == Method()
    can_pool &= go_together(features_of(spec), POOL)
    if can_pool and n < ROWS_EACH * each and _are_vague(estimate):
        yield (
            f"{n} rows are few for {each:.1f} parameters in each of {spec.k} margins, so this fit "
            "is likely to predict poorly. With pool=True the margins borrow from each other."
        )


def problems(estimate: Estimate) -> Iterator[str]:
    """Yield a warning for each thing that the user should know."""
    if not estimate.optimum.converged:
        yield "The fit did not converge, so its numbers are not reliable. Try a simpler model."
    if error := estimate.quadrature_error:
        yield (
            f"A finer quadrature rule moves the log-likelihood by {error:.2g}, so it is uncertain "
            "by about that much. Try fewer factors, or classes."
        )
    yield from _thin_terms(estimate)
    yield from few_rows(estimate)
    layout = estimate.likelihood.layout
    for part in parts_of(layout) if estimate.method.name != "map" else ():
        if not layout.held[part.sd].all():
            yield from part.term.warnings()
    if estimate.on_boundary.any() and (notes := list(_boundaries(estimate))):
        profile = "; conf_int() gives a profile interval" if estimate.has_profile else ""
        lacking_error = f"Such a parameter has no standard error{profile}."
        if len(notes) > MOST_LISTED:
            notes[MOST_LISTED:] = [f"See on_boundary for {len(notes) - MOST_LISTED} more."]
        yield " ".join(["The fit is on the boundary.", *notes, lacking_error])
    if (clusters := estimate.likelihood.sample.df + 1) < FEW_CLUSTERS:
        yield (
            f"There are only {clusters:.0f} clusters. Intervals and tests allow for that with "
            f"{clusters - 1:.0f} degrees of freedom, but are too hopeful if the clusters differ "
            "much in size or in their covariates."
        )
    if (lacking := is_unmeasured(estimate.unmeasured, estimate.working_cov.diagonal())).any():
        labels = np.array(estimate.likelihood.layout.labels)[lacking].tolist()
        unit = "row" if estimate.likelihood.sample.clusters is None else "cluster"
        yield (
            f"One {unit} decides each of {listed(labels)}, so robust standard errors cannot "
            f"measure them, and are NaN. Merge levels until each has several {unit}s."
        )
    if estimate.optimum.converged and np.isnan(estimate.theta_cov).any():
        yield "These data do not identify every parameter, so there are no standard errors."
