"""The result of `fit`, and its file."""

from collections.abc import Callable, Iterator
from copy import copy
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pymc_polyaeppli._core.arguments import check_count, check_flag
from pymc_polyaeppli._core.arrays import Floats, Ints
from pymc_polyaeppli._core.correlations import ANGLES
from pymc_polyaeppli._core.messages import silenced, warn
from pymc_polyaeppli.estimation._estimate import Solution
from pymc_polyaeppli.estimation.intervals import _intervals
from pymc_polyaeppli.model._compatibility import BOOTSTRAP, PROFILE, require_compatible
from pymc_polyaeppli.model._design import Design
from pymc_polyaeppli.model._documents import write_atomically, write_document
from pymc_polyaeppli.model._ranges import ranges_of
from pymc_polyaeppli.model._sample import Sample
from pymc_polyaeppli.prediction._joint_rows import written_out
from pymc_polyaeppli.report import _display
from pymc_polyaeppli.report._expected import expected_frequencies
from pymc_polyaeppli.report._point import SAVED_LEVEL, PointFit
from pymc_polyaeppli.report._prediction import Prediction
from pymc_polyaeppli.report._report import Report
from pymc_polyaeppli.report._stored import write_call, write_results
from pymc_polyaeppli.report.contrasts import _ratios
from pymc_polyaeppli.report.contrasts._anova import anova
from pymc_polyaeppli.report.contrasts._empty_levels import limit_distances
from pymc_polyaeppli.report.contrasts._equal_effects import anova_of_equal_effects
from pymc_polyaeppli.report.forecasts._together import rows_together
from pymc_polyaeppli.report.intervals._wald import is_unmeasured
from pymc_polyaeppli.stats._multivariate import Multivariate
from pymc_polyaeppli.stats._view import View


