"""The likelihood-ratio test of one fit within another."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from pymc_polyaeppli._core.arrays import Ints
from pymc_polyaeppli._core.matrices import dense
from pymc_polyaeppli._core.messages import warn
from pymc_polyaeppli._core.parameters import RHO
from pymc_polyaeppli._result import Fit
from pymc_polyaeppli.data.formula._terms import Terms
from pymc_polyaeppli.model._compatibility import LIKELIHOOD_RATIO, require_compatible
from pymc_polyaeppli.model._design import Design
from pymc_polyaeppli.model._specification import Specification
from pymc_polyaeppli.model._variable import Variable
from pymc_polyaeppli.model.terms._common import Common
from pymc_polyaeppli.report._point import CALIBRATED, PointFit

ROUNDING = 1e-3  # A difference of log-likelihoods that quadrature or rounding could give.


@dataclass(frozen=True)
class LikelihoodRatio:
    """The result of `likelihood_ratio`."""

    statistic: float
    """Twice the gain in log-likelihood."""
    df: int
    """The number of further parameters."""
    p_value: float


def require_fits(fits: dict[Any, Any]) -> None:
    for name, fit in fits.items():
        if not isinstance(fit, Fit):
            raise ValueError(f"{name!r} must be a result of pa.fit; got {type(fit).__name__}.")


def require_same_data(fits: dict[Any, Any]) -> None:
    """Refuse fits whose log-likelihoods cannot be compared."""
    require_fits(fits)
    (first, ours), *others = ((name, fit._fitted) for name, fit in fits.items())
    for name, theirs in others:
        if ours.digest != theirs.digest:
            raise ValueError(
                f"{first!r} and {name!r} are fits of different data: their counts, weights or "
                f"top-coding differ (n = {ours.n:,} and {theirs.n:,})."
            )


type _Counts = Callable[[Common], bool]
"""Whether a fit's common terms count among each margin's."""


class _Columns(NamedTuple):
    labels: list[str]
    """Those of a design matrix."""
    columns: list[str]
    """Those of the frame that it reads."""

    @classmethod
    def of(cls, *parts: Terms) -> Self:
        return cls([x for y in parts for x in y.labels], [x for y in parts for x in y.columns])


def _designs(fit: Fit, counts_common: _Counts) -> dict[str, tuple[Any, Any]]:
    """Return each linear predictor's terms, and its matrix if the fit has its rows."""
    spec, x = fit._fitted.spec, fit._design and fit._design.covariates
    found: dict[str, tuple[Any, Any]] = {}
    for term in spec.own_terms:
        predictor = spec.predictors[term.parameter.name]
        for margin, own in term.by_margin():
            terms = _Columns.of(own)
            matrix = term.own_columns(x.matrices[term.name], own) if x else None
            if (common := predictor.common_of(margin)) and counts_common(common):
                terms = _Columns.of(own, *common.covariates)
                matrix = predictor.plain_columns(x, margin, own) if x else None
            name = term.parameter.suffix[1:]
            if margin is not None and name:
                found[f"{name} for {margin!r}"] = terms, matrix
            elif term.parameter.axes and name:  # One rho stands for each margin's.
                found |= {f"{name} for {each!r}": (terms, matrix) for each in spec.margins}
            else:
                found[name or repr(margin)] = terms, matrix
    return found


def _differs(small: PointFit, large: PointFit, key: str, by_name: bool = False) -> bool:
    """Whether two fits' values of something differ. A saved fit may have only its name."""
    if key not in small.fingerprint or key not in large.fingerprint:
        return by_name
    return not np.allclose(small.fingerprint[key], large.fingerprint[key], 1e-9, 1e-12)


def _paired_rows(small: Design | None, large: Design | None) -> list[Ints] | None:
    """Return an order for each fit's rows in which they pair up, if there is one."""
    if small is None or large is None or small.frame is None or large.frame is None:
        return None
    common, counts, orders = small.frame.columns.intersection(large.frame.columns), [], []
    for design, frame in ((small, small.frame), (large, large.frame)):
        theirs = design.rows.counts[:, np.argsort(design.spec.margins)]
        ranks = [pd.factorize(np.asarray(frame[name]), sort=True)[0] for name in common]
        orders.append(np.lexsort([*ranks, *theirs.T]))
        counts.append(theirs[orders[-1]])
    return orders if np.array_equal(counts[0], counts[1]) else None


def _unnested_terms(small: Fit, large: Fit) -> Iterator[str]:
    """The larger model's common terms can stand in only for ones that the same margins share."""
    ours = small._fitted.spec.predictors["lam"].common

    def stands_in(theirs: Common) -> bool:
        return ours is not None and set(theirs.present) <= set(ours.present)

    orders = _paired_rows(small._design, large._design)
    yield from _unspanned(small, large, orders, lambda _: False, lambda _: False)
    if ours is not None:
        yield from _unspanned(small, large, orders, lambda _: True, stands_in)


