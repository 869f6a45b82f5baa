"""A regression's means and probabilities, from its printed estimates and SciPy's laws.

It follows the manual, and nothing here comes from the package. It knows no random terms.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special, stats

MARGINS = ("a", "b")
NORMAL_NODES = np.arange(-10, 10.1, 0.2)  # The trapezoid rule is then exact to about 1e-8.
GAMMA_NODES = 70


def _cluster_pmf(family, rate, alpha, most):
    """Return P(Z = z) on a last axis, whose last entry is P(Z >= most)."""
    z, rate = np.arange(most), np.maximum(rate, 1e-100)[..., None]
    if family == "wmpa":
        logs = (z + 1) * np.log(rate) - special.gammaln(z + 2) - rate - np.log(-np.expm1(-rate))
    else:
        spread = np.maximum(1 / np.reshape(alpha, (-1, 1)), 1e-100)
        rising = np.log1p(spread * np.maximum(z - 1, 0)).cumsum(axis=-1)
        logs = z * np.log(rate) - special.gammaln(z + 1) + rising
        logs -= (z + 1 / spread) * np.log1p(spread * rate)
    pmf = np.exp(logs)
    return np.concatenate([pmf, np.maximum(1 - pmf.sum(axis=-1, keepdims=True), 0)], axis=-1)


def _given_clusters(counts, is_open, rho, clusters):
    """Return the chance of each row's record, given each number of clusters."""
    n, is_some = counts[:, None], clusters > 0
    law = stats.nbinom(np.maximum(clusters, 1), 1 - rho[:, None], loc=clusters)
    exact = np.where(is_some, law.pmf(n), n == 0)
    at_least = np.where(is_some, law.sf(n - 1), 0)
    return np.where(np.isnan(n), 1, np.where(is_open[:, None], at_least, exact))