@dataclass(frozen=True, repr=False, eq=False)
class Fit(Report):
    """A fitted model, as `fit`, `select` and `load` return it. Do not call this class yourself.

    A loaded fit has no training rows. Methods that need them say so, or take rows as an argument.

    Examples
    --------
    >>> fit = pa.fit(pa.datasets.australian_health())
    >>> fit.n_params, round(fit.aic, 2)
    (4, 19890.19)
    """

    _fitted: PointFit
    _design: Design | None = None
    _solution: Solution | None = None
    _search: pd.DataFrame | None = None
    _saved_ends: Floats | None = None
    _call: dict[str, Any] | None = None
    """The arguments of `fit`. A saved fit may lack them."""
    _fit: Callable[..., "Fit"] = field(kw_only=True)
    """That function."""

    _lacking_rows = "which a saved fit does not hold"

    def _training(self, what: str, advice: str = "") -> tuple[Design, Solution]:
        design = self._training_rows(what, advice or "Fit the model again.")
        assert self._solution is not None
        return design, self._solution

    def _sample(self, what: str) -> Sample:
        return self._training(what)[1].likelihood.sample

    def _distribution(
        self, prediction: Prediction, frame: pd.DataFrame, history: Any = None
    ) -> Multivariate:
        together = rows_together(prediction, frame)
        is_counted = self._fitted.counted_by.get("frequencies") in frame.columns
        in_full = partial(self._written_out, frame, history) if is_counted else None
        return Multivariate(prediction.view(), self._fitted.spec.margins, together, in_full)

    def _written_out(self, frame: pd.DataFrame, history: Any) -> Multivariate:
        frame = written_out(frame, self._fitted.counted_by)
        with silenced():  # The rows have given their warnings.
            return self._distribution(Prediction.read(self._fitted, frame, history), frame)

    def _joint_draws(
        self, frame: pd.DataFrame, totals: Ints, history: Any, n: int, rng: np.random.Generator
    ) -> Iterator[Ints]:
        prediction = self._prediction("A forecast", frame, history)[0]
        return rows_together(prediction, frame, totals).forecasts(n, rng)

    @property
    def _labels(self) -> pd.Index:
        return pd.Index(self._fitted.layout.labels, name="parameter")

    def _given(self, what: str) -> dict[str, Any]:
        if self._call is None:
            raise ValueError(f"{what} needs the call of fit, which this saved fit does not hold.")
        return {
            name: copy(x) if isinstance(x, dict | list) else x for name, x in self._call.items()
        }

    @property
    def formula(self) -> Any:
        """The formula as it was given; None if there was none, or a saved fit does not hold it."""
        return None if self._call is None else self._given("formula")["formula"]

    @property
    def options(self) -> dict[str, Any] | None:
        """The other arguments of `fit` that differ from their defaults.

        After `select` they are those of the chosen model. A saved fit has ``...`` for PyMC priors,
        and for an array of weights or frequencies. This is None if a saved fit does not hold them.
        """
        if self._call is None:
            return None
        return {name: x for name, x in self._given("options").items() if name != "formula"}

    def refit(self, frame: Any = None, **changes: Any) -> "Fit":
        """Fit the same model to other rows, or with some arguments changed.

        Parameters
        ----------
        frame : DataFrame, optional
            The data. The default is the training rows.
        **changes
            Arguments of `fit`, such as ``formula`` or ``factors``.

        Returns
        -------
        Fit
            A fresh fit. Levels and transforms are learnt again.
        """
        call = self._given("refit")
        for name in ("priors", "frequencies", "weights"):
            is_by_row = name != "priors" and not isinstance(call.get(name, ""), str)
            if name not in changes and (call.get(name) is ... or (is_by_row and frame is not None)):
                raise ValueError(f"The fit's {name} do not carry over. Give refit {name}= again.")
        if frame is None:
            frame = self._training("refit", "Give it a frame.")[0].source
        return self._fit(frame, **call | changes)

    @property
    def params(self) -> pd.Series:
        """The estimates. Under separation a coefficient is infinite. One with no effect is NaN."""
        return pd.Series(self._fitted.values, self._labels, name="estimate", copy=True)

    @property
    def cov_params(self) -> pd.DataFrame:
        """The estimates' covariance. Those that are fixed, or on the boundary, have NaN."""
        return pd.DataFrame(self._fitted.cov, self._labels, self._labels, copy=True)

    @property
    def std_errors(self) -> pd.Series:
        """The square roots of the diagonal of `cov_params`."""
        errors = np.sqrt(np.abs(self._fitted.cov.diagonal()))
        return pd.Series(errors, self._labels, name="std_error")

    @property
    def loglik(self) -> float:
        """The log-likelihood at the estimates, with any weights and with no prior."""
        return self._fitted.loglik

    @property
    def n(self) -> int:
        """The number of observations, or rows, with a recorded count."""
        return self._fitted.n

    @property
    def n_params(self) -> int:
        """The number of free parameters. One on the boundary counts; a fixed one does not."""
        return self._fitted.n_params

    @property
    def aic(self) -> float:
        """Akaike's information criterion; NaN with weights, or with ``balance=True``."""
        return self._fitted.criteria[0]

    @property
    def bic(self) -> float:
        """The Bayesian information criterion. Its sample size is `n`, or a panel's units."""
        return self._fitted.criteria[1]

    @property
    def converged(self) -> bool:
        """Whether the estimates solve their equations."""
        return self._fitted.converged

    @property
    def on_boundary(self) -> tuple[str, ...]:
        """The labels of the estimates that are at an end of their range."""
        return tuple(self._labels[self._fitted.on_boundary])

    @property
    def search(self) -> pd.DataFrame | None:
        """For a result of `select`, all the models that it tried, best first; otherwise None."""
        return None if self._search is None else self._search.copy()

    @property
    def dist(self) -> Multivariate:
        """The distribution of the true counts; for a regression, a batch with one for each row."""
        fitted = self._fitted
        if not fitted.spec.has_formula:
            return Multivariate(View.whole(*fitted.law(None)), fitted.spec.margins)
        rows = self._training("dist", "Use predict.")[0]
        return self._distribution(Prediction(fitted, rows.covariates, len(rows.index)), rows.data)

    def predict(self, new_frame: Any, *, history: Any = None) -> Multivariate:
        """Return the distribution of the true counts of new rows, at the estimates.

        It is averaged over what is unknown of any group effects: their posterior for a level that
        the fit saw, and the population for one that it did not.

        Parameters
        ----------
        new_frame : DataFrame
            The covariates and exposure of any number of rows.
        history : DataFrame, optional
            Earlier rows, with their counts, for ``ar1(t | id)``, ``(1 | id)`` or ``panel=``. Each
            new row is predicted from its own unit's rows there, and not from those that were
            fitted. A unit with none, or any unit if this is False, is predicted for the
            population. The units are those of the term with the most levels, and the history acts
            on every term of those units.

        Returns
        -------
        Multivariate
            A batch of distributions, one for each row.
        """
        return self._distribution(*self._prediction("predict", new_frame, history), history)

    def sample(self, draws: int = 1000, random_seed: Any = None) -> Any:
        """Draw the parameters and any effects from their normal approximation.

        What is fixed, or on the boundary, stays there. A draw that leaves its parameter's range is
        reflected back into it. The standard deviation of a term's levels has the skewed law of a
        variance. With few levels that holds from an estimate of 0 too, and the coefficients have
        Student's t. A constant shared rate is normal on its own scale, and not in logs. The logs of
        ``1 - rho`` and of ``psi`` are normal. If the draws' means are far from the fit's, there is
        a warning; a loaded fit has no rows to check that on.

        Parameters
        ----------
        draws : int
            The number of draws.
        random_seed : int or Generator, optional
            Their seed.

        Returns
        -------
        DataTree
            One chain, named as a posterior of `build_model` is. ArviZ and `predict` take it.
        """
        from pymc_polyaeppli.report._approximation import sample_fit  # This imports PyMC.

        rng = np.random.default_rng(random_seed)
        return sample_fit(self._fitted, self._design, check_count("draws", draws), rng)

    def anova(self, *, equal: bool = False) -> pd.DataFrame:
        """Test whether each term has any effect, on any margin, with the other terms kept.

        These are Wald tests with the fit's own standard errors. A term with an infinite coefficient
        has NaN; `likelihood_ratio` can test it. With clusters, or with a term of few levels, the
        p-value is that of an F test. A smooth is tested as a whole, and a pooled term across all
        margins, by weighted scores. Their ``df`` is no whole number.

        Parameters
        ----------
        equal : bool
            If True, test whether each term's effect is the same in all margins, as it is in
            ``common()``. A term that is common already, or is in one margin only, has no line.

        Returns
        -------
        DataFrame
            The chi-square ``statistic``, its ``df`` and the ``p_value``, by term.
        """
        self._require_formula("anova")
        if not check_flag("equal", equal):
            return anova(self._fitted)
        ranges = self._fitted.ranges if self._design is None else ranges_of(self._design)
        return anova_of_equal_effects(self._fitted, ranges)

    def conf_int(
        self,
        level: float = 0.95,
        method: str | None = None,
        *,
        params: Any = None,
        replications: int = 1000,
        random_seed: Any = None,
        n_jobs: int | None = None,
        progressbar: bool = True,
    ) -> pd.DataFrame:
        """Return confidence intervals.

        Parameters
        ----------
        level : float
            The confidence level.
        method : {"profile", "wald", "bootstrap"}, optional
            A profile interval inverts the likelihood-ratio test, and holds on the boundary, where
            Wald's is NaN. The bootstrap resamples observations, a panel's units or clusters, and
            gives percentiles. Calibrated errors widen a profile interval as they do Wald's. With
            few levels, both give a standard deviation its chi-square interval. The default is
            "profile". It is "wald" for moment estimates, weights, clusters, ``robust=True``,
            random terms, pooled margins and loaded fits. A correlation has no profile.
        params : str or list of str, optional
            Labels such as ``"beta[a, x]"``, or names such as ``"rho"``. The default is all.
        replications : int
            The size of the bootstrap.
        random_seed : int or Generator, optional
            The bootstrap's seed.
        n_jobs : int, optional
            The bootstrap's joblib workers, -1 for all cores. The result does not depend on it.
        progressbar : bool
            Whether long work shows its progress.

        Returns
        -------
        DataFrame
            ``lower`` and ``upper``, by parameter. A fixed parameter has NaN.
        """
        fitted, layout = self._fitted, self._fitted.layout
        chosen = np.arange(len(layout.labels))
        if params is not None:
            found = (
                layout.find(key, "params")[1].ravel() for key in np.atleast_1d(params).tolist()
            )
            chosen = pd.unique(np.concatenate([chosen[:0], *found]))
            chosen = chosen[chosen >= 0]
        is_random = bool(fitted.spec.random_terms)
        has_profile = self._solution and self._solution.has_profile and not is_random
        method = method or ("profile" if has_profile else "wald")
        if method not in ("wald", "profile", "bootstrap"):
            raise ValueError(f"method must be 'profile', 'wald' or 'bootstrap'; got {method!r}.")
        solution = None
        if method != "wald":
            require_compatible(fitted.features, PROFILE if method == "profile" else BOOTSTRAP)
            solution = self._training(f"A {method} interval", "Use method='wald'.")[1]
        if solution is None:
            ends = fitted.intervals(level)
        elif method == "bootstrap":
            options = {"random_seed": random_seed, "n_jobs": n_jobs, "progressbar": progressbar}
            ends = _intervals.bootstrap(solution, level, replications, **options)
            # Each resample has the one cluster that decides a coefficient, or lacks its level.
            lacking = is_unmeasured(fitted.unmeasured, fitted.working_cov.diagonal())
            ends[layout.held | lacking] = np.nan
        else:
            which = np.isin(np.arange(len(layout.labels)), chosen)
            for x in layout.variables.values():
                which[x.present] &= x.link is not ANGLES
            ends = _intervals.profile(solution, fitted.profile_quantiles(level), which, progressbar)
            ends = fitted.with_skewed_sds(ends, level)
        return pd.DataFrame(ends[chosen], self._labels[chosen], ["lower", "upper"])

    def _summary_ends(self, level: float) -> Floats:
        if self._solution is not None and _intervals.has_quick_profile(self._solution):
            return _intervals.wald_or_profile(self._solution, level)
        fitted = self._fitted
        ends = fitted.intervals(level)
        if self._saved_ends is not None and level != SAVED_LEVEL:
            warn(
                "A profile interval needs the training rows, so a saved fit has those on the "
                f"boundary for level={SAVED_LEVEL} only."
            )
        return ends if self._saved_ends is None or level != SAVED_LEVEL else self._saved_ends

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Return estimates, standard errors and Wald intervals.

        On the boundary the interval is a profile one. A regression or a mixture, for which that
        takes longer, leaves it to `conf_int`.

        Parameters
        ----------
        level : float
            The confidence level.

        Returns
        -------
        DataFrame
            ``estimate``, ``std_error``, ``lower``, ``upper`` and ``on_boundary``, by parameter.
        """
        lower, upper = self._summary_ends(level).T
        table = pd.concat([self.params, self.std_errors], axis=1)
        return table.assign(lower=lower, upper=upper, on_boundary=self._fitted.on_boundary)

    def expected(self) -> pd.DataFrame:
        """Return ``observed`` and ``expected`` frequencies, indexed by the recorded counts.

        The cells are all those up to the largest counts or, if that is over 10,000, those seen. In
        a top-coded margin, the limit stands for that many or more.
        """
        return expected_frequencies(self._fitted, Sample.of(self._training("expected")[0]))

    def save(self, path: str | Path) -> None:
        """Write the fit to one JSON file, which `load` reads. It holds no training row.

        Parameters
        ----------
        path : str or Path
            The file. If it exists, it is replaced in one step.
        """
        fitted = self._fitted
        for terms in (x for term in fitted.spec.fixed_terms for x in term.formulas.values()):
            terms.require_rowwise()
        ends = self._summary_ends(SAVED_LEVEL)
        has_profiles = np.isfinite(ends[np.isnan(fitted.cov.diagonal())]).any()
        if self._design is not None:
            fitted = replace(fitted, ranges=ranges_of(self._design))
            if fitted.separation.size and not _ratios.why_not_multiplicative(fitted):
                limits = limit_distances(self._fitted, self._design, SAVED_LEVEL)
                fitted = replace(fitted, saved_limits=limits or None)
        content = {"results": write_results(fitted), "intervals": ends if has_profiles else None}
        content["call"] = write_call(self._call)
        write_atomically(path, write_document("fit", content))

    def __repr__(self) -> str:
        return _display.as_text(self._fitted)

    def _repr_html_(self) -> str:
        return _display.as_html(self._fitted)