def _unspanned(
    small: Fit, large: Fit, orders: list[Ints] | None, in_small: _Counts, in_large: _Counts
) -> Iterator[str]:
    theirs = _designs(large, in_large)
    for name, (terms, matrix) in _designs(small, in_small).items():
        other, other_matrix = theirs.get(name, (None, None))
        if orders and other is not None:
            inner, outer = dense(matrix)[orders[0]], dense(other_matrix)[orders[1]]
            outer = outer / np.linalg.norm(outer, axis=0)
            left = np.linalg.norm(inner - outer @ np.linalg.lstsq(outer, inner)[0], axis=0)
            extra = np.array(terms.labels)[left > 1e-6 * np.linalg.norm(inner, axis=0)].tolist()
        else:
            extra = [x for x in terms.columns if other is None or x not in other.columns]
            unmatched = [
                label
                for label in (terms.labels if other is not None and not extra else ())
                if label not in other.labels
                or _differs(small._fitted, large._fitted, f"term {label}")
            ]
            if unmatched:
                warn(
                    f"The second fit lacks {unmatched} in the terms of {name}, or has other values "
                    "of them. Without the same rows in both, the test cannot check that the "
                    "second's terms span those. If they do not, it is not valid."
                )
        if extra:
            yield f"only the first has {extra} in the terms of {name}"


def _value_in(fitted: PointFit, label: str, variable: Variable) -> float | None:
    """Return the value at which a fit holds another model's parameter, or None if it is free."""
    layout = fitted.layout
    if label in layout.labels:
        at = np.array([layout.labels.index(label)])
    elif variable.of_effects:
        return 0.0
    elif alike := [x for x in layout.variables.values() if x.parameter == variable.parameter]:
        if variable.is_coefficient:
            return 0.0 if alike[0].is_coefficient else None
        at = alike[0].present
    else:
        return None if variable.is_coefficient else variable.parameter.off
    values = fitted.values[at]
    return float(values[0]) if layout.held[at].all() and (values == values[0]).all() else None


def _only_in(first: Specification, second: Specification) -> list[str]:
    """Return the first model's parameters that the second has switched off."""
    return [name for name in first.predictors if name not in second.predictors]


def _lacks_an_sd(small: PointFit, large: PointFit, ours: str, theirs: str) -> bool:
    """Whether the second fit lacks, or holds, a standard deviation that the first estimates.

    `ours` and `theirs` are their names for one term's standard deviations.
    """
    for at in small.layout.variables[ours].present:
        label = theirs + small.layout.labels[at].removeprefix(ours)
        is_held = label in large.spec.fixed and not small.layout.held[at]
        if is_held or label not in large.layout.labels:
            return True
    return False


def _unnested_random_terms(small: PointFit, large: PointFit) -> Iterator[str]:
    for term in small.spec.random_terms:
        other = next(filter(term.lies_within, large.spec.random_terms), None)
        sd = term.prior_names[0]
        if other is None and sd in large.layout.variables:
            yield f"the second's {sd} is of another term, as with another df, period or time"
        elif other is None or _lacks_an_sd(small, large, sd, other.prior_names[0]):
            yield f"only the first has all of {sd}"
        elif len(term.start_angles) > len(other.start_angles):
            yield f"the first has the higher rank in {term.label}"


def _unnested(small: Fit, large: Fit) -> Iterator[str]:
    """Yield each plain reason why the first model is no special case of the second."""
    ours, theirs = small._fitted.spec, large._fitted.spec
    if ours.family != theirs.family and not (ours.family.name == "mpa" and theirs.family.shape):
        yield f"{theirs.family.label} does not contain {ours.family.label}"
    for name in {x.name for x in ours.recordings} ^ {x.name for x in theirs.recordings}:
        yield f"they differ in {name}"
    if _differs(small._fitted, large._fitted, "exposure", ours.exposure != theirs.exposure):
        yield "they differ in exposure"
    if (ours.mixing.adds or ours.family.ties_margins) and _differs(
        small._fitted, large._fitted, "panel", ours.panel != theirs.panel
    ):
        yield "they differ in panel"
    for name in _only_in(ours, theirs):
        option = "shared" if name == "share" else ours.option_of(ours.predictors[name].parameter)
        yield f"the first has more of {option}="
    if ours.mixing.size > theirs.mixing.size * (ours.mixing.option == theirs.mixing.option):
        yield f"the first has more of {ours.mixing.option}="
    layout = large._fitted.layout
    common_rho = next(x for x in layout.variables.values() if x.parameter == RHO)
    if ours.predictors["rho"].margins and not theirs.predictors["rho"].margins:  # noqa: SIM102
        if _value_in(small._fitted, "rho", common_rho) is None:
            yield "only the first has a rho for each margin"
    for label, value in theirs.fixed.items():
        if _value_in(small._fitted, label, layout.find(label, "fixed")[0]) != value:
            yield f"only the second holds {label} at {value:g}"
    yield from _unnested_random_terms(small._fitted, large._fitted)
    yield from _unnested_terms(small, large)


