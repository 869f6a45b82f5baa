"""PyMC models for tables, regressions and grouped data."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
from pytensor.tensor import TensorVariable

from pymc_polyaeppli._core.family import Family
from pymc_polyaeppli._core.limits import MISSING
from pymc_polyaeppli._core.parameters import check_flag
from pymc_polyaeppli._core.registry import get_family
from pymc_polyaeppli._core.series import Floats
from pymc_polyaeppli.bayes._groups import GroupEffects, row_effects
from pymc_polyaeppli.bayes._priors import Priors
from pymc_polyaeppli.data._counts import number_rows, with_nan
from pymc_polyaeppli.data._design import Design, read_data
from pymc_polyaeppli.data._formula import INTERCEPT, Terms
from pymc_polyaeppli.data._table import FrequencyTable
from pymc_polyaeppli.distributions._multivariate import DISTRIBUTIONS

RECIPE = "_polyaeppli_recipe"  # The attribute of a model that holds its Recipe.

LEVEL_SD = 1.5  # Of a log rate at the covariates' means, about its guess from the data.
SHARED_LEVEL_SD = 2.0
SLOPE_SD = 1.0  # Of the change in a log rate over one standard deviation of a term.


@dataclass(frozen=True)
class Recipe:
    """What `predict` needs to know about a model that `build_model` made."""

    family: Family
    names: tuple[str, ...]
    design: Design | None

    @property
    def groups(self) -> list[GroupEffects]:
        if self.design is None:
            return []
        own = [GroupEffects(grouping, self.names) for grouping in self.design.own_groups]
        return own + [GroupEffects(grouping, None) for grouping in self.design.shared_groups]


def _rate_scales(family: Family, source: FrequencyTable | Design) -> Floats:
    """Return the rate, for unit exposure, at which a margin's own clusters would give its mean."""
    counts = source.counts if isinstance(source, Design) else source._counts
    weights = source.frequencies[:, None] * (counts != MISSING)
    # One more event keeps the scale positive where a margin is all zeros.
    rate = family.law.rate_with_mean(
        ((weights * np.maximum(counts, 0)).sum(0) + 1) / weights.sum(0)
    )
    if isinstance(source, Design):
        return rate * weights.sum(0) / (np.exp(source.covariates().log_exposure) @ weights)
    return rate


def _coefficients(
    name: str,
    terms: Terms,
    level: Floats,
    level_sd: float,
    priors: Priors,
    effects: list[tuple[GroupEffects, TensorVariable]],
) -> TensorVariable:
    """Add `beta` or `beta_shared`. By default it is sampled for centred and scaled terms."""
    dims = ("margin", "term") if np.ndim(level) else ("term_shared",)
    if name in priors.given:
        return priors.add(name, pm.Flat.dist, dims)
    x, is_intercept = terms.matrix, np.array(terms.labels) == INTERCEPT
    centre = x.mean(axis=0) * is_intercept.any() * ~is_intercept
    scale = np.sqrt(((x - centre) ** 2).mean(axis=0))
    to_beta = np.diag(1 / scale) - np.outer(centre / scale, is_intercept)
    # With no intercept the terms carry the level between them.
    carry = np.linalg.lstsq((x - centre) / scale, np.ones(len(x)))[0].round(12)
    sd = np.where(is_intercept, level_sd, SLOPE_SD)
    beta = pm.Normal(f"{name}_scaled", np.multiply.outer(level, carry), sd, dims=dims) @ to_beta
    # The data pin down a coefficient plus the mean of its group effects. Giving the prior to that
    # sum, and sampling it, removes a ridge on which NUTS would crawl.
    for group, values in effects:
        same = np.equal.outer(group.grouping.terms.labels, terms.labels).astype(float)
        mean = values.mean(axis=0) @ same
        beta -= mean if np.ndim(level) else mean[0]
    return pm.Deterministic(name, beta, dims=dims)


