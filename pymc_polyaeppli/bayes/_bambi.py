"""Our families for Bambi, which is imported only when one is asked for.

Bambi 0.21 gives every formula of a multivariate family a coefficient for each margin, and cannot
add an offset to them. It gives a constant one value for all margins. `_adapt_bambi` mends these for
our families, and changes nothing for others.
It is the only place that reaches into Bambi's private classes.
"""

import copy
import functools
import pkgutil
from importlib.metadata import version
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr

from pymc_polyaeppli._core.arguments import check_flag
from pymc_polyaeppli._core.laws.registry import get_family
from pymc_polyaeppli.distributions._multivariate import DISTRIBUTIONS

AS_SAMPLED = "_as_sampled"
"""Bambi rewrites an intercept after sampling. A copy with this suffix keeps the sampled value."""


def _is_ours(model: Any) -> bool:
    return isinstance(model.family, _family_class())


def _tied_across_margins(prior: Any) -> Any:
    """Return a prior that gives all margins one and the same coefficient."""
    from bambi.backend.utils import get_distribution_from_prior

    def tied(label: str, dims: list[str], **arguments: Any) -> Any:
        own = {name: x[..., 0] if np.ndim(x) == len(dims) else x for name, x in arguments.items()}
        own = {name: np.squeeze(x) if len(dims) == 1 else x for name, x in own.items()}
        one = get_distribution_from_prior(prior)(f"{label}_common", dims=dims[:-1] or None, **own)
        k = len(pm.modelcontext(None).coords[dims[-1]])
        return pm.Deterministic(label, one[..., None] * np.ones(k), dims=dims)

    result = copy.copy(prior)
    result.dist = tied
    return result


def _build(original: Any, self: Any, backend: Any, model: Any) -> None:
    if not _is_ours(model):
        return original(self, backend, model)
    component = self.component

    def build_offsets() -> None:
        for offset in component.offset_terms.values():
            self.output += np.reshape(offset.data, (-1, 1))

    self.build_offsets = build_offsets
    terms = [*filter(None, [component.intercept_term]), *component.common_terms.values()]
    priors = [term.prior for term in terms]
    if component.name not in model.family.by_margin:
        if component.group_specific_terms:
            raise ValueError(f"For group terms on {component.name}, use pa.build_model.")
        for term in terms:
            term.prior = _tied_across_margins(term.prior)
    before = set(backend.model.free_RVs)
    try:
        original(self, backend, model)
    finally:
        for term, prior in zip(terms, priors, strict=True):
            term.prior = prior
    if component.intercept_term is not None and component.common_terms:
        name = component.intercept_term.alias or component.intercept_term.name
        if (intercept := backend.model[name]) in set(backend.model.free_RVs) - before:
            dims = backend.model.named_vars_to_dims[name]
            pm.Deterministic(name + AS_SAMPLED, intercept, backend.model, dims)


def _build_constant(original: Any, self: Any, backend: Any, model: Any) -> None:
    """Give a constant that belongs to the margins one value for each."""
    component = self.component
    by_margin = _is_ours(model) and component.name in model.family.by_margin
    if by_margin and not isinstance(component.prior, int | float):
        backend.model.add_coords(coords := model.family.get_coords(model.response_term))
        self.component = copy.copy(component)
        self.component.prior = copy.deepcopy(component.prior)
        self.component.prior.args["dims"] = tuple(coords)
    original(self, backend, model)


def _predict_common(
    original: Any, self: Any, posterior: Any, data: Any, in_sample: bool, stacked: Any, *rest: Any
) -> Any:
    if not (_is_ours(self.spec) and self.offset_terms):
        return original(self, posterior, data, in_sample, stacked, *rest)
    # Bambi deletes the offsets' columns one by one, which works only from the last to the first.
    self, offsets = copy.copy(self), self.offset_terms
    others = {name: term for name, term in self.terms.items() if name not in offsets}
    self.terms = others | dict(reversed(offsets.items()))
    *samples, margin = stacked
    one_by_one = (posterior.sel({margin: x}, drop=True) for x in posterior[margin].to_numpy())
    parts = [original(self, x, data, in_sample, tuple(samples), *rest) for x in one_by_one]
    return xr.concat(parts, posterior[margin])


_ADAPTED = (
    ("bambi.backend.model_components:DistributionalComponent", "build", _build),
    ("bambi.backend.model_components:ConstantComponent", "build", _build_constant),
    ("bambi.model_components:DistributionalComponent", "predict_common", _predict_common),
)


@functools.cache
def _adapt_bambi() -> None:
    """Bambi has no public hook for these. Nothing is changed unless all of them are found."""
    try:
        classes = [pkgutil.resolve_name(path) for path, _, _ in _ADAPTED]
        methods = [getattr(cls, name) for cls, (_, name, _) in zip(classes, _ADAPTED, strict=True)]
    except (ImportError, AttributeError) as error:
        raise ImportError(
            f"pa.bambi_family works with Bambi 0.21, and this is {version('bambi')}, whose "
            "internals differ. Run pip install 'bambi==0.21.*', or use pa.build_model."
        ) from error
    for cls, method, (_, name, wrapper) in zip(classes, methods, _ADAPTED, strict=True):
        setattr(cls, name, _as_method(wrapper, method))


