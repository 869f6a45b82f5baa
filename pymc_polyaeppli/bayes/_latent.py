"""Default priors for classes and factors, in which each law has one labelling."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_polyaeppli._core.arrays import Floats
from pymc_polyaeppli.bayes._priors import NARROWING, Priors
from pymc_polyaeppli.bayes._shrinkage_priors import add_pooled_loadings
from pymc_polyaeppli.model._across_margins import log_residuals
from pymc_polyaeppli.model._design import Design
from pymc_polyaeppli.model.mixing._regressed_classes import ODDS

CONCENTRATION = 4.0  # Of the weights' Dirichlet prior. It keeps a class from becoming empty.
GAP_SHAPE = 3.0  # Of the gamma prior, with mean 1.5, on the gap between two classes' log levels.
CONTRAST_SD = 0.7  # Of a log multiplier about its class's level.


def _parts_of_total(typical: dict[str, Any], k: int) -> TensorVariable:
    """Return each of the k + 1 rates' part in a row's expected total."""
    cluster_size = pt.ones(k) / (1 - typical["rho"])
    own = cluster_size * pt.atleast_2d(typical["lam"]).mean(axis=0)
    shared = cluster_size.sum() * pt.mean(typical.get("lam_shared", 0.0))
    return pt.concatenate([own, shared[None]])


def _add_classes(priors: Priors, design: Design, typical: dict[str, Any]) -> dict[str, Any]:
    """Add `weight` and the multipliers."""
    spec, n_classes = design.spec, design.spec.mixing.size
    if any(priors.held(name)[0].any() for name in ("multiplier", "multiplier_shared")):
        raise ValueError("build_model cannot fix a multiplier. Use pa.fit, or pa.LatentClasses.")
    if (held := priors.held("weight")[0]).any() and not held.all():
        raise ValueError("build_model can fix all weights or none.")
    shape = (n_classes, spec.k + 1 if spec.shared else spec.k)
    is_own = "weight" in priors.given or held.any() or ODDS.name in typical
    if ODDS.name in typical:
        if "weight" in priors.given:
            raise ValueError("With terms on the weights, give beta_weight a prior, and not weight.")
        by_row = (typical[ODDS.name] / typical[ODDS.name].sum(axis=0)).T[typical["kind"]]
        weights = priors.named("weight", design.shares @ by_row, ("class",))
    elif is_own:
        weights = priors.add("weight", pm.Flat.dist, ("class",))
    else:
        weights = pm.Dirichlet("class_shares", np.full(n_classes, CONCENTRATION))
    gaps = pm.Gamma("class_gaps", GAP_SHAPE, GAP_SHAPE / 1.5, shape=n_classes - 1)
    logs = pt.broadcast_to((np.tri(n_classes, n_classes - 1, -1) @ gaps)[:, None], shape)
    if shape[1] > 1:
        contrasts = pm.ZeroSumNormal("class_contrasts", CONTRAST_SD, n_zerosum_axes=2, shape=shape)
        logs = logs + contrasts
    multipliers = pt.exp(logs) / (weights @ pt.exp(logs))
    if not is_own:  # The levels are in order, and the means nearly always are too.
        order = pt.argsort(multipliers @ _parts_of_total(typical, spec.k)[: shape[1]])
        weights = priors.named("weight", weights[order], ("class",))
        multipliers = multipliers[order]
    parts = [priors.named("multiplier", multipliers[:, : spec.k], ("class", "margin"))]
    if spec.shared:
        parts.append(priors.named("multiplier_shared", multipliers[:, -1], ("class",))[:, None])
    weights = by_row if ODDS.name in typical else weights
    return {"weights": weights, "multipliers": pt.concatenate(parts, axis=1)}


def _leading_signs(design: Design) -> Floats:
    """Return the signs in the log counts' first principal component, with a positive first."""
    residuals = log_residuals(design.rows.counts, design.rows.frequencies, design.covariates)
    residuals /= np.maximum(np.linalg.norm(residuals, axis=0), 1e-6)
    component = np.linalg.eigh(residuals.T @ residuals)[1][:, -1].round(9)
    return np.sign(component) * (-1 if component[0] < 0 else 1)


def _mean_loadings(design: Design) -> Floats:
    means = np.zeros((design.spec.mixing.size, design.spec.k))
    means[0, 1:] = 0.6 * _leading_signs(design)[1:]
    return means


def _add_factors(priors: Priors, design: Design, typical: dict[str, Any]) -> dict[str, Any]:
    """Add the loadings. Factor f has a positive one on margin f, and none before it."""
    spec, n_factors, dims = design.spec, design.spec.mixing.size, ("factor", "margin")
    if spec.pool:
        return add_pooled_loadings(priors, design)
    if "loading" in priors.given:
        own = priors.add("loading", pm.Flat.dist, dims)
    else:
        # The first factor's priors lean the way of the data's dependence, where chains then start.
        start = _mean_loadings(design) / NARROWING
        diagonal, above = np.diag_indices(n_factors), np.triu_indices(n_factors, 1, spec.k)
        leading = pm.HalfNormal("loading_leading", 1.0, shape=n_factors)
        own = pt.zeros((n_factors, spec.k))[diagonal].set(leading)
        if len(above[0]):
            others = pm.Normal("loading_scaled", start[above], 1 / NARROWING)
            own = own[above].set(NARROWING * others)
        own = priors.named("loading", own, dims)
    if not spec.shared:
        return {"loadings": own}
    shared = priors.add("loading_shared", pm.Normal.dist, ("factor",))
    return {"loadings": pt.concatenate([own, shared[:, None]], axis=1)}


MIXING_PRIORS = {"classes": _add_classes, "factors": _add_factors}
"""Each adds a mixing law's variables, given typical rates and rho, and returns its parameters."""


def _classes_density(design: Design, values: dict[str, Any]) -> TensorVariable:
    """The density of the shares, the gaps and the contrasts, in any order of the classes."""
    columns = [
        values["multiplier"],
        *(x[:, None] for name, x in values.items() if name == "multiplier_shared"),
    ]
    logs = pt.log(pt.concatenate(columns, axis=1))
    levels, shares = logs.mean(axis=1), values["weight"] / values["weight"].sum()
    gaps = pm.logp(pm.Gamma.dist(GAP_SHAPE, GAP_SHAPE / 1.5), pt.diff(pt.sort(levels)))
    contrasts = logs - levels[:, None] - logs.mean(axis=0) + levels.mean()
    of_shares = (CONCENTRATION - 1) * pt.log(shares).sum()
    return of_shares + gaps.sum() - 0.5 * ((contrasts / CONTRAST_SD) ** 2).sum()


def _factors_density(design: Design, values: dict[str, Any]) -> TensorVariable:
    """The density of the loadings, with each factor's sign as its leading loading has it."""
    own = values["loading"] * pt.where(values["loading"].diagonal() < 0, -1, 1)[:, None]
    return -0.5 * (
        ((own - _mean_loadings(design)) ** 2).sum() + pt.sum(values.get("loading_shared", 0) ** 2)
    )


MIXING_DENSITIES = {"classes": _classes_density, "factors": _factors_density}
