"""The result of `fit`."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pymc_polyaeppli.data._design import as_frame
from pymc_polyaeppli.frequentist import _intervals
from pymc_polyaeppli.frequentist._effects import marginal_effects
from pymc_polyaeppli.frequentist._estimate import Estimate
from pymc_polyaeppli.frequentist._expected import expected_frequencies
from pymc_polyaeppli.frequentist._regression import RegressionLikelihood
from pymc_polyaeppli.stats._multivariate import Multivariate


def information_criteria(loglik: float, n_params: int, n: float) -> tuple[float, float]:
    """Return AIC and BIC."""
    return 2 * n_params - 2 * loglik, n_params * float(np.log(n)) - 2 * loglik


@dataclass(frozen=True, repr=False, eq=False)
class Fit:
    """A fitted model, as `fit` returns it."""

    _estimate: Estimate

    @property
    def _labels(self) -> pd.Index:
        return pd.Index(self._estimate.likelihood.labels, name="parameter")

    @property
    def params(self) -> pd.Series:
        """The estimates. A coefficient that runs away is infinite, or NaN if its rate is zero."""
        return pd.Series(self._estimate.values, self._labels, name="estimate", copy=True)

    @property
    def cov_params(self) -> pd.DataFrame:
        """The estimates' covariance. Those on the boundary are held there, and have NaN."""
        return pd.DataFrame(self._estimate.cov, self._labels, self._labels, copy=True)

    @property
    def std_errors(self) -> pd.Series:
        """The square roots of the diagonal of `cov_params`."""
        return pd.Series(np.sqrt(self._estimate.cov.diagonal()), self._labels, name="std_error")

    @property
    def loglik(self) -> float:
        """The log-likelihood at the estimates, with no prior in it."""
        return self._estimate.loglik

    @property
    def n(self) -> int:
        """The number of observations with a recorded count."""
        return int(self._estimate.likelihood.frequencies.sum())

    @property
    def aic(self) -> float:
        """Akaike's information criterion. A parameter on the boundary still counts."""
        return information_criteria(self.loglik, self._estimate.n_params, self.n)[0]

    @property
    def bic(self) -> float:
        """The Bayesian information criterion."""
        return information_criteria(self.loglik, self._estimate.n_params, self.n)[1]

    @property
    def converged(self) -> bool:
        """Whether the estimates solve their equations."""
        return bool(self._estimate.optimum.converged)

    @property
    def on_boundary(self) -> tuple[str, ...]:
        """The labels of the estimates that are at an end of their range."""
        return tuple(self._labels[self._estimate.on_boundary])

    @property
    def dist(self) -> Multivariate:
        """The fitted distribution; for a regression, a batch with one for each row of the data."""
        likelihood = self._estimate.likelihood
        if isinstance(likelihood, RegressionLikelihood):
            return self.predict(likelihood.design.frame)
        return Multivariate(
            likelihood.family, likelihood.parameters(self._estimate.theta), likelihood.names
        )

    def _regression(self, method: str) -> RegressionLikelihood:
        if not isinstance(likelihood := self._estimate.likelihood, RegressionLikelihood):
            raise ValueError(
                f"{method} needs a fit with a formula. This fit's distribution is .dist."
            )
        return likelihood

    def predict(self, new_frame: Any) -> Multivariate:
        """Return a batch of distributions, one for each row of a frame of covariates."""
        likelihood, theta = self._regression("predict"), self._estimate.theta
        covariates = likelihood.design.covariates(as_frame(new_frame))
        rates = likelihood.rates_at(np, covariates, likelihood.transform @ theta)
        return Multivariate(
            likelihood.family, likelihood.parameters_with(*rates, theta), likelihood.names
        )

    def marginal_effects(self, level: float = 0.95) -> pd.DataFrame:
        """Return each covariate's effect on each margin's mean, averaged over the data.

        The effect of a number is a slope. That of a category, or of a column of 0 and 1, is a
        change from the first level. Standard errors and intervals come from the delta method.
        """
        quantile = _intervals.normal_quantile(level)
        effects = marginal_effects(self._estimate, self._regression("marginal_effects"))
        half = quantile * effects["std_error"]
        return effects.assign(lower=effects["effect"] - half, upper=effects["effect"] + half)

    def conf_int(
        self,
        level: float = 0.95,
        method: str | None = None,
        *,
        replications: int = 1000,
        random_seed: Any = None,
        n_jobs: int | None = None,
        progressbar: bool = True,
    ) -> pd.DataFrame:
        """Return confidence intervals, in the columns ``lower`` and ``upper``.

        Parameters
        ----------
        level : float
        method : {"profile", "wald", "bootstrap"}, optional
            A profile interval inverts the likelihood-ratio test, and holds on the boundary, where
            Wald's is NaN. The bootstrap resamples observations, or clusters, and gives
            percentiles. The default is "profile"; for moment estimates and robust standard
            errors, which the likelihood does not describe, it is "wald".
        replications, random_seed, n_jobs, progressbar
            For the bootstrap. The result does not depend on `n_jobs`.
        """
        estimate = self._estimate
        method = method or ("profile" if estimate.has_profile else "wald")
        if method == "wald":
            ends = _intervals.wald(estimate, level)
        elif method == "bootstrap":
            options = {"random_seed": random_seed, "n_jobs": n_jobs, "progressbar": progressbar}
            ends = _intervals.bootstrap(estimate, level, replications, **options)
        elif method != "profile":
            raise ValueError(f"method must be 'profile', 'wald' or 'bootstrap'; got {method!r}.")
        elif estimate.has_profile:
            ends = _intervals.profile(estimate, level)
        else:
            raise ValueError(
                "A profile interval trusts the likelihood, which moment estimates and robust "
                "standard errors do not. Use method='wald' or 'bootstrap'."
            )
        return pd.DataFrame(ends, self._labels, ["lower", "upper"])

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Return estimates, standard errors and Wald intervals.

        On the boundary the interval is a profile one. A regression leaves that to `conf_int`.
        """
        ends = _intervals.wald_or_profile(self._estimate, level)
        table = pd.concat([self.params, self.std_errors], axis=1)
        return table.assign(
            lower=ends[:, 0], upper=ends[:, 1], on_boundary=self._estimate.on_boundary
        )

    def expected(self) -> pd.DataFrame:
        """Return ``observed`` and ``expected`` frequencies, indexed by the margins' counts.

        The cells are all those up to the largest counts or, if that is over 10,000, those seen.
        """
        return expected_frequencies(self._estimate)

    def __repr__(self) -> str:
        estimate = self._estimate
        method = {"mle": "maximum likelihood", "moments": "moments", "map": "MAP"}[estimate.method]
        table = pd.concat([self.params, self.std_errors], axis=1).rename_axis(None)
        lines = [
            f"{estimate.likelihood.family.label} fit by {method}, n = {self.n:,}",
            f"log-likelihood {self.loglik:.2f}, AIC {self.aic:.2f}, BIC {self.bic:.2f}",
            table.to_string(float_format="{:#.4g}".format),
        ]
        if estimate.robust:
            lines.append(
                f"Standard errors are {'' if estimate.clusters is None else 'cluster-'}robust."
            )
        if self.on_boundary:
            lines.append(f"On the boundary: {', '.join(self.on_boundary)}")
        if not self.converged:
            lines.append("The fit did not converge.")
        return "\n".join(lines)
