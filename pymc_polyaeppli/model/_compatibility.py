"""What goes with what. Every refusal of a combination of options comes from this one table."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from pymc_polyaeppli._core.errors import Incompatible
from pymc_polyaeppli._core.laws.law import Law, Recording, Wrapper
from pymc_polyaeppli.model._specification import Specification
from pymc_polyaeppli.model.mixing._regressed_classes import ODDS

type Features = dict[str, str]
"""What a call asks for: the table's name for each feature, and the user's."""

# Features of a model.
CLASSES = "classes="
FACTORS = "factors="
PANEL = "panel="
POOL = "pool=True"
GAMMA_PANEL = "a panel's gamma frailty"
NOTHING_LATENT = "a model that lacks classes, factors and a gamma frailty"
SHARE = "a share"
SHARED = "a free shared rate"
SHARED_CLUSTERS = "shared clusters"
LEVELS = "group terms or series"
SMOOTHS = "smooths"
RANK = "rank="
COMMON = "common()"
PARTLY_RANDOM = "random terms for only some of its margins"
TERMS = "covariates for parameters other than the rates"
RANDOM_IN_TERMS = "a random term among those covariates"
ALPHA_TERMS = "terms on alpha"
CLASS_TERMS = "terms on the classes' weights"
TERMS_BY_MARGIN = "terms that differ by margin"
NO_INTERCEPT = "a margin with no free intercept"
EXPOSURE = "exposure="
FIXED_IN_POOL = "fixed values for only some margins, or for loadings"
FIXED_CORRELATIONS = "fixed correlations of that term"
INFLATION = "zero_inflated="
TRUNCATION = "zero_truncated="
WITHOUT_FACTORS = "WMPA or GammaMPA"
WITHOUT_PROPORTION = "WMPA, truncation or top-coding"
BEYOND_PAPER = "anything but the paper's two models of a table"

# Features of the data.
NO_FORMULA = "counts that have no formula"
ONE_MARGIN = "one margin only"
NO_PAIRS = "no row that records two margins"
MERGED_ROWS = "a FrequencyTable"
REPEATED_UNITS = "a panel with frequencies"
MANY_SPARSE_EFFECTS = "groups with few events, in too many margins"

# Ways to estimate a model.
WEIGHTS = "weights="
ROBUST = "robust=True"
CLUSTER = "cluster="
BALANCE = "balance=True"
PRIORS = "priors="
BOUNDED_PRIOR = "a bounded prior on a coefficient"
MLE = "method='mle'"
MAP = "method='map'"
MOMENTS = "method='moments'"
BUILD_MODEL = "build_model"

# What is asked of the result.
BOOTSTRAP = "the bootstrap"
PROFILE = "a profile interval"
LIKELIHOOD_RATIO = "a likelihood-ratio test"
AIC = "a ranking by AIC"
HISTORY = "history="
NO_EFFECTS = "group_effects=False"
FOLDS_IN_TIME = "folds by time="
FOLDS_OF_GROUPS = "folds by group="


class Conflict(NamedTuple):
    feature: str
    others: tuple[str, ...]
    reason: str
    remedy: str
    """A test carries out each of these."""


_WALD = "Write method='wald'."
_FORMULA = "Write formula='a + b ~ 1', with your own margins."

# fmt: off
CONFLICTS = [
    Conflict(CLASSES, (FACTORS,), "a fit has one mixing distribution, and pa.select tries each",
             "Leave factors= out."),
    Conflict(FACTORS, (WITHOUT_FACTORS,), "they are summed for 'mpa' and 'nb_mpa' only",
             "Write classes=2 in place of factors=."),
    Conflict(CLASSES, (GAMMA_PANEL,), "a unit has only one of them", "Write family='nb_mpa'."),
    Conflict(PANEL, (NOTHING_LATENT,), "a unit's rows then share nothing",
             "Write factors=1; or, for standard errors alone, cluster=."),
    Conflict(PANEL, (TRUNCATION,), "a unit's rows with no event are needed too",
             "Leave panel= out, or add those rows."),
    Conflict(PANEL, (LEVELS, SMOOTHS), "both would tie rows together",
             "Leave panel= out, and write a group term of its column."),
    Conflict(CLASS_TERMS, (PANEL, BALANCE), "the weights then differ by row, and bend the means",
             "Leave terms= out."),
    Conflict(ALPHA_TERMS, (GAMMA_PANEL,), "alpha then belongs to a unit, and not to a row",
             "Write family='nb_mpa' with factors=1."),
    Conflict(TERMS, (RANDOM_IN_TERMS,), "they take fixed terms only, such as '~ x'",
             "Move that term to the formula."),
    Conflict(RANK, (FIXED_CORRELATIONS,), "the factors set those", "Leave fixed= out."),
    Conflict(SHARE, (ONE_MARGIN, NO_PAIRS), "shared clusters cannot then be told from the others",
             "Write shared=False."),
    Conflict(SHARED_CLUSTERS, (MANY_SPARSE_EFFECTS,), "each row would need too many nodes",
             "Write shared=False, or use pa.build_model."),
    Conflict(TRUNCATION, (INFLATION,), "truncated data cannot show extra zeros",
             "Leave zero_inflated= out."),
    Conflict(POOL, (CLASSES,), "their multipliers have no distribution across margins",
             "Write factors=1 in place of classes=."),
    Conflict(POOL, (MAP, WEIGHTS, ROBUST, CLUSTER), "it gives the margins a prior of its own",
             "Leave pool= out."),
    Conflict(POOL, (ONE_MARGIN,), "it lets margins borrow from each other", "Leave pool= out."),
    Conflict(POOL, (TERMS_BY_MARGIN, FIXED_IN_POOL), "each value is pooled over all margins",
             "Leave pool= out."),
    Conflict(POOL, (COMMON,), "pooling already draws the margins' slopes towards one value",
             "Leave pool= out."),
    Conflict(COMMON, (PARTLY_RANDOM,), "their coefficients are not on the same footing",
             "Give each of those margins a random term."),
    Conflict(WEIGHTS, (MERGED_ROWS,), "that has merged its rows", "Give the rows themselves."),
    Conflict(PRIORS, (MLE, MOMENTS), "that would ignore them", "Write method='map'."),
    Conflict(MAP, (BOUNDED_PRIOR,), "a coefficient's prior must allow every real number",
             "Use pa.build_model."),
    Conflict(ROBUST, (LEVELS,), "rows that share effects are not independent",
             "Leave robust= out, or name clusters that hold whole units with cluster=."),
    Conflict(NO_FORMULA, (ROBUST, CLUSTER, BALANCE, EXPOSURE, TERMS), "that is for a regression",
             _FORMULA),
    Conflict(BALANCE, (NO_INTERCEPT,), "the intercepts make the totals agree",
             "Leave balance= out, or free that intercept."),
    Conflict(BALANCE, (REPEATED_UNITS,), "its errors need each unit written out",
             "Leave frequencies= out, and repeat those units under ids of their own."),
    Conflict(BALANCE, (SHARED,), "it adds to each mean", "Write shared=False."),
    Conflict(BALANCE, (WITHOUT_PROPORTION,), "the recorded means are not proportional to the rates",
             "Leave balance= out."),
    Conflict(MOMENTS, (BEYOND_PAPER, WEIGHTS), "the paper gives no moment estimator for that",
             "Write method='mle'."),
    Conflict(BUILD_MODEL, (PANEL,), "it would sum over each unit at every step",
             "Leave panel= out, and write a group term of its column."),
    Conflict(BUILD_MODEL, (WEIGHTS,), "they would give a posterior the wrong width",
             "Leave weights= out; for repeated rows there is frequencies=."),
    Conflict(BOOTSTRAP, (POOL,), "resampling would miss the bias of pooling", _WALD),
    Conflict(BOOTSTRAP, (LEVELS,), "rows that share effects cannot be resampled", _WALD),
    Conflict(PROFILE, (MOMENTS, BALANCE, WEIGHTS, ROBUST, CLUSTER, POOL),
             "it trusts the shape of the likelihood", _WALD),
    Conflict(LIKELIHOOD_RATIO, (MOMENTS, MAP, BALANCE, WEIGHTS, POOL),
             "it needs the maximum of a true likelihood", "Use pa.cross_validate."),
    Conflict(AIC, (BALANCE, WEIGHTS), "it needs the maximum of a true likelihood",
             "Use pa.cross_validate."),
    Conflict(HISTORY, (NO_EFFECTS,), "a history acts through the effects", "Leave history= out."),
    Conflict(FOLDS_IN_TIME, (FOLDS_OF_GROUPS,), "a forecast is of every group",
             "Leave group= out."),
]
# fmt: on


def present(flags: Mapping[str, object]) -> Features:
    return {name: name for name, is_on in flags.items() if is_on}


def features_of_law(law: Law) -> Features:
    """Each layer's declarations decide, so a new law needs no line in the table."""
    inputs = {x.name: np.full((1,) * (1 + len(x.axes)), 0.5) for x in law.parameters}
    features: Features = {}
    for layer in law.layers:
        is_wrapper = isinstance(layer, Wrapper)
        flags = {
            WITHOUT_FACTORS: not (layer.takes_factors or isinstance(layer, Recording)),
            WITHOUT_PROPORTION: layer.mean_factor(inputs) is None,
            INFLATION: isinstance(layer, Wrapper) and layer.adds_zeros,
            TRUNCATION: isinstance(layer, Recording) and layer.drops_zeros,
            BEYOND_PAPER: is_wrapper or layer.name not in ("mpa", "wmpa"),
        }
        written = f"{layer.name}=" if is_wrapper else f"family={layer.name!r}"
        features |= dict.fromkeys(present(flags), written)
    return features


