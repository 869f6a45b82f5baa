"""The entry to all fits."""

import inspect
from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pymc_polyaeppli._core.arguments import check_flag
from pymc_polyaeppli._core.arrays import Ints
from pymc_polyaeppli._core.messages import warn
from pymc_polyaeppli._core.parameters import LAM
from pymc_polyaeppli._core.progress import progress
from pymc_polyaeppli._result import Fit
from pymc_polyaeppli.data._frames import as_frame
from pymc_polyaeppli.data.formula._columns import complete_column
from pymc_polyaeppli.data.formula._grouping import level_labels
from pymc_polyaeppli.data.formula._suspects import warn_of_lookalikes
from pymc_polyaeppli.estimation._diagnosis import problems
from pymc_polyaeppli.estimation._estimate import Estimate, Method, Solution
from pymc_polyaeppli.estimation._estimation import estimate
from pymc_polyaeppli.estimation._point_fit import point_fit
from pymc_polyaeppli.estimation._values import with_errors
from pymc_polyaeppli.integration._design import EffectsDesign
from pymc_polyaeppli.integration._parts import check_size, parts_of
from pymc_polyaeppli.integration._rows import EffectRows
from pymc_polyaeppli.integration._rules import is_slow_when_tied
from pymc_polyaeppli.model import _compatibility as table
from pymc_polyaeppli.model._default_share import without_share
from pymc_polyaeppli.model._design import Design
from pymc_polyaeppli.model._layout import Layout
from pymc_polyaeppli.model._options import Options, respecify
from pymc_polyaeppli.model._reading import read_design
from pymc_polyaeppli.model._sample import Sample
from pymc_polyaeppli.objectives._marginal import likelihood_of
from pymc_polyaeppli.report._point import METHODS
from pymc_polyaeppli.report.checks._imbalance import imbalances

MAX_MARGINS = 1000  # Newton's method factorises a matrix with a few rows for each.


def read_for_fit(data: Any, options: Options) -> Design:
    design = read_design(data, options)
    if design.spec.k > MAX_MARGINS:
        raise ValueError(
            f"The data have {design.spec.k:,} margins; the limit for a fit is {MAX_MARGINS:,}. "
            "Each row should be one observation, and each column one kind of count."
        )
    table.require_compatible(table.features_of(design.spec))
    if design.spec.random_terms:
        _check_random_terms(design)
    if design.spec.has_share and not options.asks_for_share and (reason := _why_too_slow(design)):
        return without_share(design, reason)
    return design


def _why_too_slow(design: Design) -> str:
    """Say why a share would take too long beside the random terms, if it would."""
    if not design.spec.levelled_terms:
        return ""
    sample = Sample.of(design)
    assert sample.covariates is not None
    spec = design.spec
    x = sample.covariates
    effects = EffectsDesign.of_seen(parts_of(Layout(spec)), x, spec.k + 1)
    rows = EffectRows.of(spec, x, sample.counts, sample.row_weights, sample.frequencies, effects)
    if is_slow_when_tied(rows):
        return "they are too slow to fit beside so many effects with few events each"
    return ""


def _check_random_terms(design: Design) -> None:
    parts = parts_of(Layout(design.spec))
    for part in parts:
        if part.term.has_levels and part.term.n_levels == 1:
            raise ValueError(f"{part.term.label} has one level only. Leave it out of the formula.")
    check_size(parts, "Leave a term out, or use pa.build_model.")


def _read_clusters(data: Any, name: str, design: Design) -> Ints:
    codes, levels = pd.factorize(complete_column(as_frame(data), name, "cluster"))
    warn_of_lookalikes(name, [str(level) for level in levels])
    if np.ptp(codes[design.informative]) == 0:
        raise ValueError(f"Column {name!r} has one cluster only; robust errors need many.")
    units = {} if design.units is None else {"panel=": design.units}
    for term in design.spec.levelled_terms:
        frame = as_frame(data)
        units[term.label] = level_labels(frame, term.unit) if term.unit else np.zeros(len(frame))
    for whose, labels in units.items():
        if (spans := pd.Series(codes).groupby(np.asarray(labels)).nunique()).max() > 1:
            raise ValueError(
                f"Each unit of {whose} must lie in one cluster, but {spans.idxmax()!r} is in "
                f"several of {name!r}. Name larger clusters, or leave cluster= out."
            )
    return codes


