"""Any law as a finite mixture of a family's members. Tails, totals and conditionals follow."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from pymc_polyaeppli._core.arrays import Flags, Floats, Ints
from pymc_polyaeppli._core.kernels.total import add_clusters
from pymc_polyaeppli._core.laws.clusters import binomial_weights, event_cov, event_mean
from pymc_polyaeppli._core.limits import MISSING, check_grid
from pymc_polyaeppli._core.moments import mixture_cov, outer
from pymc_polyaeppli._core.parameters import Parameters

CHUNK = 2**21  # Probabilities of totals that are held at one time.
MAX_WORK = 1e10  # Steps of the series behind a conditional: about a minute.
SMALLER_BATCH = "Use a smaller batch, or smaller counts."


@dataclass(frozen=True)
class Components:
    """The members lie on the last axis of the batch, whose full shape `weights` has.

    Each member has so many `certain` shared clusters besides its random ones, has events only in
    the margins that are `at_risk`, and, if `truncated`, is conditioned on having an event.
    """

    family: Any
    parameters: Parameters
    weights: Floats
    certain: Ints
    at_risk: Flags
    truncated: Flags

    @classmethod
    def single(cls, family: Any, parameters: Parameters) -> Self:
        shape = (*parameters.batch_shape, 1)
        return cls(
            family,
            parameters.with_new_axis().broadcast_to(shape),
            np.ones(shape),
            np.zeros(shape, dtype=np.int64),
            np.ones((*shape, parameters.k), dtype=bool),
            np.zeros(shape, dtype=bool),
        )

    def _map(self, function: Any) -> Self:
        """Apply `function(array, the shape of its own axes)` to all that varies by member."""
        return type(self)(
            self.family,
            self.parameters.map(function),
            function(self.weights, ()),
            function(self.certain, ()),
            function(self.at_risk, (self.parameters.k,)),
            function(self.truncated, ()),
        )

    def broadcast_to(self, batch_shape: tuple[int, ...]) -> Self:
        shape = (*batch_shape, self.weights.shape[-1])
        return self._map(lambda x, core: np.broadcast_to(x, shape + core))

    def reshape(self, *shape: int) -> Self:
        return self._map(lambda x, core: x.reshape(shape + core))

    def take(self, index: Any) -> Self:
        return self._map(lambda x, _: x[index])

    def split(self, shares: Floats) -> Self:
        """Make several of each member, on a new last axis, with these shares of its weight."""
        shape = np.broadcast_shapes((*self.weights.shape, 1), shares.shape)
        check_grid(float(np.prod(shape)) * self.parameters.k, "This mixture", SMALLER_BATCH)
        many = self._map(
            lambda x, core: np.broadcast_to(np.expand_dims(x, -1 - len(core)), shape + core)
        )
        return replace(many, weights=many.weights * shares)

    def merge(self, weights: Any = 1.0) -> Self:
        """Mix over the last axis of the batch too, with the given weights."""
        *batch, parts, members = self.weights.shape
        weighted = replace(self, weights=self.weights * np.asarray(weights)[..., None])
        return weighted.reshape(*batch, parts * members)

    def with_zeros(self, share: Floats) -> Self:
        """Keep a share of each member's weight, and give the rest to the row with no event."""
        both = self.split(np.stack([share, 1 - share], axis=-1))
        kept = np.array([True, False])
        at_risk, truncated = both.at_risk & kept[:, None], both.truncated & kept
        return replace(both, at_risk=at_risk, truncated=truncated).merge()

    def chance_of_event(self) -> Floats:
        """Return each member's chance of any event, before truncation."""
        exposed = self.at_risk.any(axis=-1, keepdims=True)
        rates = self.parameters.rates * np.concatenate([self.at_risk, exposed], axis=-1)
        chance = -np.expm1(self.family.log_all_zero(np, rates, self.parameters))
        return np.where(exposed[..., 0] & (self.certain > 0), 1.0, chance)

    def _kept(self) -> Floats:
        """Return the mass that each member's truncation keeps."""
        if not self.truncated.any():
            return np.ones(self.weights.shape)
        chance = self.chance_of_event()
        return np.where(self.truncated & (chance > 0), chance, 1.0)

    def select(self, margins: Sequence[int]) -> Self:
        """Return the law of some margins. A truncated row's event may lie in another margin."""
        at_risk = self.at_risk[..., list(margins)]
        some = replace(self, parameters=self.parameters.select(margins), at_risk=at_risk)
        if len(margins) == self.parameters.k or not self.truncated.any():
            return some
        return some.with_zeros(np.where(self.truncated, some.chance_of_event() / self._kept(), 1))

    def _cluster_mean(self) -> Floats:
        mean = self.family.clusters.mean(self.parameters.rates)
        mean[..., -1] += self.certain
        return mean

    def _means(self) -> Floats:
        """Return each member's mean, before truncation."""
        return event_mean(self._cluster_mean(), self.parameters["rho"]) * self.at_risk

    def mean(self) -> Floats:
        return ((self.weights / self._kept())[..., None] * self._means()).sum(axis=-2)

    def cov(self) -> Floats:
        clusters = self.family.cluster_cov(self.parameters, None)
        cov = event_cov(self._cluster_mean(), clusters, self.parameters["rho"])
        mean, kept = self._means(), self._kept()[..., None]
        cov = (cov * outer(self.at_risk) + outer(mean) * (1 - 1 / kept[..., None])) / kept[
            ..., None
        ]
        return mixture_cov(self.weights, mean / kept, cov)

    def pgf(self, s: Any) -> Any:
        rho, s = self.parameters["rho"], np.where(self.at_risk, s[..., None, :], 1)
        own = (1 - rho) * s / (1 - rho * s)
        shared = own.prod(axis=-1)
        kinds = np.concatenate([own, shared[..., None]], axis=-1)
        each = self.family.cluster_pgf(kinds, self.parameters) * shared**self.certain
        return (
            self.weights * (1 + (each - 1) / self._kept() if self.truncated.any() else each)
        ).sum(-1)

    def cdf(self, counts: Ints) -> float:
        """Return P(N <= counts) for one mixture and one row, in which MISSING is no bound."""
        family, p = self.family, self.parameters
        bounded = self.at_risk & (counts != MISSING)
        counts = np.maximum(counts, 0)
        rates = p.rates * np.concatenate([bounded, bounded.any(-1, keepdims=True)], axis=-1)
        nodes, log_weights = family.series_rule(np, counts.sum(), rates, p)
        # The rule is for rows with a cluster, and may miss part of the row with none.
        missed = np.exp(family.log_all_zero(np, rates, p)) - np.exp(log_weights).sum(axis=-1)
        # The axes are member, node, and kind or number of clusters.
        law, rates = family.cluster_law(np, p)[:, None], nodes[..., None] * rates[:, None]
        weights = np.exp(log_weights - law.log_none(np, rates).sum(axis=-1))
        most = int(
            np.where(bounded, counts, counts.max()).min(axis=-1)[bounded.any(-1)].max(initial=0)
        )
        size = (counts.max() + 1.0) * max(nodes.size, most + 1)
        check_grid(size, "This cumulative sum", SMALLER_BATCH)
        terms = law[..., -1:].pmf(most, rates[..., -1:])
        for i in np.flatnonzero(bounded.any(axis=0)):
            n, rho, rows = counts[i], p["rho"][:, i], bounded[:, i]
            own = law[..., i, None].cdf(np.arange(n + 1), rates[..., i, None])
            for value in np.unique(rho[rows]):
                padded = np.append(binomial_weights(np.asarray(n), value), np.zeros(most))
                given_shared = np.lib.stride_tricks.sliding_window_view(padded, n + 1)
                terms[rows & (rho == value)] *= own[rows & (rho == value)] @ given_shared.T
        each = (weights * terms.sum(axis=-1)).sum(axis=-1) + missed
        if self.truncated.any():
            each = np.where(self.truncated, 1 - (1 - each) / self._kept(), each)
        return float(np.clip(self.weights @ each, 0.0, 1.0))

    def _totals(self, most: int) -> Floats:
        """Return the law of each member's total, for a flat batch of members."""
        laws = np.zeros((len(self.weights), most + 2))
        laws[:, 0] = 1.0
        exposed = self.at_risk.any(axis=-1)
        p = self.parameters
        p = p.replace(lam=p["lam"] * self.at_risk, lam_shared=p["lam_shared"] * exposed)
        stages = list(self.family.total_stages(most, p))
        if (certain := self.certain * exposed).any():
            pmf = 1.0 * (certain[:, None] == np.arange(min(most, int(certain.max())) + 1))
            shared = np.broadcast_to(np.eye(p.k + 1)[-1], (len(laws), p.k + 1))
            stages.append((pmf, 1.0 * (certain > most), shared))
        for pmf, more, kinds in stages:
            laws = add_clusters(laws, pmf, more, kinds, np.where(self.at_risk, p["rho"], np.nan))
        laws[self.truncated, 0] = 0.0
        return laws / self._kept()[:, None]

    def total(self, most: int) -> Floats:
        """Return P(total = t) for t up to `most`, then P(total > most); a row for each mixture."""
        members, flat = self.weights.shape[-1], self.reshape(-1)
        result = np.zeros((len(flat.weights) // members, most + 2))
        present, step = np.flatnonzero(flat.weights), max(1, CHUNK // (most + 2))
        for rows in (present[start : start + step] for start in range(0, len(present), step)):
            part = flat.take(rows)
            np.add.at(result, rows // members, part.weights[:, None] * part._totals(most))
        return result

    def pick(self, shape: tuple[int, ...], rng: np.random.Generator) -> Self:
        """Draw a member for each entry of a batch of the given shape, as a flat batch."""
        *batch, members = self.weights.shape
        weights = self.weights.reshape(-1, members)
        # One sorted array holds every mixture's cdf, each shifted by its index.
        entry = np.arange(len(weights))
        steps = (np.minimum(weights.cumsum(axis=1), 1) + entry[:, None]).ravel()
        last = entry * members + members - 1 - (weights[:, ::-1] > 0).argmax(axis=1)
        entry = np.broadcast_to(entry.reshape(batch), shape).ravel()
        picked = np.searchsorted(steps, entry + rng.random(entry.size), side="right")
        return self.take(np.unravel_index(np.minimum(picked, last[entry]), self.weights.shape))

    def sample(self, shape: tuple[int, ...], rng: np.random.Generator) -> Ints:
        one = self.pick(shape, rng)
        rows = one.family.draw(np, rng, one.parameters, one.certain) * one.at_risk
        if (empty := one.truncated & ~rows.any(axis=1)).any():
            rows[empty] = one.family.draw_some(rng, one.parameters.take(empty), one.at_risk[empty])
        return rows.reshape((*shape, self.parameters.k))

    def given(self, known: Sequence[int], counts: Ints) -> Self:
        """Return the law of the other margins, given counts of positive probability in some.

        Those bear on the rest through the member, its multiplier and its shared clusters only.
        """
        whole = self.broadcast_to(np.broadcast_shapes(self.weights.shape[:-1], counts.shape[:-1]))
        whole = replace(whole, weights=whole.weights / whole._kept())
        shared = np.arange(np.where(counts == 0, counts.max(), counts).min(axis=-1).max() + 1)
        if whole.at_risk.all():
            shared = shared[: counts.min(axis=-1).max() + 1]
        if float(counts.sum()) * shared.size * whole.weights.shape[-1] > MAX_WORK:
            raise ValueError(
                "The given counts are too large for moments and draws: their sum times the least "
                f"of them is past the limit of {MAX_WORK:.0e}."
            )
        whole, counts = whole.split(np.ones(len(shared))), counts[..., None, None, :]
        exposed = whole.at_risk[..., list(known)]
        informed, recorded = exposed.any(axis=-1), np.where(exposed, counts, MISSING)
        p = whole.parameters.replace(lam_shared=whole.parameters["lam_shared"] * informed)

        # A margin with no clusters of its own, and one event in each, counts the shared clusters.
        probe, is_known = p.select([*known, 0]), np.arange(len(known) + 1) < len(known)
        probe = probe.replace(lam=probe["lam"] * is_known, rho=probe["rho"] * is_known)
        tally = np.broadcast_to(shared[:, None], (*informed.shape, 1))
        logp = self.family.logpmf(np.concatenate([recorded, tally], axis=-1), probe)
        logp[(~exposed & (counts > 0)).any(axis=-1) | (whole.weights == 0)] = -np.inf
        chance = np.exp(logp - logp.max(axis=(-2, -1), keepdims=True))

        rest = [i for i in range(p.k) if i not in known]
        others = whole.parameters.select(rest)
        others = others.replace(lam_shared=np.where(informed, 0.0, others["lam_shared"]))
        seen = p.select(known)
        shares, after = self.family.after_seeing(
            np.maximum(recorded, 0), shared, seen.replace(lam=seen["lam"] * exposed), others
        )
        result = type(self)(
            self.family,
            others,
            whole.weights * chance,
            tally[..., 0],
            whole.at_risk[..., rest],
            whole.truncated & (counts == 0).all(axis=-1),
        ).split(shares)
        result = (
            replace(result, parameters=after.broadcast_to(result.weights.shape)).merge().merge()
        )
        weights = result.weights * np.where(result.truncated, result.chance_of_event(), 1.0)
        return replace(result, weights=weights / weights.sum(axis=-1, keepdims=True))
