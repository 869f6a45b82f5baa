"""The arguments that choose a model. They become a specification here, and nowhere else."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any, Self

import numpy as np

from pymc_polyaeppli._core.arguments import by_margin, check_count, check_flag
from pymc_polyaeppli._core.laws.law import Law
from pymc_polyaeppli._core.laws.registry import WRAPPERS, get_family
from pymc_polyaeppli._core.mixing.factors import MAX_FACTORS
from pymc_polyaeppli._core.parameters import LAM_SHARED, RATES, RHO, SHARE, Parameter
from pymc_polyaeppli.data.formula._syntax import has_dot, read_terms
from pymc_polyaeppli.data.formula._terms import INTERCEPT
from pymc_polyaeppli.model import _compatibility as table
from pymc_polyaeppli.model._predictor import Predictor
from pymc_polyaeppli.model._specification import Specification
from pymc_polyaeppli.model.mixing._classes import MAX_CLASSES, LatentClasses
from pymc_polyaeppli.model.mixing._factors import LatentFactors, PooledFactors
from pymc_polyaeppli.model.mixing._gamma import SharedGamma
from pymc_polyaeppli.model.mixing._mixing import Mixing
from pymc_polyaeppli.model.mixing._regressed_classes import ODDS, RegressedClasses
from pymc_polyaeppli.model.terms._common import Common
from pymc_polyaeppli.model.terms._fixed import Fixed
from pymc_polyaeppli.model.terms._random import Levelled
from pymc_polyaeppli.model.terms._term import Term

CONSTANT_RATE = "~ 1"  # As `shared`: a free shared rate with no covariates, as in the paper.
OF_SHARE = ("share", "beta_share", "multiplier_shared", "loading_shared")
"""The variables that a regression's default has only with its share."""


def is_true(value: Any) -> bool:
    return isinstance(value, bool | np.bool) and bool(value)


def _right_side(text: str) -> str:
    return text.strip().removeprefix("~").strip()


def _open_to_terms(spec: Specification, name: Any) -> Parameter:
    """Return the parameter that a key of `terms=` names."""
    known = {x.suffix[1:]: x for x in spec.family.parameters if x not in RATES}
    if name == SHARE.name:
        if not spec.has_share:
            raise ValueError(
                "terms['share'] is for a model with a share. Take it out of terms=, or write "
                "shared=True."
            )
        return SHARE
    if name == ODDS.stem:
        if not isinstance(spec.mixing, LatentClasses):
            raise ValueError("terms['weight'] is for the weights of classes. Write classes=2.")
        return ODDS
    if name not in known:
        raise ValueError(
            f"terms names {name!r}, but under {spec.family.label} it takes {[*known, SHARE.name]}, "
            "and with classes 'weight'. The rates and any zero inflation get their terms from "
            "their own arguments."
        )
    if known[name] in spec.mixing.adds:
        table.require_compatible({}, table.ALPHA_TERMS, table.GAMMA_PANEL)
    return known[name]


