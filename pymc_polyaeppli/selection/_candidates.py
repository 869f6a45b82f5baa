"""The models that `select` chooses among, as arguments of `fit`."""

from dataclasses import dataclass, replace
from typing import Any

from pymc_polyaeppli._core.arrays import Floats
from pymc_polyaeppli._core.messages import silenced
from pymc_polyaeppli._fit import DEFAULTS, call_of, read_arguments, read_for_fit
from pymc_polyaeppli.model._compatibility import BALANCE, features_of, require_compatible
from pymc_polyaeppli.model._options import CONSTANT_RATE, Options, respecify
from pymc_polyaeppli.model._sample import Sample
from pymc_polyaeppli.model._specification import Specification
from pymc_polyaeppli.objectives._likelihood import Likelihood
from pymc_polyaeppli.objectives._marginal import Marginal, likelihood_of

RHOS = ("none", "common", "by margin")


@dataclass(frozen=True)
class Model:
    family: str
    rho: str
    shared: str
    """One of "none" and "share", or a free rate: "constant", with "terms", or "~ .", which has
    the random terms too."""
    classes: int = 1
    factors: int = 0
    terms: tuple[str, ...] = ()
    """Which of "alpha" and "weight" have the formula's fixed terms."""

    @property
    def has_rate_ratios(self) -> bool:
        return (
            self.shared in ("none", "share")
            and self.family != "wmpa"
            and "weight" not in self.terms
        )


def _fixed_terms(spec: Specification) -> str:
    """Return the text of all that any margin has among its fixed terms."""
    products = (
        ":".join(terms.factors[i].expression.source for i, _ in max(blocks, key=len))
        for term in spec.predictors["lam"].plain_terms
        for terms in term.covariates
        for blocks in filter(None, terms.blocks)
    )
    return " + ".join(filter(None, dict.fromkeys(products)))


class Candidates:
    """`given` has the arguments that hold for every model."""

    def __init__(self, data: Any, given: dict[str, Any]) -> None:
        self.data, self.given = data, given
        options = Options.among(given)
        if options.panel is not None:  # A panel needs something latent.
            options = replace(options, factors=1)
        if options.shared is None and given.get("balance"):
            options = replace(options, shared=False)
        with silenced():  # The chosen model gives the warnings once.
            self.design = read_for_fit(data, options)
        self.terms = _fixed_terms(self.design.spec)
        self.shifts: Floats | None = None
        """What the effects add to the rows' log rates, while they are held."""
        self._by_terms: dict[Any, tuple[Specification, Sample]] = {}

    def call(self, model: Model) -> dict[str, Any]:
        forms = {
            "none": False,
            "share": True,
            "constant": CONSTANT_RATE if self.design.spec.has_formula else None,
            "terms": f"~ {self.terms}",
            "~ .": "~ .",
        }
        chosen = {
            "family": model.family,
            "rho_margins": model.rho == "by margin" or None,
            "fixed": {"rho": 0.0} if model.rho == "none" else None,
            "shared": forms[model.shared],
            "classes": model.classes if model.classes > 1 else None,
            "factors": model.factors or None,
            "terms": dict.fromkeys(model.terms, f"~ {self.terms}") or None,
        }
        return call_of(chosen | self.given)

    def _read(self, model: Model) -> tuple[Specification, Sample]:
        with silenced():
            design, sample = read_arguments(self.data, self.call(model))
        if self.shifts is None or (x := design.covariates) is None:
            return design.spec, sample
        held = replace(design, covariates=replace(x, log_exposure=x.log_exposure + self.shifts))
        spec = design.spec.without(lambda term: term.is_random)
        return spec, replace(Sample.of(held), holds_effects=True)

    def objective(self, model: Model) -> Likelihood | Marginal:
        """Return its likelihood. A model that `fit` would refuse raises `Unsupported`."""
        if (key := (model.shared, model.terms, self.shifts is None)) not in self._by_terms:
            self._by_terms[key] = self._read(model)
        (spec, sample), call = self._by_terms[key], DEFAULTS | self.call(model)
        changes = {name: call[name] for name in ("family", "rho_margins", "classes", "factors")}
        changes["rho_margins"] = bool(changes["rho_margins"])
        spec = respecify(spec, **changes, fixed=call["fixed"] or {})
        require_compatible(features_of(spec), *[BALANCE] * call["balance"])
        return likelihood_of(spec, sample)