def _regression_rates(
    recipe: Recipe, design: Design, scales: Floats, priors: Priors
) -> tuple[TensorVariable, TensorVariable]:
    pm.modelcontext(None).add_coords(
        {"term": design.own.labels, "term_shared": design.shared.labels}
    )
    effects = [(group, group.add(priors)) for group in recipe.groups]
    own, shared = (
        [pair for pair in effects if bool(pair[0].margins) == is_own] for is_own in (True, False)
    )
    beta = _coefficients("beta", design.own, np.log(scales / 2), LEVEL_SD, priors, own)
    level = np.log(scales.min() / 4)
    beta_shared = _coefficients(
        "beta_shared", design.shared, level, SHARED_LEVEL_SD, priors, shared
    )
    covariates = design.covariates()
    codes = [group.level_codes(design.frame)[0] for group, _ in effects]
    slopes = [column for group, _ in effects for column in group.grouping.terms.matrix.T]
    # Rows with equal covariates look their rates up, which also lets logp merge equal rows.
    first, kind = number_rows([*covariates.columns, *codes, *slopes])
    log_lam, log_shared = covariates.take(first).log_rates(beta, beta_shared)
    for (group, values), level_codes in zip(effects, codes, strict=True):
        added = row_effects(values, level_codes[first], group.grouping.terms.matrix[first])
        if group.margins:
            log_lam += added
        else:
            log_shared += added[:, 0]
    lam, lam_shared = pm.math.exp(log_lam), pm.math.exp(log_shared)
    return (lam, lam_shared) if len(first) == len(kind) else (lam[kind], lam_shared[kind])


def build_model(
    data: Any,
    formula: str | None = None,
    *,
    family: str = "mpa",
    rho_margins: bool = False,
    priors: Mapping[str, Any] | None = None,
    shared: str | None = None,
    exposure: str | None = None,
    frequencies: Any = None,
) -> pm.Model:
    """Return a PyMC model of the data, with named dimensions and weakly informative priors.

    The arguments are those of `fit`. Both `formula` and `shared` may also hold group terms such
    as ``(1 | region)``, ``(1 + x | region)`` and ``(1 | region/clinic)``. The counts are the
    variable ``y``.

    Parameters
    ----------
    priors : mapping, optional
        PyMC distributions that replace the defaults, by name: ``lam`` and ``lam_shared``, or
        ``beta`` and ``beta_shared``; ``rho`` or ``rho_margins``; ``alpha``; and for a grouping
        factor g, ``sd_g`` or ``sd_shared_g``.

    Examples
    --------
    >>> model = pa.build_model(pa.datasets.australian_health(), priors={"rho": pm.Beta.dist(2, 8)})
    >>> model.free_RVs, model.coords["margin"]
    ([lam, lam_shared, rho], ('visits', 'medications'))
    """
    description = get_family(family)
    check_flag("rho_margins", rho_margins)
    source = read_data(data, formula, shared, exposure, frequencies)
    recipe = Recipe(description, source.names, source if isinstance(source, Design) else None)
    rho_name = "rho_margins" if rho_margins else "rho"
    names = ["lam", "lam_shared"] if recipe.design is None else ["beta", "beta_shared"]
    names += [rho_name, *description.extras, *(group.name("sd") for group in recipe.groups)]
    chosen, scales = Priors(priors, names), _rate_scales(description, source)
    observed: dict[str, Any]
    with pm.Model(coords={"margin": source.names}) as model:
        if isinstance(source, Design):
            model.add_coord("row", range(len(source.counts)))
            lam, lam_shared = _regression_rates(recipe, source, scales, chosen)
            times = None if frequencies is None else source.frequencies
            observed = {
                "observed": with_nan(source.counts),
                "frequencies": times,
                "dims": ("row", "margin"),
            }
        else:
            model.add_coord("cell", range(len(source.frequencies)))
            lam = chosen.add("lam", lambda: pm.HalfNormal.dist(2 * scales), ("margin",))
            lam_shared = chosen.add("lam_shared", lambda: pm.HalfNormal.dist(scales.min()))
            observed = {"observed": source, "dims": ("cell", "margin")}
        others = {
            rho_name: chosen.add(rho_name, lambda: pm.Beta.dist(1, 1.5), ("margin",) * rho_margins)
        }
        others |= {
            name: chosen.add(name, lambda: pm.LogNormal.dist(1, 2)) for name in description.extras
        }
        DISTRIBUTIONS[family]("y", lam, lam_shared, **others, **observed)
    setattr(model, RECIPE, recipe)
    return model
