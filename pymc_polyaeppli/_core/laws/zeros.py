"""More rows with no event than a law gives, or none at all."""

from dataclasses import replace
from typing import Any

import numpy as np

from pymc_polyaeppli._core.arrays import Arrays, Flags, Floats, Ints
from pymc_polyaeppli._core.laws.components import Components
from pymc_polyaeppli._core.laws.law import KERNEL_CHANCE, Recording, Wrapper, by_row
from pymc_polyaeppli._core.limits import MISSING, SOME
from pymc_polyaeppli._core.links import LOG
from pymc_polyaeppli._core.moments import outer
from pymc_polyaeppli._core.parameters import Parameters, probability

PSI = replace(
    probability("psi", off=1.0),
    inset=(1e-12, 0.0),
    pole=0.0,
    prior=("Beta", 2, 1),
    level=(0.5, 1.5),
)

REJECTIONS = 20  # Rounds of redrawing empty rows, after which the rest are drawn directly.


def shows_no_event(counts: Ints) -> Flags:
    return ((counts == 0) | (counts == MISSING)).all(axis=-1)


class ZeroInflated(Wrapper):
    """With chance psi a row comes from the base law, and otherwise it has no event."""

    name, label, adds = "zero_inflated", "zero-inflated", (PSI,)
    takes_factors = adds_zeros = True

    def mean_factor(self, inputs: Arrays) -> Any:
        of_base = self.base.mean_factor(inputs)
        return None if of_base is None else inputs["psi"][..., None] * of_base

    def for_lattice(self, inputs: Arrays) -> Arrays:
        return self.base.for_lattice(inputs) | {KERNEL_CHANCE: inputs["psi"]}

    def starts(self, counts: Ints, weights: Floats) -> list[tuple[dict[str, float], float]]:
        """About half of the empty rows are extra, or most, or none."""
        empty = float(weights @ shows_no_event(counts) / weights.sum())
        return [({"psi": psi}, psi) for psi in (1 - 0.5 * empty, 1 - 0.9 * empty, 1.0)]

    def scores(self, counts: Ints, inputs: Arrays) -> tuple[Floats, Arrays]:
        inner, scores = self.base.scores(counts, inputs)
        psi = np.broadcast_to(inputs["psi"], inner.shape)
        logp = inner + LOG.apply(psi)
        d_psi = np.divide(1, psi, out=np.zeros(len(psi)), where=logp > -np.inf)
        empty = np.flatnonzero(shows_no_event(counts))
        chance, psi = np.exp(inner[empty]), psi[empty]
        with np.errstate(all="ignore"):
            whole = 1 - psi + psi * chance
            # The first form keeps its digits next to 1, and the second when psi is 1.
            near_one = np.log1p(psi * np.expm1(inner[empty]))
            mixed = np.where(whole > 0.5, near_one, np.logaddexp(np.log1p(-psi), logp[empty]))
            share = np.where(mixed > -np.inf, np.exp(logp[empty] - mixed), 0.0)
            d_psi[empty] = np.expm1(inner[empty]) / np.maximum(whole, 1e-100)
        logp[empty] = mixed
        for values in scores.values():
            values[empty] *= by_row(share, values)
        return logp, scores | {"psi": d_psi}

    def mean(self, parameters: Parameters) -> Floats:
        return parameters["psi"][..., None] * self.base.mean(self.inner(parameters))

    def cov(self, parameters: Parameters, multiplier_cov: Floats | None = None) -> Floats:
        inner, psi = self.inner(parameters), parameters["psi"][..., None, None]
        return psi * (
            self.base.cov(inner, multiplier_cov) + (1 - psi) * outer(self.base.mean(inner))
        )

    def sample(self, parameters: Parameters, rng: np.random.Generator) -> Ints:
        rows = self.base.sample(self.inner(parameters), rng)
        return rows * (rng.random(len(rows)) < parameters["psi"])[:, None]

    def components(self, parameters: Parameters, sizes: Floats) -> Components:
        parts = self.base.components(self.inner(parameters), sizes)
        return parts.with_zeros(parameters["psi"][..., None])


class ZeroTruncated(Recording):
    """The base law, given that the row has an event in some margin."""

    name, label = "zero_truncated", "zero-truncated"
    drops_zeros = True
    refusal = (
        "has no event, which zero_truncated=True rules out. Drop such rows, or leave "
        "zero_truncated= out."
    )

    def rules_out(self, counts: Ints, at_risk: Flags) -> Flags:
        return ((counts == 0) | ~at_risk).all(axis=1) & (counts == 0).any(axis=1)

    def events(self, counts: Ints) -> tuple[Ints, Ints]:
        """A row that shows no event must have one in a margin that is missing."""
        event = np.where(shows_no_event(counts)[:, None] & (counts == MISSING), SOME, counts)
        event[~counts.any(axis=1)] = -1
        return event, np.full((1, counts.shape[1]), SOME)

    def chance_of_event(self, parameters: Parameters) -> Floats:
        chance = np.exp(self.base.logpmf(np.full(parameters.k, SOME), parameters))
        if (chance == 0).any():
            raise ValueError("A row cannot be zero-truncated if it has no chance of an event.")
        return chance[..., None]

    def mean(self, parameters: Parameters) -> Floats:
        return self.base.mean(parameters) / self.chance_of_event(parameters)

    def cov(self, parameters: Parameters, multiplier_cov: Floats | None = None) -> Floats:
        chance, mean = self.chance_of_event(parameters), self.base.mean(parameters)
        return (self.base.cov(parameters) + outer(mean)) / chance[..., None] - outer(mean / chance)

    def sample(self, parameters: Parameters, rng: np.random.Generator) -> Ints:
        rows = self.base.sample(parameters, rng)
        for _ in range(REJECTIONS):
            if not (empty := ~rows.any(axis=1)).any():
                return rows
            rows[empty] = self.base.sample(parameters.take(empty), rng)
        left = np.flatnonzero(~rows.any(axis=1))
        for some in np.array_split(left, len(left) // 500 + 1) if len(left) else ():
            rare = parameters.take(some)
            self.chance_of_event(rare)
            rows[some] = self.components(rare, np.full(rare.k, 5.0)).sample(some.shape, rng)
        return rows

    def components(self, parameters: Parameters, sizes: Floats) -> Components:
        parts = self.base.components(parameters, sizes)
        weights = parts.weights * np.where(parts.truncated, 1.0, parts.chance_of_event())
        weights = weights / weights.sum(axis=-1, keepdims=True)
        return replace(parts, weights=weights, truncated=np.ones_like(parts.truncated))
