"""The methods that a fit and a posterior share, each written once against `Fitted`."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from pymc_polyaeppli._core.arguments import check_flag
from pymc_polyaeppli._core.arrays import Ints
from pymc_polyaeppli._core.messages import warn
from pymc_polyaeppli.data._frames import as_frame
from pymc_polyaeppli.model._design import Design
from pymc_polyaeppli.model._ranges import Ranges, ranges_of
from pymc_polyaeppli.model._reading import read_rows_like, with_counted_rows, with_units
from pymc_polyaeppli.model.terms._random import RandomTerm
from pymc_polyaeppli.report._fitted import Fitted, noting_medians
from pymc_polyaeppli.report._prediction import (
    Prediction,
    latent_table,
    unseen_terms,
)
from pymc_polyaeppli.report._residuals import quantile_residuals
from pymc_polyaeppli.report._tables import row_groups
from pymc_polyaeppli.report.contrasts import _ratios
from pymc_polyaeppli.report.contrasts._averaged_ratios import AveragedRatios
from pymc_polyaeppli.report.contrasts._averages import Averages
from pymc_polyaeppli.report.contrasts._changes import change_of, read_at, read_columns
from pymc_polyaeppli.report.contrasts._contrasts import Contrasts, placeholders
from pymc_polyaeppli.report.contrasts._empty_levels import Summariser
from pymc_polyaeppli.report.contrasts._marginal_effects import marginal_effects
from pymc_polyaeppli.report.contrasts._relativities import Tariff
from pymc_polyaeppli.report.forecasts._evaluation import evaluation_table
from pymc_polyaeppli.report.forecasts._scores import forecast_scores
from pymc_polyaeppli.report.intervals._wald import normal_quantile


def chosen_group(idata: Any, group: str) -> Any:
    """Return draws in which the group that is asked for stands as the posterior."""
    if group not in ("posterior", "prior"):
        raise ValueError(f"group must be 'posterior' or 'prior'; got {group!r}.")
    if group == "posterior":
        return idata
    if "prior" not in getattr(idata, "children", ()):
        raise ValueError("group='prior' needs the draws of pm.sample_prior_predictive.")
    groups = {name: x.to_dataset() for name, x in idata.children.items() if name.endswith("_data")}
    return type(idata).from_dict(groups | {"posterior": idata["prior"].to_dataset()})


class Report:
    _fitted: Fitted
    _design: Design | None
    """The training rows, if they are at hand."""

    _lacking_rows: ClassVar[str]

    def _unwrapped(self, model: Any) -> tuple[Any, Any]:
        """Return what holds the results, and any PyMC model: the one that is given, or its own."""
        return self, model

    def _thinned(self, most: int) -> Self:
        """Return the same reports from no more than so many draws."""
        return self

    def _joint_draws(
        self, frame: pd.DataFrame, totals: Ints, history: Any, n: int, rng: np.random.Generator
    ) -> Iterator[Ints]:
        """Yield about n draws of some rows' true counts together, by draw, row and margin.

        `totals` numbers the sets of rows that will be added up.
        """
        raise NotImplementedError

    def _training_rows(self, what: str, advice: str) -> Design:
        if self._design is None:
            raise ValueError(
                f"{what} needs the training rows, {self._lacking_rows}. {advice}".strip()
            )
        return self._design

    def _rows(self, what: str, new: Any, counted: bool = True, history: Any = None) -> Design:
        if new is None:
            return self._training_rows(what, "Give it some rows, as new=.")
        unseen = unseen_terms(self._fitted, history)
        rows = read_rows_like(self._fitted.spec, new, what, unseen)
        return with_counted_rows(rows, self._fitted.counted_by) if counted else rows

    def _rows_to_average(self, what: str, new: Any) -> Design:
        """Return rows in which the counts play no part."""
        blank = dict.fromkeys(self._fitted.spec.margins, np.nan)
        return self._rows(what, None if new is None else as_frame(new).assign(**blank))

    def _averages(self, what: str, new: Any) -> Averages:
        return Averages.over(self._fitted, self._rows_to_average(what, new))

    def _ranges(self, what: str, new: Any) -> Ranges:
        """Return those of the training rows. If those were not stored, take those of `new`."""
        return self._fitted.ranges or ranges_of(self._design or self._rows_to_average(what, new))

    def _require_formula(self, what: str) -> None:
        if not self._fitted.spec.has_formula:
            raise ValueError(
                f"{what} needs a fit with a formula. Without one, a fit's distribution is .dist."
            )

    def _warn_of_unused_history(self, frame: Any, history: Any) -> None:
        panel = self._fitted.spec.panel
        if history is not None or panel is None or panel not in frame.columns:
            return
        ids = frame[panel].dropna()
        if self._design is None or ids.isin(self._design.unit_ids).any():
            known = "may have" if self._design is None else "have"
            warn(
                f"Units of {panel!r} in these rows {known} earlier rows, but all are predicted for "
                "the population. To rate each by its past, pass those rows as history=. If the "
                "population is meant, write history=False."
            )

    def _scored(self, what: str, new: Any, history: Any) -> tuple[Design, Prediction]:
        """Return rows that come with their counts, and their prediction."""
        rows = self._rows(what, new, what != "score", history)
        if new is not None:
            self._warn_of_unused_history(rows.frame, history)
        elif history is not None and history is not False:
            raise ValueError(f"{what} with history= needs the new rows that follow it.")
        return rows, Prediction.of_scored(self._fitted, rows, history)

    def _prediction(self, what: str, new: Any, history: Any) -> tuple[Prediction, pd.DataFrame]:
        if self._fitted.spec.panel is None:
            self._require_formula(what)
        frame = as_frame(new, what)
        self._warn_of_unused_history(frame, history)
        return Prediction.read(self._fitted, frame, history), frame

    def predict_mean(self, new: Any, level: float = 0.95, *, history: Any = None) -> pd.DataFrame:
        """Return the expected true counts of new rows, with confidence or credible intervals.

        A fit's intervals come from the delta method on the log of the mean. They are NaN for a
        mean that depends on an infinite coefficient, as in a level with no events. With a
        `history` they are for the unit's own mean, and also hold what its history leaves unknown.

        Parameters
        ----------
        new : DataFrame
            The covariates and exposure of any number of rows.
        level : float
            The confidence level.
        history : DataFrame, optional
            The units' earlier rows, as in `predict`.

        Returns
        -------
        DataFrame
            ``mean``, ``lower`` and ``upper``, by row and margin.
        """
        normal_quantile(level)
        prediction, frame = self._prediction("predict_mean", new, history)
        found = prediction.fitted.mean_with_interval(prediction.x, prediction.n_rows, level)
        mean, lower, upper, is_median = map(np.ravel, found)
        levels = [frame.index.to_flat_index(), self._fitted.spec.margins]
        index = pd.MultiIndex.from_product(levels, names=["row", "margin"])
        table = pd.DataFrame({"mean": mean, "lower": lower, "upper": upper}, index)
        return noting_medians(table, is_median)

    def score(self, new: Any = None, *, history: Any = None) -> pd.Series:
        """Return each row's log-probability, for its counts as they would be recorded.

        Parameters
        ----------
        new : DataFrame, optional
            Rows with counts, covariates and exposure. The default is the training rows. Each row
            is scored once, whatever its frequency or weight.
        history : DataFrame, optional
            The units' earlier rows, as in `predict`.

        Returns
        -------
        Series
            The log score, by row. Its sum over held-out rows measures how well a model predicts.
        """
        rows, prediction = self._scored("score", new, history)
        return pd.Series(prediction.score(rows.rows.counts), rows.labels, name="score")

    def residuals(
        self, new: Any = None, *, history: Any = None, random_seed: Any = None
    ) -> pd.DataFrame:
        """Return randomised quantile residuals, which are standard normal if the model is right.

        Each is the normal quantile of a random point between P(N < count) and P(N <= count), for
        the margin as it is recorded. They are correlated within a row, and within a panel's unit.
        With groups or series, a training row's effects are those that the other rows imply.

        Parameters
        ----------
        new : DataFrame, optional
            Rows with counts, covariates and exposure. The default is the training rows.
        history : DataFrame, optional
            As in `predict`.
        random_seed : int or Generator, optional
            The seed of the random points.

        Returns
        -------
        DataFrame
            A column for each margin, and a row for each observation. A missing count gives NaN.
        """
        rng = np.random.default_rng(random_seed)
        history = False if history is None and self._fitted.spec.panel else history
        fitted, (rows, prediction) = self._fitted, self._scored("residuals", new, history)
        if new is None and history is None and fitted.spec.levelled_terms:
            return quantile_residuals(rows, fitted.left_out(rows), rng)
        laws = ((*each.law(), np.zeros(1)) for each in prediction.at_points())
        return quantile_residuals(rows, laws, rng)

    def latent(self, new: Any = None) -> pd.DataFrame:
        """Return what the counts say about each row's, or each unit's, unseen state.

        Parameters
        ----------
        new : DataFrame, optional
            Rows with counts, covariates and exposure. The default is the training rows.

        Returns
        -------
        DataFrame
            Each class's probability ``class[1]``, ..., or each factor's expected value
            ``factor[1]``, ...; then each rate's expected multiplier ``multiplier[a]``, ..., which
            in a panel is the unit's bonus-malus factor.
        """
        rows = self._rows("latent", new, counted=False)
        return latent_table(self._fitted, rows if new is None else with_units(rows, rows.frame))

    def effects(self, name: str) -> pd.DataFrame:
        """Return the effects of a group term or a series, on the log scale.

        Parameters
        ----------
        name : str
            The grouping factor, such as ``"g"`` or ``"g:h"``; for one in `shared`, ``"shared_g"``.
            For ``ar1(t | id)`` it is ``"ar1_id"``, whose levels read ``id:t``.

        Returns
        -------
        DataFrame
            ``estimate`` and ``std_error``, by level, margin and term. The error includes that of
            the other parameters. A posterior gives its means and standard deviations.
        """
        terms = (term for term in self._fitted.spec.terms if isinstance(term, RandomTerm))
        if not (known := {term.name.removeprefix("effect_"): term for term in terms}):
            raise ValueError("effects needs a fit with a group term, such as (1 | g).")
        if not isinstance(name, str) or (term := known.get(name.replace("/", "_"))) is None:
            raise ValueError(f"This fit has the effects {sorted(known)}; got {name!r}.")
        labels = term.level_labels, term.rate_labels, term.column_labels
        index = pd.MultiIndex.from_product(labels, names=["level", "margin", "term"])
        estimate, error = self._fitted.effects_of(term)
        return pd.DataFrame({"estimate": estimate, "std_error": error}, index)

    def contrasts(
        self,
        columns: str | Sequence[str] | Mapping[str, Any],
        *,
        pairs: bool = False,
        by: str | Sequence[str] | None = None,
        at: Mapping[str, Any] | None = None,
        scale: str = "ratio",
        between_margins: bool = False,
        joint: bool = False,
        level: float = 0.95,
        new: Any = None,
    ) -> pd.DataFrame:
        """Return what changing a column does to each margin's mean, averaged over the rows.

        Every row is given one value of the column, and then another. It keeps its other covariates,
        its exposure and its groups. The two averages of the rows' true means are then compared.

        Parameters
        ----------
        columns : str, list of str, or mapping
            The column to change, or several, one at a time. Each level of a factor is compared with
            the reference, and 1 with 0 in a column of those two. Any other number rises by one
            unit. A mapping gives the values, as ``{"age": (30, 60)}`` does, with the reference
            first; or it gives a number's step, as ``{"age": 10}`` does.
        pairs : bool
            Whether to compare all pairs of values, and not only each with the reference.
        by : str or list of str, optional
            Columns that split the rows into groups, each with its own averages.
        at : mapping, optional
            Values at which other columns are held in all rows, such as ``{"age": [30, 60]}``. Each
            combination gets its own lines. The exposure can be held too.
        scale : {"ratio", "difference"}
            How two averages are compared.
        between_margins : bool
            If True, compare the contrasts of each pair of margins. The line ``a vs b`` has the
            contrast of ``a`` over that of ``b``, or minus it on the scale of differences.
        joint : bool
            If True, the intervals and p-values hold for the whole table, by the largest t.
        level : float
            The level of the intervals.
        new : DataFrame, optional
            Other rows to average over, with covariates and exposure. A loaded fit needs them.

        Returns
        -------
        DataFrame
            ``estimate``, ``std_error``, ``lower``, ``upper`` and ``p_value``, by margin, contrast,
            and the columns of `by` and `at`. A ratio's interval and test are found on the log
            scale. A posterior has no p-values.

        Examples
        --------
        >>> frame = pa.datasets.australian_health().to_rows().assign(x=lambda x: x.index % 2)
        >>> pa.fit(frame, "visits + medications ~ x").contrasts("x").index.tolist()
        [('visits', 'x: 1 vs 0'), ('medications', 'x: 1 vs 0')]
        """
        normal_quantile(level)
        self._require_formula("contrasts")
        for name, flag in {
            "pairs": pairs,
            "between_margins": between_margins,
            "joint": joint,
        }.items():
            check_flag(name, flag)
        spec = self._fitted.spec
        asked, held = read_columns(spec, columns), read_at(spec, at)
        if new is not None:
            new = as_frame(new, "contrasts")
            new = new.assign(
                **{x: y for x, y in placeholders(spec, asked, held).items() if x not in new}
            )
        averages = self._averages("contrasts", new)
        ranges, frame = self._ranges("contrasts", new), averages.frame({})
        changes = [change_of(spec, ranges, frame, name, x, pairs) for name, x in asked.items()]
        groups = row_groups(averages.rows, by)
        found = Contrasts(averages, changes, groups, held, scale, between_margins)
        return found.table(Summariser(self._fitted, self._design, level), joint)

    def marginal_effects(self, level: float = 0.95, *, new: Any = None) -> pd.DataFrame:
        """Return each covariate's effect on each margin's mean, averaged over the data.

        The effect of a number is a slope. That of a category, or of a column of 0 and 1, is a
        change from the first level. A fit's errors and intervals come from the delta method.

        Parameters
        ----------
        level : float
            The confidence level.
        new : DataFrame, optional
            Other rows to average over, with covariates and exposure.

        Returns
        -------
        DataFrame
            ``effect``, ``std_error``, ``lower`` and ``upper``, by margin and covariate.
        """
        normal_quantile(level)
        self._require_formula("marginal_effects")
        averages = self._averages("marginal_effects", new)
        return marginal_effects(averages, self._ranges("marginal_effects", new), level)

    def rate_ratios(self, level: float = 0.95, *, new: Any = None) -> pd.DataFrame:
        """Return the factor by which one unit of each term multiplies each margin's mean.

        Under the defaults that is ``exp(beta)``, which in ``g * x`` is the ratio for `g` where `x`
        is 0. With a free shared rate, under WMPA, or with terms in `zero_inflated`, it differs
        between rows. The result is then the ratio of the means averaged over the training rows,
        and its heading says so. A covariate then changes in every term that it enters, and an
        interaction's line is a ratio of such ratios.

        Parameters
        ----------
        level : float
            The level of the Wald intervals, or of a posterior's credible ones.
        new : DataFrame, optional
            Other rows to average over, with covariates and exposure. A loaded fit has none. They
            count under the defaults too, if a covariate enters several terms.

        Returns
        -------
        DataFrame
            ``ratio``, ``lower``, ``upper`` and ``p_value``, by margin and term. A level is compared
            with the reference level. ``attrs["method"]`` names the kind of ratio. A posterior has
            no p-values.
        """
        normal_quantile(level)
        self._require_formula("rate_ratios")
        fitted = self._fitted
        is_averaged = new is not None and _ratios.shares_covariates(fitted)
        if not (is_averaged or _ratios.why_not_multiplicative(fitted)):
            return _ratios.rate_ratios(fitted, None, level)
        what = "A ratio of averaged means"
        ratios = AveragedRatios(self._averages(what, new), self._ranges(what, new))
        return _ratios.rate_ratios(fitted, ratios, level)

    def relativities(
        self, level: float = 0.95, *, new: Any = None, base: Any = None
    ) -> pd.DataFrame:
        """Return a tariff: each margin's base rate, and the relativities that multiply it.

        A row's mean is its exposure, times the base rate, times one relativity from each term. An
        interaction holds what its variables do not give one by one. A number is listed at each of
        its values or, past 100 of them, on a round grid with its ends. For a group term or a
        series, the base is a new level. The means must be multiplicative, as the default's are.

        A level with no events has the relativity 0. At its upper limit, and the other estimates,
        the chance of no events is ``(1 - level) / 2``. A loaded fit has that for the level 0.95.

        Parameters
        ----------
        level : float
            The level of the intervals.
        new : DataFrame, optional
            Columns of numbers at which their curves are listed. With a series' columns, its
            periods are listed too: next year's rows give each unit's factor for that year.
        base : mapping, optional
            The values whose relativity is 1, such as ``{"age": 40}``. The default is a factor's
            reference level, 0 for a column of 0 and 1, and the median of any other number.

        Returns
        -------
        DataFrame
            ``relativity``, ``lower`` and ``upper``, by margin, term and level. Each margin begins
            with its rate for unit exposure, as the term "base" and the level "rate".
        """
        normal_quantile(level)
        self._require_formula("relativities")
        if reasons := _ratios.why_not_multiplicative(self._fitted):
            raise ValueError(
                "These means are not multiplicative, so they have no relativities. "
                + " ".join(reasons)
            )
        ranges = self._ranges("relativities", new)
        listed = pd.DataFrame() if new is None else as_frame(new, "relativities")
        return Tariff(self._fitted, ranges, listed, base or {}).table(level, self._design)

    def evaluate(
        self,
        new: Any = None,
        by: str | Sequence[str] | None = None,
        history: Any = None,
        *,
        level: float | None = None,
    ) -> pd.DataFrame:
        """Compare the predicted means with the counts, as they are recorded.

        Parameters
        ----------
        new : DataFrame, optional
            Rows with counts, covariates and exposure. The default is the training rows. If it has
            the column of frequencies or of weights that the model used, that counts here too.
        by : str or list of str, optional
            Columns, for each combination of whose levels there is a line.
        history : DataFrame, optional
            As in `Fit.predict`.
        level : float, optional
            With a level such as 0.9, each count's whole predictive distribution is judged too.

        Returns
        -------
        DataFrame
            By margin: the ``actual`` and ``expected`` totals, their ``ratio``, the Poisson
            ``deviance``, and ``gini``. That is twice the area between the diagonal and the share
            of events against the share of exposure, with rows in order of their predicted rates.
            A `level` adds ``coverage``, the share of the counts that lie in their equal-tailed
            intervals, and ``rps``, the mean ranked probability score, of which less is better.
            Large counts, random effects and posteriors are simulated for those two, with a fixed
            seed, which is good to about 1%.
        """
        if level is not None:
            normal_quantile(level)
        rows, prediction = self._scored("evaluate", new, history)
        means, _, is_median = prediction.recorded_moments(with_variances=False)
        scores = None if level is None else forecast_scores(prediction, rows.rows.counts, level)
        table = evaluation_table(rows, means, by, scores)
        if not is_median.any():
            return table
        n_medians = evaluation_table(rows, is_median.astype(float), by)["expected"]
        return noting_medians(table, n_medians > 0)


def unwrapped(result: Any, model: Any) -> tuple[Any, Any]:
    """Return a `Posterior` as its draws and its model, and anything else as it is."""
    return result._unwrapped(model) if isinstance(result, Report) else (result, model)
