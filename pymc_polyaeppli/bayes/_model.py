"""PyMC models for tables, regressions and grouped data."""

from collections.abc import Mapping, Sequence
from typing import Any

import pymc as pm
import pytensor.tensor as pt

from pymc_polyaeppli._core.laws.law import Wrapper
from pymc_polyaeppli.bayes._latent import add_classes, add_factors
from pymc_polyaeppli.bayes._priors import Priors
from pymc_polyaeppli.bayes._rates import rate_scales, regression_values
from pymc_polyaeppli.bayes._recipe import Recipe
from pymc_polyaeppli.data._counts import with_nan
from pymc_polyaeppli.distributions._multivariate import DISTRIBUTIONS
from pymc_polyaeppli.distributions._wrappers import WRAPPERS
from pymc_polyaeppli.model._design import Design
from pymc_polyaeppli.model._options import Options
from pymc_polyaeppli.model._reading import read_design


def _add_parameters(design: Design, recipe: Recipe, priors: Priors) -> dict[str, Any]:
    """Add all variables to the model in context. Return the law's arguments, by name."""
    spec, scales, variables = design.spec, rate_scales(design), recipe.layout.variables
    rho = "rho_margins" if spec.rho_margins else "rho"
    values: dict[str, Any] = {"lam_shared": 0.0}
    if not spec.has_formula:
        values["lam"] = priors.add("lam", lambda: pm.HalfNormal.dist(2 * scales), ("margin",))
        if spec.shared:
            values["lam_shared"] = priors.add(
                "lam_shared", lambda: pm.HalfNormal.dist(scales.min())
            )
    values[rho] = priors.add(rho, lambda: pm.Beta.dist(1, 1.5), variables[rho].dims)
    typical = values
    if spec.has_formula:
        typical, kind = regression_values(design, recipe.groups, values[rho], priors)
        values |= {name: x if kind is None else x[kind] for name, x in typical.items()}
    if (shape := spec.base.shape) is not None:
        values[shape.name] = priors.add(shape.name, lambda: pm.LogNormal.dist(1, 2), shape.axes)
    if spec.classes:
        size = pt.ones(spec.k) / (1 - values[rho])
        own = size * pt.atleast_2d(typical["lam"]).mean(axis=0)
        shared = size.sum() * pt.mean(typical.get("lam_shared", 0.0))
        values |= add_classes(priors, pt.concatenate([own, shared[None]]))
    if spec.factors:
        values |= add_factors(priors, design)
    if "psi" in variables:
        values["psi"] = priors.add("psi", lambda: pm.Beta.dist(2, 1))
    return values


def _observe(design: Design, values: dict[str, Any], **options: Any) -> None:
    """Add the counts: the family, inside each of the specification's wrappers."""
    spec = design.spec
    law = spec.as_recorded(spec.population_law("at_risk" in values))
    values = values | {"upper": list(spec.top_coded)}
    own = ("lam", "lam_shared", "rho", "rho_margins", *(x.name for x in law.family.parameters))
    distribution, arguments = DISTRIBUTIONS[spec.family], {x: values[x] for x in own if x in values}
    for layer in reversed(law.layers):
        if isinstance(layer, Wrapper):
            names = ["upper"] if layer.name == "top_coded" else [x.name for x in layer.adds]
            arguments = {"dist": distribution.dist(**arguments)} | {x: values[x] for x in names}
            distribution = WRAPPERS[layer.name]
    distribution("y", **arguments, **options)


def build_model(
    data: Any,
    formula: str | Sequence[str] | None = None,
    *,
    family: str = "mpa",
    rho_margins: bool = False,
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
        As in `fit`. It may also hold group terms, such as ``(1 | region)``, ``(1 + x | region)``
        and ``(1 | region/clinic)``.
    family : {"mpa", "wmpa", "gamma_mpa", "nb_mpa"}
        The law of the number of clusters. See the functions of those names in `pa.stats`.
    rho_margins : bool
        Whether each margin has its own rho.
    priors : mapping, optional
        PyMC distributions that replace the defaults, by name: ``lam`` and ``lam_shared``, or
        ``beta`` and ``beta_shared``; ``rho`` or ``rho_margins``; ``alpha`` or ``alpha_margins``;
        ``weight``; ``loading`` and ``loading_shared``; ``psi`` or ``beta_psi``; and for a grouping
        factor g, ``sd_g`` or ``sd_shared_g``.
    shared : str or False, optional
        The terms of the shared rate, which may hold group terms; by default it is constant. False
        leaves shared clusters out.
    exposure : str or mapping, optional
        The column that multiplies all rates, or a column by margin, as in ``{"a": "years_a"}``.
        By margin, 0 means not at risk, a margin that is not named has exposure 1, and shared
        clusters take the least positive exposure.
    frequencies : str or array_like, optional
        The column that says how often each row was seen. Without a formula, an array will do.
    fixed : mapping, optional
        Values to hold, by name or by label, such as ``{"rho": 0}`` or ``{"beta[a, x]": 1}``.
    classes : int, optional
        The number of latent classes, each with a multiplier on each rate.
    factors : int, optional
        The number of latent normal factors on the log rates, from 1 to 3, for "mpa" and "nb_mpa".
    zero_inflated : bool or str
        Whether the row with no event has extra mass. Terms such as ``"~ x"`` act on the logit of
        psi, the chance that a row is not such an extra zero.
    zero_truncated : bool
        Whether rows with no event were never recorded.
    top_coded : mapping or int, optional
        The count from which on a margin reads "or more", as in ``{"a": 8}``, or one for all.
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
    if (panel := refused.pop("panel", None)) is not None:
        raise ValueError(
            f"build_model does not take panel=. For an effect of each unit, add (1 | {panel}) to "
            "the formula. pa.fit takes panel=, and is far quicker with many units."
        )
    if refused.pop("weights", None) is not None:
        raise ValueError(
            "build_model does not take weights=, which would give a posterior the wrong spread. "
            "For repeated rows write frequencies=; for survey weights use pa.fit."
        )
    if refused:
        raise TypeError(f"build_model() got an unexpected keyword argument {next(iter(refused))!r}")
    options = Options(
        formula=formula,
        family=family,
        rho_margins=rho_margins,
        shared=shared,
        exposure=exposure,
        frequencies=frequencies,
        fixed=fixed,
        classes=classes,
        factors=factors,
        zero_inflated=zero_inflated,
        zero_truncated=zero_truncated,
        top_coded=top_coded,
    )
    design = read_design(data, options)
    recipe, rows = Recipe.of_design(design), "cell" if design.is_table else "row"
    chosen, counts = Priors(priors, recipe.open_to_priors, recipe.layout), design.rows.counts
    with pm.Model(coords={**recipe.layout.coords, rows: range(len(counts))}) as model:
        repeats = design.is_table or frequencies is not None
        _observe(
            design,
            _add_parameters(design, recipe, chosen),
            observed=with_nan(counts),
            frequencies=design.rows.frequencies if repeats else None,
            dims=(rows, "margin"),
        )
    recipe.attach(model)
    return model