def _as_method(wrapper: Any, original: Any) -> Any:
    return lambda self, *arguments: wrapper(original, self, *arguments)


@functools.cache
def _family_class() -> Any:
    from bambi.families.multivariate import MultivariateFamily

    class PolyaAeppliFamily(MultivariateFamily):
        by_margin = ("mu", "lam", "rho_margins", "alpha_margins")

        def __reduce__(self) -> tuple[Any, ...]:
            return _unpickled_family, (), vars(self)

        def get_levels(self, response: Any) -> list[str]:
            if not response.name.startswith("c("):
                raise ValueError("List the counts on the left of the formula, as in c(a, b) ~ x.")
            return [name.strip() for name in response.name[2:-1].split(",")]

        def get_coords(self, response: Any) -> dict[str, list[str]]:
            return {f"{response.alias or response.name}_dim": self.get_levels(response)}

        def transform_backend_kwargs(self, kwargs: dict[str, Any]) -> dict[str, Any]:
            """Drop the margins' axis from what all margins share, and add it where it lacks."""
            for name in self.likelihood.params:
                x = pt.as_tensor(kwargs[name])
                if name not in self.by_margin and x.ndim:
                    kwargs[name] = x[..., 0]
                elif name in self.by_margin and x.ndim == 0:
                    kwargs[name] = x * np.ones(kwargs["observed"].shape[-1])
            return self._with_share(kwargs)

        def _with_share(self, kwargs: dict[str, Any]) -> dict[str, Any]:
            """With no shared clusters, the share is no parameter of Bambi's model."""
            return {"share": 0.0} | kwargs if "mu" in kwargs else kwargs

        def transform_kwargs(self, kwargs: dict[str, Any]) -> dict[str, Any]:
            k = kwargs[self.likelihood.parent].shape[-1]
            for name in kwargs.keys() & self.by_margin:
                if kwargs[name].shape[-1] < k:  # Bambi pads a constant's axes after its margins'.
                    kwargs[name] = kwargs[name].swapaxes(-1, -2)
            shaped = {
                name: x * np.ones(k) if name in self.by_margin else x[..., 0]
                for name, x in kwargs.items()
            }
            return self._with_share(shaped)

    return PolyaAeppliFamily


def _unpickled_family() -> Any:
    """Return a family for pickle to fill in. Stored models name this function.

    The process that loads a model may never call `bambi_family`, and needs the adaptations too.
    """
    _adapt_bambi()
    return object.__new__(_family_class())


def bambi_family(
    family: str = "mpa", *, rho_margins: bool = False, shared: bool | str | None = None
) -> Any:
    """Return a family for Bambi's formulas, such as ``c(a, b) ~ x``.

    The formula acts on the log of `mu`, each margin's mean, and may hold an ``offset()``. The other
    parameters are constant, unless `bambi.Formula` gives them terms, as in ``"share ~ x"``.

    Parameters
    ----------
    family : {"mpa", "wmpa", "gamma_mpa", "nb_mpa"}
        The distribution. Under "nb_mpa" each margin has its own shape, ``alpha_margins``.
    rho_margins : bool
        Whether each margin has its own rho, which is then named ``rho_margins``.
    shared : {True, False, "rate"}, optional
        True, the default, gives the parameter ``share``, and False no shared clusters. With "rate",
        the formula acts on ``lam``, the rate of a margin's own clusters, beside a free
        ``lam_shared``. An exposure must then be in the formulas of both. What `bambi.interpret`
        calls the mean is then ``lam``, so give it the counts as its target, as in
        ``target="c(a, b)"``. WMPA has only this form.

    Returns
    -------
    bambi.Family
        With default priors for the parameters that have no terms.
    """
    law = get_family(family)
    check_flag("rho_margins", rho_margins)
    if shared is None:
        shared = "rate" if law.clusters.weighted else True
    if shared != "rate" and not isinstance(shared, bool):
        raise ValueError(f"shared must be True, False or 'rate'; got {shared!r}.")
    if shared != "rate" and law.clusters.weighted:
        raise ValueError("WMPA's means are not proportional to its rates. Write shared='rate'.")
    try:
        import bambi
    except ImportError as error:
        raise ImportError("pa.bambi_family needs Bambi: pip install bambi") from error
    _adapt_bambi()
    rho = "rho_margins" if rho_margins else "rho"
    parent = "lam" if shared == "rate" else "mu"
    links, priors = {parent: "log"}, {}
    if shared == "rate":
        links["lam_shared"] = "log"
        priors["lam_shared"] = bambi.Prior("HalfNormal", sigma=1)
    elif shared:
        links["share"] = "logit"
        priors["share"] = bambi.Prior("Beta", alpha=1, beta=1)
    links[rho] = "logit"
    priors[rho] = bambi.Prior("Beta", alpha=1, beta=1.5)
    if law.shape is not None:
        links[law.shape.name] = "log"
        priors[law.shape.name] = bambi.Prior("LogNormal", mu=1, sigma=2)
    likelihood = bambi.Likelihood(law.label, list(links), parent=parent, dist=DISTRIBUTIONS[family])
    result = _family_class()(family, likelihood, links)
    result.set_default_priors(priors)
    return result
