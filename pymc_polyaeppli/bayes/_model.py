"""PyMC models for tables, regressions and grouped data."""

import inspect
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_polyaeppli._core.laws.law import Wrapper
from pymc_polyaeppli._core.links import LOG, LOGIT
from pymc_polyaeppli._core.share import split_rates
from pymc_polyaeppli.bayes._coefficients import (
    Values,
    add_coefficients,
    add_rate_terms,
    rate_scales,
    typical_linear,
)
from pymc_polyaeppli.bayes._latent import MIXING_PRIORS
from pymc_polyaeppli.bayes._posterior import ROWS
from pymc_polyaeppli.bayes._priors import Priors
from pymc_polyaeppli.bayes._recipe import Recipe
from pymc_polyaeppli.bayes._shrinkage_priors import add_pools
from pymc_polyaeppli.data._counts import with_nan
from pymc_polyaeppli.data._rows import number_rows
from pymc_polyaeppli.distributions._multivariate import DISTRIBUTIONS
from pymc_polyaeppli.distributions._wrappers import WRAPPERS
from pymc_polyaeppli.model._compatibility import BUILD_MODEL, present, require_compatible
from pymc_polyaeppli.model._design import Design
from pymc_polyaeppli.model._options import Options
from pymc_polyaeppli.model._predictor import Predictor
from pymc_polyaeppli.model._reading import read_design
from pymc_polyaeppli.model.mixing._regressed_classes import ODDS

_INVERSE_LINKS = {LOG: pt.exp, LOGIT: pt.sigmoid}


def _add_predictor(predictor: Predictor, priors: Priors, design: Design, known: Values) -> Values:
    """Add a parameter other than a rate, with the default prior that it declares."""
    parameter = predictor.parameter
    if (predictor.fixed or predictor).name in known:
        return {}
    if predictor.fixed is not None:
        level = np.array(parameter.level[0])
        return {predictor.fixed.name: add_coefficients(predictor, level, {}, priors, design)}
    (kind, *arguments), dims = parameter.prior, priors.layout.variables[predictor.name].dims
    constant = priors.add(predictor.name, lambda: getattr(pm, kind).dist(*arguments), dims)
    return {predictor.name: constant}


def _add_constant_rates(design: Design, priors: Priors, known: Values) -> Values:
    scales, values = rate_scales(design), {}
    if "lam" not in known:
        values["lam"] = priors.add("lam", lambda: pm.HalfNormal.dist(2 * scales), ("margin",))
    if design.spec.shared:
        values["lam_shared"] = priors.add("lam_shared", lambda: pm.HalfNormal.dist(scales.min()))
    return values


def add_variables(design: Design, priors: Priors) -> tuple[Values, Any]:
    """Add the predictors' variables to the model in context. Return those, and a typical rho."""
    spec, x, rho = design.spec, design.covariates, design.spec.predictors["rho"]
    values = add_pools(design, priors) if spec.pool else {}
    values |= _add_constant_rates(design, priors, values) if x is None else {}
    values |= _add_predictor(rho, priors, design, values)
    if rho.fixed is None:
        typical_rho = values[rho.name]
    else:
        typical_rho = pt.sigmoid(typical_linear(rho.fixed, values, design))
    if x is not None:
        values |= add_rate_terms(design, typical_rho, priors, values)
    for name, predictor in spec.predictors.items():
        if name not in ("lam", "lam_shared", "rho"):
            values |= _add_predictor(predictor, priors, design, values)
    return values, typical_rho


def _add_parameters(design: Design, priors: Priors) -> Values:
    """Add all variables to the model in context. Return the distributions' arguments, by name."""
    spec, x, (values, typical_rho) = design.spec, design.covariates, add_variables(design, priors)
    by_kind_of_row: Values = {}
    if x is not None:
        # Rows with equal covariates look their parameters up, which lets logp merge equal rows.
        first, kind = number_rows(x.keys)
        distinct = x.take(first).densified()
        for predictor in (each for each in spec.predictors.values() if each.terms):
            inverse_link = _INVERSE_LINKS[predictor.link]
            by_kind_of_row[predictor.name] = predictor.value(values, distinct, inverse_link)
        if distinct.at_risk is not None:
            by_kind_of_row["at_risk"] = pt.constant(1.0 * distinct.at_risk)
        if spec.has_share:
            share = by_kind_of_row.pop("share") if "share" in by_kind_of_row else values["share"]
            rates = split_rates(pt, by_kind_of_row["lam"], share, by_kind_of_row.get("at_risk"))
            by_kind_of_row["lam"], by_kind_of_row["lam_shared"] = rates
    if add_mixing := MIXING_PRIORS.get(spec.mixing.option):
        typical = by_kind_of_row | {"rho": typical_rho, "kind": x and kind}
        values |= add_mixing(priors, design, values | typical)
    by_kind_of_row.pop(ODDS.name, None)
    for name, value in by_kind_of_row.items():
        values[name] = value if len(first) == len(kind) else value[kind]
    return {"lam_shared": 0.0} | values


