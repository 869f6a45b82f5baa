"""Which rows each fold of a cross-validation is fitted to, and which it scores."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_polyaeppli._core.arguments import check_count
from pymc_polyaeppli._core.arrays import Flags, Ints
from pymc_polyaeppli._core.messages import warn
from pymc_polyaeppli.data.formula._calendar import Calendar, is_dated
from pymc_polyaeppli.data.formula._columns import complete_column, kind_of
from pymc_polyaeppli.model._design import Design
from pymc_polyaeppli.model.terms._series import Series


class Fold(NamedTuple):
    is_train: Flags
    is_test: Flags
    horizons: Ints | None = None
    """In a forecast: how many periods each row lies after the last one that is fitted."""


def column_of(design: Design, name: Any, role: str) -> pd.Series:
    if design.data is None:
        raise ValueError(f"{role}= names a column, so the fits need a data frame.")
    return complete_column(design.data, name, role)


def _is_split(whole: Any, by: Any) -> bool:
    return pd.Series(by).groupby(whole).nunique().max() > 1


def groups_of(designs: list[Design], group: Any) -> Ints | None:
    """Return each row's group. By default those are the units of any panel."""
    units = [x.units.codes for x in designs if x.units is not None]
    if group is None and not units:
        return None
    codes = pd.factorize(units[0] if group is None else column_of(designs[0], group, "group"))[0]
    if any(_is_split(each, codes) for each in units):
        raise ValueError(
            "A panel's units stay whole, so group= must hold each in one of its levels. To hold "
            "out later periods, write time=."
        )
    return codes


def _with_gaps(times: pd.Series, order: Ints) -> Ints:
    """Number the periods by their distance, if each gap is a whole multiple of the shortest."""
    if isinstance(times.dtype, pd.CategoricalDtype) or order.max() == 0:
        return order
    numbers = Calendar.learn(times).numbers(times) if is_dated(times) else times.to_numpy(float)
    shortest = np.diff(np.unique(numbers)).min()
    steps = (numbers - numbers.min()) / shortest
    return steps.round().astype(np.int64) if np.allclose(steps, steps.round(), 0, 1e-6) else order


def forward_folds(times: pd.Series, folds: Any, horizon: Any) -> list[Fold]:
    """Each fold forecasts `horizon` periods from all before them, and starts one period after the
    fold before it. The last one ends with the data. None takes as many as there is room for.

    With no horizon, each fold forecasts the next period that has rows.
    """
    if not getattr(times.dtype, "ordered", False):
        if is_dated(times):
            times = times.astype(object)  # Unordered categories would sort as they are listed.
        elif kind_of(times) == "category":
            raise ValueError(
                f"time= needs numbers, dates, periods or ordered categories in {times.name!r}."
            )
    period = pd.factorize(times, sort=True)[0]
    if horizon is None:
        horizon = 1
    else:
        period = _with_gaps(times, period)
    last = int(period.max())
    n_folds = check_count("folds", 1 if folds is None else folds, 1, max(last, 1))
    if check_count("horizon", horizon) > max(longest := last + 1 - n_folds, 1):
        raise ValueError(
            f"{times.name!r} has {last + 1:,} periods, so with {n_folds:,} folds the horizon "
            f"can be at most {longest:,}; got {horizon:,}. That leaves the first fold one period "
            "to fit, and most models need more."
        )
    latest = last - horizon
    origins = range(0 if folds is None else latest + 1 - n_folds, latest + 1) or [latest]
    ahead = (period - origin for origin in origins)
    return [Fold(x <= 0, (x > 0) & (x <= horizon), x) for x in ahead]


def given_folds(column: pd.Series, groups: Ints) -> list[Fold]:
    number = pd.factorize(column, sort=True)[0]
    if not number.any() or _is_split(groups, number):
        raise ValueError(
            f"Column {column.name!r} must name two folds or more, and keep whole each level of "
            "group=, or each unit of a panel."
        )
    return [Fold(number != i, number == i) for i in range(number.max() + 1)]


def random_folds(groups: Ints, folds: Any, random_seed: Any) -> list[Fold]:
    size = int(groups.max()) + 1
    folds = check_count("folds", size if folds is None else folds, 2, max(size, 2))
    number = (np.random.default_rng(random_seed).permutation(size) % folds)[groups]
    return [Fold(number != i, number == i) for i in range(folds)]


def warn_of_interpolation(designs: list[Design]) -> None:
    for term in (x for each in designs for x in each.spec.terms if isinstance(x, Series)):
        warn(
            f"Random folds let {term.label} see the periods on both sides of a row, so they "
            f"measure interpolation. For forecasts, write time={term.time!r}."
        )
        return


def without_rare_levels(folds: list[Fold], designs: list[Design], rows: Ints) -> list[Fold]:
    """No model scores a row with a level of a fixed factor that its fold has not seen."""
    factors = {
        name: pd.factorize(design.frame[name])[0][rows]
        for design in designs
        for name, levels in design.spec.covariate_levels.items()
        if levels is not None and design.frame is not None
    }
    kept, names, n_rows = [], set(), 0
    for fold in folds:
        is_train, is_test = fold.is_train, fold.is_test
        is_new = {name: is_test & ~np.isin(x, x[is_train]) for name, x in factors.items()}
        names |= {name for name, flags in is_new.items() if flags.any()}
        is_kept = is_test & ~np.any([*is_new.values()], axis=0)
        n_rows += int((is_test & ~is_kept).sum())
        kept += [fold._replace(is_test=is_kept)] if is_kept.any() else []
    if n_rows:
        found = f"{n_rows:,} rows have a level of {sorted(names)} that the rest of the rows lack"
        if not kept:
            raise ValueError(f"All {found}. Write that factor as a group term, (1 | g).")
        warn(f"{found}, in their fold. They are left out for every model.")
    return kept
