"""A family: own and shared clusters, each with a geometric number of events.

MPA and WMPA differ only in the law of their cluster counts. Methods that take `xp` work in NumPy
or PyTensor, on a mapping of the parameters' values.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, ClassVar

import numpy as np

from pymc_polyaeppli._core.arrays import Arrays, Flags, Floats, Ints
from pymc_polyaeppli._core.errors import Unsupported
from pymc_polyaeppli._core.kernels.jit import call
from pymc_polyaeppli._core.kernels.open_counts import open_kernel
from pymc_polyaeppli._core.kernels.rows import series_kernel
from pymc_polyaeppli._core.laws.clusters import ClusterLaw, draw_events, event_cov, event_mean
from pymc_polyaeppli._core.laws.components import Components
from pymc_polyaeppli._core.laws.law import Law, by_row, take_rows
from pymc_polyaeppli._core.limits import AT_LEAST, LAST_CODE, MAX_COUNT, MAX_DRAW, MISSING, SOME
from pymc_polyaeppli._core.moments import diagonal, outer
from pymc_polyaeppli._core.parameters import LAM, LAM_SHARED, RHO, Parameter, Parameters

CANNOT_DRAW = (
    "Cannot draw: rates must be at least 0, rho in [0, 1), alpha above 0, and the expected counts "
    f"under {MAX_DRAW:.0e}. If these are prior draws, use narrower priors."
)


@dataclass(frozen=True)
class Family(Law):
    """A family whose k + 1 cluster counts are independent draws from `clusters`."""

    name: str
    label: str
    clusters: ClusterLaw
    takes_factors: bool = False

    shape: ClassVar[Parameter | None] = None
    """A further parameter: the shape of gamma multipliers on the rates."""
    max_total: ClassVar[float] = np.inf
    """The largest sum of one row's counts."""
    cost: ClassVar[float] = 1.0
    """Roughly the kernel's time at large counts, over MPA's."""
    ties_margins: ClassVar[bool] = False

    @cached_property
    def parameters(self) -> tuple[Parameter, ...]:
        return (LAM, LAM_SHARED, RHO) if self.shape is None else (LAM, LAM_SHARED, RHO, self.shape)

    @property
    def kernel(self) -> partial[tuple[Floats, ...]]:
        """Maps rows of counts and the inputs, in their declared order, to logp and the scores.

        This one, like `open_scores`, is for Poisson and weighted Poisson clusters only.
        """
        return partial(series_kernel(), bool(self.clusters.weighted))

    def open_scores(self, counts: Ints, inputs: Arrays) -> tuple[Floats, Arrays]:
        """Return `scores` for rows with an open count, such as "8 or more"."""
        no_variance = [np.zeros((1, counts.shape[1]))] if self.shape is None else []

        def kernel(*arguments: Any) -> Any:
            return open_kernel()(bool(self.clusters.weighted), *arguments, *no_variance)

        return self._run(kernel, counts, inputs)

    def mean_factor(self, inputs: Arrays) -> Any:
        return None if self.clusters.weighted else 1 / (1 - inputs["rho"])

    def cluster_law(self, xp: Any, values: Any) -> ClusterLaw:
        """Return the law of the k + 1 cluster counts, given any multiplier that they share."""
        return self.clusters

    def log_all_zero(self, xp: Any, rates: Any, values: Any) -> Any:
        """Return the log chance of no cluster at all."""
        return self.cluster_law(xp, values).log_none(xp, rates).sum(axis=-1)

    def series_rule(self, xp: Any, total: Any, rates: Any, values: Any) -> tuple[Any, Any]:
        """Return multipliers g and log weights w, on a new last axis, that normalise the series.

        A row whose counts add up to 1, ..., `total` has probability Π (1 - ρ)^n Σ e^w F(gλ).
        """
        log_weight = self.log_all_zero(xp, rates, values)[..., None]
        return xp.ones_like(log_weight), log_weight

    def cluster_cov(self, parameters: Parameters, multiplier_cov: Floats | None) -> Floats:
        """Return the covariance of the cluster counts. Multipliers need means that equal rates."""
        rates = parameters.rates
        variance = self.cluster_law(np, parameters).var(rates)
        if multiplier_cov is None:
            return diagonal(variance)
        return diagonal(variance) + multiplier_cov * (outer(rates) + diagonal(variance - rates))

    def cluster_pgf(self, s: Any, parameters: Parameters) -> Any:
        return self.cluster_law(np, parameters).pgf(s, parameters.rates).prod(axis=-1)

    def draw_rates(self, xp: Any, rng: Any, values: Any) -> tuple[Any, Any]:
        """Draw the own and shared rates, given which the cluster counts follow `clusters`."""
        return values["lam"], values["lam_shared"]

    def multiplier_given_some(self, rng: Any, rates: Floats, parameters: Parameters) -> Floats:
        """Draw the multiplier that a row's rates share, given that it has a cluster."""
        return np.ones(len(rates))

    def after_seeing(
        self, counts: Ints, shared: Ints, seen: Parameters, others: Parameters
    ) -> tuple[Floats, Parameters]:
        """Return the `others` margins' parameters, given some `counts` and the `shared` clusters.

        They are a mixture, on a new last axis of the batch, whose weights come first.
        """
        return np.ones(1), others.with_new_axis()

    def total_stages(
        self, most: int, parameters: Parameters
    ) -> Iterator[tuple[Floats, Floats, Floats]]:
        """Split a row's clusters into independent groups, for a flat batch of parameters.

        For each, yield P(z clusters) for z up to `most`, the chance of more, and the chance that a
        cluster is of each of the k + 1 kinds.
        """
        rates, law = parameters.rates, self.cluster_law(np, parameters)
        for i, kind in enumerate(np.eye(parameters.k + 1)):
            pmf = law[:, i, None].pmf(most, rates[:, i, None])
            yield pmf, law[:, i].sf(most, rates[:, i]), np.broadcast_to(kind, rates.shape)

    # Everything below follows from the description above.

    def _run(self, kernel: Any, counts: Ints, inputs: Arrays) -> tuple[Floats, Arrays]:
        names = [x.name for x in self.parameters]
        logp, *gradients = call(kernel, counts, *[inputs[name] for name in names])
        return logp, dict(zip(names, gradients, strict=False))

    def _some_scores(self, counts: Ints, inputs: Arrays) -> tuple[Floats, Arrays]:
        """Return `scores` for rows with SOME: the chance of the rest, less that of no event."""
        (rest, d_rest), (none, d_none) = (
            self._run(self.kernel, np.where(counts == SOME, code, counts), inputs)
            for code in (MISSING, 0)
        )
        with np.errstate(all="ignore"):
            gap = np.where(rest > none, rest - none, 0.0)
            odds = np.where(gap > 0, 1 / np.expm1(gap), 0.0)
            logp = rest + np.log(-np.expm1(-gap))
        return logp, {name: d + by_row(odds, d) * (d - d_none[name]) for name, d in d_rest.items()}

    def scores(self, counts: Ints, inputs: Arrays) -> tuple[Floats, Arrays]:
        # The kernel gives -inf for the codes SOME and AT_LEAST, so only such rows need more work.
        logp, scores = self._run(self.kernel, counts, inputs)
        if logp.min(initial=0.0) > -np.inf:
            return logp, scores
        unscored = np.flatnonzero(logp == -np.inf)
        codes = counts[unscored]
        for found, method in (
            (codes == SOME, self._some_scores),
            ((codes > AT_LEAST) & (codes <= LAST_CODE), self.open_scores),
        ):
            if len(rows := unscored[found.any(axis=1)]):
                logp[rows], theirs = method(counts[rows], take_rows(inputs, rows))
                for name, values in scores.items():
                    values[rows] = theirs[name]
        return logp, scores

    def check_size(self, counts: Ints) -> None:
        """Refuse counts past the family's limits."""
        if (largest := counts.max(initial=0)) > MAX_COUNT:
            raise ValueError(f"The count {largest:,} is past the limit of {MAX_COUNT:,}.")
        if (largest := np.maximum(counts, 0).sum(axis=-1).max(initial=0)) > self.max_total:
            raise Unsupported(
                f"The counts of a row add up to {largest:,}, past {self.label}'s limit of "
                f"{self.max_total:,}. MPA and WMPA take counts up to {MAX_COUNT:,}."
            )

    def mean(self, parameters: Parameters) -> Floats:
        return event_mean(self.clusters.mean(parameters.rates), parameters["rho"])

    def cov(self, parameters: Parameters, multiplier_cov: Floats | None = None) -> Floats:
        cluster_mean = self.clusters.mean(parameters.rates)
        return event_cov(
            cluster_mean, self.cluster_cov(parameters, multiplier_cov), parameters["rho"]
        )

    def components(self, parameters: Parameters, sizes: Floats) -> Components:
        return Components.single(self, parameters)

    def draw(self, xp: Any, rng: Any, values: Any, certain: Any = 0) -> Any:
        """Draw a row for each entry of a full batch, with `certain` more shared clusters."""
        lam, lam_shared = self.draw_rates(xp, rng, values)
        own = self.clusters.draw(xp, rng, lam)
        shared = self.clusters.draw(xp, rng, lam_shared) + certain
        return draw_events(xp, rng, own + xp.expand_dims(shared, -1), values["rho"])

    def draw_some(self, rng: np.random.Generator, parameters: Parameters, at_risk: Flags) -> Ints:
        """Draw a row with an event for each entry of a flat batch, however rare events are."""
        rates = np.where(np.column_stack([at_risk, at_risk.any(axis=1)]), parameters.rates, 0.0)
        law, rows = self.cluster_law(np, parameters), np.arange(len(rates))
        rates = rates * self.multiplier_given_some(rng, rates, parameters)[:, None]
        # Draw the first kind that has a cluster. Later kinds are then free, and earlier ones empty.
        log_none = law.log_none(np, rates)
        chances = (np.exp(log_none.cumsum(axis=1) - log_none) * -np.expm1(log_none)).cumsum(axis=1)
        first = (chances <= rng.random((len(rates), 1)) * chances[:, -1:]).sum(axis=1)
        is_later = np.arange(rates.shape[1]) > first[:, None]
        clusters = np.where(is_later, law.draw(np, rng, rates), 0)
        clusters[rows, first] = law[rows, first].draw_positive(rng, rates[rows, first])
        own, shared = clusters[:, :-1], clusters[:, -1:]
        return np.where(at_risk, draw_events(np, rng, own + shared, parameters["rho"]), 0)

    def can_draw(self, values: Any) -> Any:
        """Return whether all entries of a full batch are in range, with counts that can be held."""
        size = values["lam"] + values["lam_shared"][..., None]
        valid = (size < MAX_DRAW * (1 - values["rho"])).all()
        for x in self.parameters:
            valid &= x.allows(values[x.name]).all()
        return valid

    def sample(self, parameters: Parameters, rng: np.random.Generator) -> Ints:
        if not self.can_draw(parameters):
            raise ValueError(CANNOT_DRAW)
        return self.draw(np, rng, parameters)