def _check_method(design: Design, given: Mapping[str, Any]) -> None:
    flags = {
        table.WEIGHTS: design.weights is not None,
        table.ROBUST: given["robust"] and given["cluster"] is None,
        table.CLUSTER: given["cluster"] is not None,
        table.BALANCE: given["balance"],
        table.REPEATED_UNITS: design.units is not None and (design.rows.frequencies > 1).any(),
    }
    features = table.features_of(design.spec) | table.present(flags)
    table.require_compatible(features, f"method={given['method']!r}")


def read_arguments(data: Any, call: Mapping[str, Any]) -> tuple[Design, Sample]:
    """Check the arguments of `fit`, and read its data."""
    given = DEFAULTS | dict(call)
    if given["robust"] is not None:
        check_flag("robust", given["robust"])
    if not isinstance(method := given["method"], str) or method not in METHODS:
        raise ValueError(f"method must be one of {list(METHODS)}; got {method!r}.")
    if given["priors"] is not None:
        table.require_compatible({}, table.PRIORS, f"method={method!r}")
    balance = check_flag("balance", given["balance"])
    if balance and given["shared"] is None and not Options.among(given).asks_for_share:
        given["shared"] = False
    design = read_for_fit(data, Options.among(given))
    cluster = given["cluster"]
    _check_method(design, given)
    if given["balance"] and any(x.parameter != LAM for x in design.spec.mean_terms):
        # No intercept could make up for the terms of rho or psi.
        design = replace(design, spec=respecify(design.spec, by_mean=True))
    clusters = None if cluster is None else _read_clusters(data, cluster, design)
    return design, Sample.of(design, clusters)


def method_of(design: Design, call: Mapping[str, Any]) -> Method:
    given = DEFAULTS | dict(call)
    priors = None
    if given["method"] == "map":
        from pymc_polyaeppli.objectives._priors import Priors  # This imports PyMC.

        priors = Priors(given["priors"] or {}, design)
    implied = given["cluster"] is not None or design.weights is not None or given["balance"]
    calibrated = given["robust"] is None and given["cluster"] is None and design.spec.has_formula
    return Method(given["method"], given["robust"] or implied, given["balance"], priors, calibrated)