@dataclass(frozen=True)
class Options:
    """As the user gave them to `fit`, `select` or `build_model`."""

    formula: Any = None
    family: Any = None
    rho_margins: Any = None
    shared: Any = None
    exposure: Any = None
    frequencies: Any = None
    weights: Any = None
    fixed: Any = None
    classes: Any = None
    factors: Any = None
    panel: Any = None
    terms: Any = None
    pool: Any = False
    priors: Any = None
    is_fold: bool = False
    """Whether the rows are one fold of those that the user gave. What these alone do not identify
    is then held at zero, and not refused."""
    wrappers: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def among(cls, arguments: Mapping[str, Any]) -> Self:
        """Pick the options out of all the arguments of a public function."""
        own = {x.name: arguments[x.name] for x in fields(cls) if x.name in arguments}
        wrappers = {x.name: arguments[x.name] for x in WRAPPERS if x.name in arguments}
        return cls(**own, wrappers=wrappers)

    @property
    def asks_for_share(self) -> bool:
        """Whether the user did so in a regression, outright or by naming one of its variables."""
        if self.formula is None or self.shared is not None:
            return self.formula is not None and is_true(self.shared)
        named = (x for x in (self.terms, self.fixed, self.priors) if isinstance(x, Mapping))
        stems = {str(key).partition("[")[0] for keys in named for key in keys}
        return not stems.isdisjoint(OF_SHARE)

    def with_defaults(self) -> Self:
        """Fill in what was left out. A table gets the paper's model, whose shared rate is free."""
        is_regression = self.formula is not None
        family = self.family
        if family is None:
            family = "nb_mpa" if is_regression else "mpa"
        rho_margins = self.rho_margins
        if rho_margins is None:
            rho_margins = is_regression and self.family is None
        shared = self.shared
        if shared is None or is_true(shared):
            shared = True if is_regression else CONSTANT_RATE
        return replace(self, family=family, rho_margins=rho_margins, shared=shared)

    def _mixing(self, law: Law) -> Mixing:
        classes = 1 if self.classes is None else self.classes
        classes = check_count("classes", classes, 1, MAX_CLASSES)
        factors = check_count("factors", self.factors or 0, 0, MAX_FACTORS)
        is_gamma_panel = self.panel is not None and law.family.ties_margins
        flags = {
            table.CLASSES: classes > 1,
            table.FACTORS: factors,
            table.PANEL: self.panel is not None,
            table.GAMMA_PANEL: is_gamma_panel,
            table.NOTHING_LATENT: classes == 1 and not factors and not is_gamma_panel,
            table.POOL: check_flag("pool", self.pool),
        }
        table.require_compatible(table.present(flags) | table.features_of_law(law))
        if is_gamma_panel:
            return SharedGamma()
        if factors:
            return PooledFactors(factors) if self.pool else LatentFactors(factors)
        return LatentClasses(classes) if classes > 1 else Mixing()

    def _law(self, margins: tuple[str, ...]) -> Law:
        law: Law = get_family(self.family)
        for wrapper in (x for x in WRAPPERS if x.name in self.wrappers):
            law = wrapper.from_option(law, self.wrappers[wrapper.name], margins)
        return law

    def _shared_terms(self) -> str | None:
        """Return the text of a free shared rate's terms, or None if there is no such rate."""
        if isinstance(self.shared, bool | np.bool):
            return None
        if not isinstance(self.shared, str):
            raise ValueError(
                f"shared must be True, False, or terms such as '~ x + z'; got {self.shared!r}."
            )
        text = _right_side(self.shared)
        return text if has_dot(text) or any(read_terms(text)) else None

    def right_sides(self, spec: Specification) -> dict[Parameter, str]:
        """Return the text of the terms of each parameter but lam, if it has any."""
        texts = {} if (shared := self._shared_terms()) is None else {LAM_SHARED: shared}
        for layer in spec.wrappers:
            if isinstance(text := self.wrappers.get(layer.name), str):
                texts[layer.adds[0]] = _right_side(text)
        if not isinstance(self.terms, Mapping | None):
            raise ValueError(
                f"terms must map names to terms, such as {{'rho': '~ x'}}; got {self.terms!r}."
            )
        for name, text in (self.terms or {}).items():
            if not isinstance(text, str):
                raise ValueError(f"terms[{name!r}] must be terms such as '~ x + z'; got {text!r}.")
            texts[_open_to_terms(spec, name)] = _right_side(text)
        return texts

    def specify(self, margins: tuple[str, ...]) -> Specification:
        """Return the model, with no terms and no fixed values yet, or refuse the combination.

        The family, `rho_margins` and `shared` must be given, as they are `with_defaults`.
        """
        law, exposure = self._law(margins), self.exposure
        common = () if check_flag("rho_margins", self.rho_margins) else (RHO,)
        absent = () if self._shared_terms() is not None else (LAM_SHARED,)
        lam, *others = law.parameters
        parameters = [lam, SHARE, *others] if is_true(self.shared) else law.parameters
        predictors = {
            x.name: Predictor(x, margins if x.axes and x not in common else ())
            for x in parameters
            if x not in absent
        }
        if isinstance(exposure, Mapping):
            exposure = by_margin("exposure", exposure, margins)
        mixing, pool = self._mixing(law), check_flag("pool", self.pool)
        return Specification(margins, law, predictors, mixing, self.panel, exposure, pool=pool)


def with_terms(spec: Specification, terms: Iterable[Term]) -> Specification:
    """Give each parameter its terms. Those of a parameter that the model lacks are left out."""
    terms = sorted(terms, key=lambda term: (term.is_random, isinstance(term, Common)))
    if not spec.has_shared_rate:
        terms = [replace(x, joins_shared=False) if isinstance(x, Levelled) else x for x in terms]
    predictors = {
        name: replace(x, terms=tuple(term for term in terms if term.parameter == x.parameter))
        for name, x in spec.predictors.items()
    }
    if spec.has_shared_rate:
        joined = tuple(x for x in terms if isinstance(x, Levelled) and x.joins_shared)
        predictors[LAM_SHARED.name] = replace(predictors[LAM_SHARED.name], joined=joined)
    return _with_class_terms(replace(spec, predictors=predictors), terms)


def _with_class_terms(spec: Specification, terms: list[Term]) -> Specification:
    predictors = {name: x for name, x in spec.predictors.items() if name != ODDS.name}
    if not isinstance(mixing := spec.mixing, LatentClasses):
        return replace(spec, predictors=predictors)
    mixing = LatentClasses(mixing.size)
    for term in (x for x in terms if isinstance(x, Fixed) and x.parameter == ODDS):
        if term.labels[0] != INTERCEPT:
            raise ValueError("terms['weight'] needs its intercept. Leave the 0 or the -1 out.")
        predictors[ODDS.name] = Predictor(ODDS, (), (term,))
        mixing = RegressedClasses(mixing.size, term.labels)
    return replace(spec, predictors=predictors, mixing=mixing)


def arguments_of(spec: Specification) -> dict[str, Any]:
    """Return the arguments that give a model, apart from its terms and fixed values."""
    sizes = {"classes": None, "factors": None}
    return {
        "family": spec.family.name,
        "exposure": spec.exposure,
        "shared": CONSTANT_RATE if spec.has_shared_rate else spec.has_share,
        "rho_margins": bool(spec.predictors[RHO.name].margins),
        "panel": spec.panel,
        "pool": spec.pool,
        **{name: spec.mixing.size if name == spec.mixing.option else None for name in sizes},
        **{wrapper.name: wrapper.option_off(spec.k) for wrapper in WRAPPERS},
        **{layer.name: layer.option for layer in spec.wrappers},
    }


def respecify(spec: Specification, **changes: Any) -> Specification:
    """Return the model with some arguments changed. Any `fixed` must be by label."""
    other = Options.among(arguments_of(spec) | changes).specify(spec.margins)
    return replace(with_terms(other, spec.terms), fixed=changes.get("fixed", spec.fixed))