@dataclass(frozen=True)
class Definition:
    """The model that `options` describe, at `params`, for the rows of `frame`."""

    options: dict
    params: pd.Series
    frame: pd.DataFrame

    def _linear(self, start):
        """Return the sum of the terms whose coefficients' labels have this start, or None."""
        columns = {"Intercept": 1.0, "g[v]": self.frame["g"] == "v"}
        columns |= {name: self.frame[name] for name in ("x", "z")}
        found = [
            self.params[f"{start}{name}]"] * np.broadcast_to(column, len(self.frame))
            for name, column in columns.items()
            if f"{start}{name}]" in self.params
        ]
        return sum(found) if found else None

    def _parameter(self, name, margin, inverse_link, default):
        for start in (f"beta_{name}[{margin}, ", f"beta_{name}["):
            if (linear := self._linear(start)) is not None:
                return inverse_link(linear)
        value = self.params.get(f"{name}[{margin}]", self.params.get(name, default))
        return np.full(len(self.frame), value)

    def rho(self, margin):
        return self._parameter("rho", margin, special.expit, None)

    def alpha(self, margin=None):
        return self._parameter("alpha", margin, np.exp, np.inf)

    @property
    def psi(self):
        return self._parameter("psi", None, special.expit, 1.0)

    @property
    def family(self):
        return self.options.get("family", "mpa")

    def exposure(self, margin):
        given = self.options.get("exposure", {})
        column = given.get(margin) if isinstance(given, dict) else given
        return np.ones(len(self.frame)) if column is None else self.frame[column].to_numpy()

    @property
    def offset(self):
        return self.frame["z"].to_numpy() / 4 if "offset(z / 4)" in self.options["formula"] else 0

    def predicted_rate(self, margin):
        common = self.params.get("beta_common[z]", 0.0) * self.frame["z"].to_numpy()
        linear = self._linear(f"beta[{margin}, ") + common + self.offset
        rate = self.exposure(margin) * np.exp(linear)
        if self.options.get("balance") and self.params.index.str.match("beta_(rho|psi)").any():
            return rate * (1 - self.rho(margin)) / self.psi  # The coefficients are the means'.
        return rate

    def own_rate(self, margin):
        has_share = self.options["shared"] is True
        return self.predicted_rate(margin) - (self.shared_rate() if has_share else 0)

    def shared_rate(self):
        if self.options["shared"] is False:
            return np.zeros(len(self.frame))
        if self.options["shared"] is True:
            share = self._parameter("share", None, special.expit, None)
            return share * sum(self.predicted_rate(x) ** -8.0 for x in MARGINS) ** (-1 / 8)
        offset = self.offset if self.options["shared"] == "~ ." else 0
        exposure = np.minimum(*map(self.exposure, MARGINS))
        return exposure * np.exp(self._linear("beta_shared[") + offset)

    def _by_rate(self, name, i):
        """Return a class's multipliers or a factor's loadings, for the margins and shared rate."""
        own = [self.params[f"{name}[{i}, {margin}]"] for margin in MARGINS]
        return np.array([*own, self.params.get(f"{name}_shared[{i}]", 0.0)])

    def mixing(self):
        """Return the latent states' weights by row, and their multipliers by rate and row."""
        if self.options.get("factors"):
            loadings = self._by_rate("loading", 1)
            multipliers = np.exp(np.outer(NORMAL_NODES, loadings) - loadings**2 / 2)
            weights = special.softmax(-(NORMAL_NODES**2) / 2)
            return weights[:, None], multipliers[..., None]
        if not self.options.get("classes"):
            return np.ones((1, 1)), np.ones((1, 3, 1))
        multipliers = np.array([self._by_rate("multiplier", i) for i in (1, 2)])[..., None]
        if (log_odds := self._linear("beta_weight[2, ")) is not None:
            return special.expit([-log_odds, log_odds]), multipliers
        return self.params[["weight[1]", "weight[2]"]].to_numpy()[:, None], multipliers

    def _gamma(self):
        """Return the weights and values of a gamma multiplier, by node and row."""
        alpha = np.minimum(self.alpha(), 1e9)
        # The trapezoid rule in the multiplier's log, between its far quantiles.
        low, high = (np.log(special.gammaincinv(alpha, q) / alpha) for q in (1e-9, 1 - 1e-13))
        # Nodes are closer at the upper end, where the density falls fast.
        t = np.linspace(np.arcsinh(low), np.arcsinh(high), GAMMA_NODES)
        logs = np.sinh(t)
        weights = special.softmax(alpha * (logs - np.expm1(logs)) + np.log(np.cosh(t)), axis=0)
        return weights, np.exp(logs)

    def _states(self, with_gamma):
        """Return the weights by state and row, and the rates by state, rate and row."""
        weights, multipliers = self.mixing()
        rates = multipliers * np.array([*map(self.own_rate, MARGINS), self.shared_rate()])
        if with_gamma:
            shares, gamma = self._gamma()
            weights = (weights[:, None] * shares).reshape(-1, len(self.frame))
            rates = (rates[:, None] * gamma[:, None]).reshape(-1, *rates.shape[1:])
        return weights, rates

    def means(self):
        """Return the means of the true counts, by row and margin."""
        weights, rates = self._states(with_gamma=False)
        if self.family == "wmpa":
            rates = 1 / special.exprel(-rates) - 1
        clusters = (weights[:, None] * rates).sum(axis=0)
        events = [(clusters[i] + clusters[2]) / (1 - self.rho(x)) for i, x in enumerate(MARGINS)]
        return (self.psi * events).T

    def _in_each_state(self, counts, rates):
        """Return the chance of each row's counts, by state."""
        limits = [self.options.get("top_coded", {}).get(x, np.inf) for x in MARGINS]
        counts = np.minimum(counts, limits)
        most = int(np.nanmax(counts)) + 1  # Any more clusters give the same record as these do.
        z = np.arange(most + 1)
        terms = _cluster_pmf(self.family, rates[:, 2], np.inf, most)
        for i, margin in enumerate(MARGINS):
            alpha = self.alpha(margin) if self.family == "nb_mpa" else np.inf
            own = _cluster_pmf(self.family, rates[:, i], alpha, most)
            is_open = counts[:, i] == limits[i]
            record = _given_clusters(counts[:, i], is_open, self.rho(margin), z)
            by_own_and_shared = record[:, np.minimum(z + z[:, None], most)]
            terms *= (own.swapaxes(0, 1) @ by_own_and_shared).swapaxes(0, 1)
        return self.psi * terms.sum(axis=-1) + (1 - self.psi) * ~(counts > 0).any(axis=1)

    def log_probabilities(self, by=None):
        """Return that of each row's record or, `by` a panel's column, that of each unit's."""
        counts = self.frame[list(MARGINS)].to_numpy(dtype=float)
        weights, rates = self._states(with_gamma=self.family == "gamma_mpa")
        chances = self._in_each_state(counts, rates)
        if by is not None:
            chances = pd.DataFrame(chances.T).groupby(self.frame[by].to_numpy()).prod().T.to_numpy()
            weights = weights[:, :1]
        found = (weights * chances).sum(axis=0)
        if self.options.get("zero_truncated"):
            unseen = (weights * self._in_each_state(np.zeros(counts.shape), rates)).sum(axis=0)
            found = (found - unseen * ~(counts > 0).any(axis=1)) / (1 - unseen)
        return np.log(found)

    def row_weights(self):
        column = self.options.get("weights") or self.options.get("frequencies")
        return np.ones(len(self.frame)) if column is None else self.frame[column].to_numpy()

    def loglik(self):
        weights, panel = self.row_weights(), self.options.get("panel")
        if panel is not None:
            weights = pd.Series(weights).groupby(self.frame[panel].to_numpy()).first()
        return weights @ self.log_probabilities(panel)