def _switched_on(small: PointFit, large: PointFit) -> list[str]:
    """Return the larger model's parameters that the smaller lacks, or holds where they are off."""
    layout, found = small.layout, _only_in(large.spec, small.spec)
    for x in layout.variables.values():
        is_off = layout.held[x.present] & (small.values[x.present] == x.parameter.off)
        theirs = large.spec.predictors.get(x.parameter.name)
        if is_off.any() and not x.is_coefficient and theirs and theirs.terms:
            found.append(x.parameter.name)
    return found


def _tests_a_boundary(small: PointFit, large: PointFit) -> bool:
    """Whether the smaller model holds a parameter that the larger frees at an end of its range."""
    if _switched_on(small, large):
        return True
    layout = large.layout
    return any(
        _value_in(small, layout.labels[at], x) in (x.values.lower, x.values.upper)
        for x in layout.variables.values()
        for at in x.present[~layout.held[x.present]]
    )


def _adds_unidentified(small: PointFit, large: PointFit) -> bool:
    """Whether the larger model has parameters that mean nothing where it equals the smaller."""
    ours, theirs = small.spec, large.spec
    if (ours.mixing.option, ours.mixing.size) != (theirs.mixing.option, theirs.mixing.size):
        return True
    if theirs.shared and not ours.shared and theirs.mixing.size:
        return True
    added = _switched_on(small, large)
    return any(x.parameter.name in added and len(x.labels) > 1 for x in theirs.fixed_terms)


def likelihood_ratio(small: Fit, large: Fit) -> LikelihoodRatio:
    """Test a model against a larger one that contains it.

    If the smaller model lies on the boundary of the larger, as with ``rho = 0`` or no shared
    clusters, the reference is an equal mixture of chi-square laws with df and df - 1 degrees of
    freedom. That is exact in large samples for one such parameter, and conservative for several.
    No chi-square law holds for the number of classes or factors, nor for a shared rate or zero
    inflation that is added together with its covariates or multipliers. There the p-value is NaN.

    Parameters
    ----------
    small, large : Fit
        Maximum-likelihood fits of the same counts, without weights. Fits that are plainly not
        nested are refused.

    Returns
    -------
    LikelihoodRatio
        It has the attributes ``statistic``, ``df`` and ``p_value``.

    Examples
    --------
    >>> table = pa.datasets.australian_health()
    >>> test = pa.likelihood_ratio(pa.fit(table), pa.fit(table, rho_margins=True))
    >>> round(test.statistic, 1), test.df
    (69.9, 1)
    """
    require_same_data({"small": small, "large": large})
    ours, theirs = small._fitted, large._fitted
    for fitted in (ours, theirs):
        require_compatible(fitted.features, LIKELIHOOD_RATIO)
    df, statistic = theirs.n_params - ours.n_params, 2 * (theirs.loglik - ours.loglik)
    reasons = [] if df > 0 else ["the second must have more parameters than the first"]
    reasons += _unnested(small, large)
    reasons += ["the second fits worse"] if statistic < -2 * ROUNDING else []
    if reasons:
        raise ValueError(f"The models are not nested: {reasons[0]}. pa.compare ranks any fits.")
    statistic = max(statistic, 0.0)
    if {ours.errors, theirs.errors} - {"model", CALIBRATED}:
        warn("This test trusts the likelihood, and ignores the robust errors. anova() uses them.")
    if _adds_unidentified(ours, theirs):
        warn(
            "The statistic is not chi-square for the number of classes or factors, nor for a "
            "parameter, such as a shared rate, that is added together with its effects. So there "
            "is no p-value. Compare their BIC, or their scores on held-out rows."
        )
        return LikelihoodRatio(statistic, df, np.nan)
    p_value = chdtrc(df, statistic)
    if _tests_a_boundary(ours, theirs):
        fewer = chdtrc(df - 1, statistic) if df > 1 else float(statistic < 1e-8)
        p_value = (p_value + fewer) / 2
    return LikelihoodRatio(statistic, df, float(p_value))