def features_of(spec: Specification) -> Features:
    beyond_paper = {
        "a formula": spec.has_formula,
        "rho_margins=True": spec.predictors["rho"].margins,
        "shared=False": not spec.shared,
        "fixed=": spec.fixed,
        f"{spec.mixing.option}=": spec.mixing.size,
        POOL: spec.pool,
    }
    flags = {
        f"{spec.mixing.option}=": spec.mixing.size,
        PANEL: spec.panel is not None,
        POOL: spec.pool,
        COMMON: spec.predictors["lam"].common,
        SHARED: spec.has_shared_rate,
        CLASS_TERMS: ODDS.name in spec.predictors,
        NO_FORMULA: not spec.has_formula,
    }
    features = present(flags)
    for name in present(beyond_paper):
        features[BEYOND_PAPER] = name
    features |= {LEVELS if x.has_levels else SMOOTHS: x.label for x in spec.random_terms}
    return features | features_of_law(spec.law)


def refusals(features: Features) -> Iterator[str]:
    for conflict in (x for x in CONFLICTS if x.feature in features):
        for other in (x for x in conflict.others if x in features):
            pair = f"{features[conflict.feature]} and {features[other]}"
            yield f"These do not go together: {pair}, since {conflict.reason}. {conflict.remedy}"


def go_together(features: Features, *more: str) -> bool:
    return not any(refusals(features | {name: name for name in more}))


def require_compatible(features: Features, *more: str) -> None:
    if refusal := next(refusals(features | {name: name for name in more}), None):
        raise Incompatible(refusal)