def call_of(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Return those arguments of `fit` that differ from their defaults, and the formula."""
    return {"formula": copy(arguments["formula"])} | {
        name: copy(arguments[name]) if isinstance(arguments[name], dict) else arguments[name]
        for name, default in DEFAULTS.items()
        if name in arguments
        and not (type(arguments[name]) is type(default) and arguments[name] == default)
    }


def finish(
    found: Estimate,
    solution: Solution,
    design: Design,
    call: dict[str, Any],
    search: pd.DataFrame | None = None,
) -> Fit:
    """Return an estimate as a fit, with a warning for each of its problems."""
    fitted = point_fit(found, solution, design.counted_by)
    of_totals = tuple(imbalances(fitted, found.likelihood.sample))
    for problem in (*problems(found, solution), *of_totals):
        warn(problem)
    fitted = replace(fitted, notes=(*design.notes, *found.notes, *of_totals))
    design = replace(design, spec=found.likelihood.spec)  # It may now hold a share at 0.
    return Fit(fitted, design, solution, search, _call=call, _fit=fit)


def fit(
    data: Any,
    formula: str | Sequence[str] | None = None,
    *,
    family: str | None = None,
    method: str = "mle",
    rho_margins: bool | None = None,
    priors: Mapping[str, Any] | str | None = None,
    shared: str | bool | None = None,
    exposure: str | Mapping[str, str] | None = None,
    frequencies: Any = None,
    robust: bool | None = None,
    cluster: str | None = None,
    weights: Any = None,
    fixed: Mapping[str, Any] | None = None,
    classes: int | None = None,
    factors: int | None = None,
    panel: str | None = None,
    zero_inflated: bool | str = False,
    zero_truncated: bool = False,
    top_coded: Mapping[str, int] | int | None = None,
    progressbar: bool = True,
    terms: Mapping[str, str] | None = None,
    pool: bool = False,
    balance: bool = False,
) -> Fit:
    """Fit a model of several correlated counts, or margins, with or without covariates.

    Parameters
    ----------
    data : FrequencyTable, array_like or DataFrame
        A table or rows of counts; with a formula, a data frame. A missing count is summed out.
    formula : str or list of str, optional
        Such as ``"a + b ~ x + z"``, or ``["a ~ x", "b ~ x + z"]`` for terms by margin. The terms
        act on the log of each margin's cluster rate, so ``exp(beta)`` is a ratio of means. Group
        terms such as ``(1 + x | g)``, series such as ``ar1(year | id)`` and smooths such as
        ``s(x)`` have normal effects, which are integrated out.
    family : {"mpa", "wmpa", "gamma_mpa", "nb_mpa"}, optional
        The distribution of the number of clusters. See the functions of those names in `pa.stats`.
        The default is "nb_mpa" with a formula, and the paper's "mpa" without one.
    method : {"mle", "moments", "map"}
        Maximum likelihood by Newton's method, the paper's moment equations, or the posterior mode.
        WMPA's moment estimator takes rho from the first margin, so it depends on their order.
    rho_margins : bool, optional
        Whether each margin has its own rho. By default it has in a regression that names no family.
    priors : mapping or "default", optional
        For "map": PyMC distributions by parameter name, such as ``{"rho": pm.Beta.dist(2, 8)}``.
        The other priors are flat. "default" takes all those of `build_model`.
    shared : bool or str, optional
        The clusters that all margins share. True, a regression's default, makes them a `share` of
        the margins' clusters. The default is left out, with a note, where the rows cannot support
        it. False leaves shared clusters out. Terms such as ``"~ 1"`` or ``"~ x"`` give them a free
        rate, which a table always has. The formula then acts on the margins' own clusters alone. In
        ``"~ ."`` the dot stands for the formula's terms.
    exposure : str or mapping, optional
        The column that multiplies all rates, or a column by margin, as in ``{"a": "years_a"}``.
        By margin, 0 means not at risk, a margin that is not named has exposure 1, and shared
        clusters take the least positive exposure.
    frequencies : str or array_like, optional
        The column that says how often each row was seen. Without a formula, an array will do.
    robust : bool, optional
        The kind of a regression's standard errors. The default is calibrated: the larger of the
        model's errors and a sandwich's that is corrected for leverage, with Student's t for terms
        with few levels. False gives the model's own, and True the plain sandwich.
    cluster : str, optional
        The column within whose levels rows may be dependent. The errors are then the plain sandwich
        over those clusters. Each unit of a group term or a series must lie in one cluster.
    weights : str or array_like, optional
        The column of survey or time-decay weights, each at least 0. They leave AIC and BIC
        undefined, and need a sandwich, so ``robust=False`` gives the plain one; beside groups and
        series it gives the model's errors. Each multiplies its row's log-likelihood, so with random
        terms their scale matters.
    fixed : mapping, optional
        Values to hold, by name or by label, such as ``{"rho": 0}`` or ``{"beta[a, x]": 1}``.
    classes : int, optional
        The number of latent classes, each with a multiplier on each rate.
    factors : int, optional
        The number of latent normal factors on the log rates, from 1 to 3, for "mpa" and "nb_mpa".
    panel : str, optional
        The column of unit ids. A unit's class, latent factors or frailty is drawn once for all
        its rows. Frequencies and weights then count whole units.
    zero_inflated : bool or str
        Whether the row with no event has extra mass. Terms such as ``"~ x"`` act on the logit of
        psi, the chance that a row is not such an extra zero.
    zero_truncated : bool
        Whether rows with no event were never recorded.
    top_coded : mapping or int, optional
        The count from which on a margin reads "or more", as in ``{"a": 8}``, or one for all.
    progressbar : bool
        Whether a long fit shows its progress.
    terms : mapping, optional
        Terms for the logit of the share or of rho, or for the log of alpha, such as
        ``{"alpha": "~ x"}``. Each margin has its own coefficients if it has its own value of that
        parameter. With classes,
        ``{"weight": "~ x"}`` gives their weights a multinomial logit against class 1.
    pool : bool
        Whether the margins borrow from each other, for many margins or few rows. Each term's
        coefficients, each rho and alpha by margin, and each factor's loadings are then normal
        across margins, with standard deviations that are learnt.
    balance : bool
        Whether the means are held at a Poisson regression's, whose totals agree with the data's.
        The other parameters are fitted given them. It has a share only with ``shared=True``. Its
        errors always have a sandwich in them. It leaves AIC and BIC undefined.

    Returns
    -------
    Fit
        A fit on the boundary, or one that did not converge, also gives a warning that says why.

    Examples
    --------
    >>> pa.fit(pa.datasets.australian_health()).params.round(3).to_dict()
    {'lam[visits]': 0.093, 'lam[medications]': 0.415, 'lam_shared': 0.126, 'rho': 0.348}
    """
    call = call_of(locals())
    design, sample = read_arguments(data, call)
    with progress("Fitting", shown=progressbar):
        likelihood = likelihood_of(design.spec, sample)
        found = estimate(likelihood, method_of(design, call))
        solution = with_errors(found)
        return finish(found, solution, design, call)


DEFAULTS = {
    name: argument.default
    for name, argument in inspect.signature(fit).parameters.items()
    if name not in ("data", "progressbar")
}