def _observe(design: Design, values: Values, **options: Any) -> None:
    """Add the counts: the family, inside each of the specification's wrappers."""
    spec = design.spec
    law = spec.as_recorded(spec.population_law(design.covariates))
    names = [x.name for x in spec.predictors.values() if x.parameter in law.family.parameters]
    arguments = {name: values[name] for name in ("lam_shared", *names)}
    distribution = DISTRIBUTIONS[spec.family.name]
    for layer in reversed(law.layers):
        if isinstance(layer, Wrapper):
            taken = inspect.signature(WRAPPERS[layer.name].dist).parameters
            settings = {name: x for name, x in vars(layer).items() if name in taken}
            added = {x.name: values[x.name] for x in layer.adds}
            arguments = {"dist": distribution.dist(**arguments), **settings, **added}
            distribution = WRAPPERS[layer.name]
    distribution("y", **arguments, **options)


def build_model(
    data: Any,
    formula: str | Sequence[str] | None = None,
    *,
    family: str | None = None,
    rho_margins: bool | None = None,
    priors: Mapping[str, Any] | None = None,
    shared: str | bool | None = None,
    exposure: str | Mapping[str, str] | None = None,
    frequencies: Any = None,
    fixed: Mapping[str, Any] | None = None,
    classes: int | None = None,
    factors: int | None = None,
    zero_inflated: bool | str = False,
    zero_truncated: bool = False,
    top_coded: Mapping[str, int] | int | None = None,
    terms: Mapping[str, str] | None = None,
    pool: bool = False,
    **refused: Any,
) -> pm.Model:
    """Return a PyMC model of the data, with named dimensions and weakly informative priors.

    The counts are the variable ``y``. Latent classes and factors are summed out. A posterior of the
    model carries its specification, so `predict` and `score` need no model.

    Parameters
    ----------
    data : FrequencyTable, array_like or DataFrame
        A table or rows of counts; with a formula, a data frame. A missing count is summed out.
    formula : str or list of str, optional
        As in `fit`, with any random terms, such as ``s(x)``, ``ar1(year | id)``,
        ``(1 + x | region)`` and ``(1 | region/clinic)``.
    family, rho_margins : optional
        As in `fit`.
    priors : mapping, optional
        PyMC distributions that replace the defaults, by name: ``lam`` and ``lam_shared``, or
        ``beta``, and ``share`` or ``beta_shared``; ``rho`` or ``rho_margins``;
        ``alpha`` or ``alpha_margins``;
        ``weight``; ``loading`` and ``loading_shared``; ``psi`` or ``beta_psi``; and for a grouping
        factor g, ``sd_g`` or ``sd_shared_g``; for ``s(x)``, ``sd_s_x``. A label such as
        ``"beta[a, x]"`` names one entry, and ``corr_g`` takes the concentration of its LKJ prior.
    shared, exposure, frequencies, fixed, classes, factors : optional
        As in `fit`.
    zero_inflated, zero_truncated, top_coded : optional
        As in `fit`.
    terms : mapping, optional
        Terms for the share, rho, alpha or the classes' weights, as in `fit`. Their coefficients
        are ``beta_share``, ``beta_rho``, ``beta_alpha`` and ``beta_weight``, which `priors` may
        name too.
    pool : bool
        Whether the margins borrow from each other, as in `fit`. The spreads across margins are
        ``pool_sd_beta``, ``pool_sd_alpha``, ``pool_sd_rho`` and ``pool_sd_loading``, which `priors`
        may name in place of the values that they pool.
    **refused
        The arguments ``panel`` and ``weights`` of `fit` give an error that says what to write.

    Returns
    -------
    Model
        Ready for `pm.sample`.

    Examples
    --------
    >>> model = pa.build_model(pa.datasets.australian_health(), priors={"rho": pm.Beta.dist(2, 8)})
    >>> model.free_RVs, model.coords["margin"]
    ([lam, lam_shared, rho], ('visits', 'medications'))
    """
    options = Options.among(locals())
    given = {f"{name}=": refused.pop(name, None) is not None for name in ("panel", "weights")}
    require_compatible(present(given), BUILD_MODEL)
    if refused:
        raise TypeError(f"build_model() got an unexpected keyword argument {next(iter(refused))!r}")
    design = read_design(data, options)
    recipe, rows = Recipe.of_design(design), "cell" if design.is_table else "row"
    chosen, counts = Priors(priors, recipe.open_to_priors, recipe.layout), design.rows.counts
    with pm.Model(coords={**recipe.layout.coords, rows: range(len(counts))}) as model:
        repeats = design.is_table or frequencies is not None
        _observe(
            design,
            _add_parameters(design, chosen),
            observed=with_nan(counts),
            frequencies=design.rows.frequencies if repeats else None,
            dims=(rows, "margin"),
        )
    recipe.attach(model)
    setattr(model, ROWS, design)
    return model
