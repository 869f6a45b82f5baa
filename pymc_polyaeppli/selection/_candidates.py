"""The models that `select` chooses among, as arguments of `fit`."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any

from pymc_polyaeppli._core.arrays import Floats
from pymc_polyaeppli._core.messages import silenced
from pymc_polyaeppli._fit import DEFAULTS, call_of, read_arguments, read_for_fit
from pymc_polyaeppli.data.formula._ranks import with_rank
from pymc_polyaeppli.model._compatibility import BALANCE, features_of, require_compatible
from pymc_polyaeppli.model._options import CONSTANT_RATE, Options, respecify
from pymc_polyaeppli.model._sample import Sample
from pymc_polyaeppli.model._specification import Specification
from pymc_polyaeppli.model.terms._random import Levelled
from pymc_polyaeppli.objectives._likelihood import Likelihood
from pymc_polyaeppli.objectives._marginal import Marginal, likelihood_of
from pymc_polyaeppli.selection._criterion import small_sample_factor

RHOS = ("none", "common", "by margin")
RANKS = (0, 1, 2)
LEVELS_FOR_A_VARIANCE = 10  # With fewer for each variance and correlation, lower ranks are tried.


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
    pool: bool = False
    rank: int | None = None
    """That of the group terms and series which have few levels, and no rank of the user's."""
    balance: bool = False
    """Whether the search itself has balanced it."""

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


def ranked(formula: Any, rank: int | None, keys: Collection[str]) -> Any:
    """Return a formula, or a list of them, with a rank in the terms that have some keys."""
    if rank is None or not keys:
        return formula
    if isinstance(formula, str):
        return with_rank(formula, rank, keys)
    return [with_rank(each, rank, keys) for each in formula]


def _has_few_levels(term: Levelled) -> bool:
    n_variances = len(term.labels) + len(term.pairs)
    return term.rank is None and term.n_levels < LEVELS_FOR_A_VARIANCE * n_variances


def _is_simpler(term: Levelled, rank: int) -> bool:
    with_it = replace(term, rank=rank)
    return with_it.n_factors is not None and len(with_it.start_angles) < len(term.pairs)


class Candidates:
    """`given` has the arguments that hold for every model."""

    def __init__(self, data: Any, given: dict[str, Any], may_pool: bool) -> None:
        self.data, self.given, self.may_pool = data, given, may_pool
        options = Options.among(given)
        if options.panel is not None:  # A panel needs something latent.
            options = replace(options, factors=1)
        if options.shared is None and given.get("balance"):
            options = replace(options, shared=False)
        with silenced():  # The chosen model gives the warnings once.
            self.design = read_for_fit(data, options)
        self.terms = _fixed_terms(self.design.spec)
        self.mean_total = float(self.design.rows.counts.clip(0).sum(axis=1).mean())
        few = [term for term in self.design.spec.levelled_terms if _has_few_levels(term)]
        keys = {rank: [term.key for term in few if _is_simpler(term, rank)] for rank in RANKS}
        self.ranks: dict[int | None, list[str]] = {rank: x for rank, x in keys.items() if x}
        """Those to try, each with the keys of the terms that it makes simpler."""
        self.shifts: Floats | None = None
        """What the effects add to the rows' log rates, while they are held."""
        self._by_terms: dict[Any, tuple[Specification, Sample]] = {}

    def surcharge(self, rank: int | None, keys: Collection[str] | None = None) -> float:
        """Return how many parameters to add for variances, which rest on the levels alone.

        The correction is that for few counts, with a term's levels for its counts. Each of a
        level's effects has a mean, a variance, and its part of the correlations.
        """
        keys = self.ranks.get(rank, []) if keys is None else keys
        total = 0.0
        for term in self.design.spec.levelled_terms:
            angles = (replace(term, rank=rank) if term.key in keys else term).start_angles
            n_variances = len(term.labels) + len(angles)
            factor = small_sample_factor(term.n_levels, 1 + n_variances / len(term.labels))
            total += n_variances * (factor - 1)
        return total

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
            "pool": model.pool,
            "balance": model.balance,
        }
        formula = ranked(self.given["formula"], model.rank, self.ranks.get(model.rank, []))
        return call_of(chosen | self.given | {"formula": formula})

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
        key = model.shared, model.terms, model.pool, model.rank, self.shifts is None
        if key not in self._by_terms:
            self._by_terms[key] = self._read(model)
        (spec, sample), call = self._by_terms[key], DEFAULTS | self.call(model)
        changes = {name: call[name] for name in ("family", "rho_margins", "classes", "factors")}
        changes["rho_margins"] = bool(changes["rho_margins"])
        spec = respecify(spec, **changes, fixed=call["fixed"] or {})
        require_compatible(features_of(spec), *[BALANCE] * call["balance"])
        return likelihood_of(spec, sample)
