"""Words for what went wrong with an estimate, or what the family could not express."""

from collections.abc import Iterator

import numpy as np

from pymc_polyaeppli._core.limits import MISSING
from pymc_polyaeppli.frequentist._estimate import Estimate
from pymc_polyaeppli.frequentist._likelihood import Likelihood, rough_moments
from pymc_polyaeppli.frequentist._regression import RegressionLikelihood


def _no_shared(likelihood: Likelihood) -> str:
    counts, label = likelihood.counts, likelihood.family.label
    if not likelihood.has_shared:
        return "no row records two margins, so shared clusters cannot be told from the others."
    if rough_moments(counts, likelihood.frequencies)[2] <= 0:
        return (
            f"the margins are not positively correlated, and {label} cannot express negative "
            "dependence. Try independent margins; pa.compare ranks them."
        )
    if likelihood.family.extras:
        return "the rest of the model carries all the dependence that it finds."
    never = not ((counts > 0) | (counts == MISSING)).all(axis=1).any()
    return (
        f"the margins are positively correlated, but {label} sees dependence only in rows with "
        f"every margin positive, and {'there is none' if never else 'those show none'}. "
        "Try family='gamma_mpa', whose dependence acts in every row."
    )


def _reason(likelihood: Likelihood, label: str) -> str:
    kind, _, margin = label.removesuffix("]").partition("[")
    empty = [
        name
        for name, column in zip(likelihood.names, likelihood.counts.T, strict=True)
        if column.max() <= 0
    ]
    if len(empty) == len(likelihood.names):
        return "every count is zero."
    if margin in empty or (kind == "lam_shared" and empty):
        return f"{margin or empty[0]!r} is zero in every row. Leave that margin out."
    if kind == "lam_shared":
        return _no_shared(likelihood)
    if kind == "lam":
        return f"shared clusters account for all of {margin!r}, so it can be no more dependent."
    if kind == "rho":
        return (
            "clusters of one event already give as much variance as the data show, and "
            f"{likelihood.family.label} cannot express underdispersion. Try a Poisson model; "
            "pa.compare ranks those."
        )
    return f"the data need no {kind}, so the fit is that of family='mpa'."


def _boundaries(estimate: Estimate) -> Iterator[str]:
    likelihood = estimate.likelihood
    labels, values = np.array(likelihood.labels), estimate.values
    remaining = estimate.on_boundary.copy()
    if isinstance(likelihood, RegressionLikelihood):
        rates = [*(f"lam[{name}]" for name in likelihood.names), "lam_shared"]
        vanished = likelihood.vanished(estimate.theta)
        for rate, part, everywhere in zip(rates, likelihood.slices, vanished, strict=False):
            if everywhere and remaining[part].all():
                yield f"{rate} is 0 in every row: {_reason(likelihood, rate)}"
            elif remaining[part].any():
                yield (
                    f"{', '.join(labels[part][remaining[part]])} cannot be finite: the data send "
                    f"{rate} to 0 in some rows. Merge rare levels, or give it fewer terms."
                )
            remaining[part] = False
    for label, value in zip(labels[remaining].tolist(), values[remaining], strict=True):
        natural = value in (0, np.inf)
        reason = _reason(likelihood, label) if natural else "that is the end of its range."
        yield f"{label} is {value:.4g}: {reason}"


def problems(estimate: Estimate) -> Iterator[str]:
    """Yield a warning for each thing that the user should know."""
    if not estimate.optimum.converged:
        yield "The fit did not converge, so its numbers are not reliable. Try a simpler model."
    if estimate.on_boundary.any():
        yield " ".join(
            [
                "The fit is on the boundary.",
                *_boundaries(estimate),
                "Such a parameter has no standard error; conf_int() gives a profile interval.",
            ]
        )
    if estimate.optimum.converged and np.isnan(estimate.theta_cov).any():
        yield "These data do not identify every parameter, so there are no standard errors."
