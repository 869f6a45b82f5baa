"""Latent classes in a model. The working values are the logs of the weights and multipliers."""

from collections.abc import Callable, Iterator, Mapping
from itertools import combinations
from typing import Any, ClassVar

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from pymc_polyaeppli._core.arrays import Arrays, Flags, Floats, Ints
from pymc_polyaeppli._core.laws.law import Law
from pymc_polyaeppli._core.links import LOG
from pymc_polyaeppli._core.mixing.classes import MULTIPLIERS, WEIGHTS, WEIGHTS_SLACK, Classes
from pymc_polyaeppli._core.parameters import Parameter
from pymc_polyaeppli.model._variable import LOG_ZERO, Variable
from pymc_polyaeppli.model.mixing._mixing import (
    Attempt,
    Masks,
    Mixing,
    Start,
    by_rate,
    principal_loadings,
)

MAX_CLASSES = 20
RANDOM_STARTS = 6  # Their seed is fixed, so a fit gives the same answer each time.
MOST_PARENTS = 4  # A new class splits off one of so many of the largest.
FADING = -3.0  # A log weight or multiplier below this may be on its way to minus infinity.
ALIKE = 0.05  # Classes whose multipliers differ by less may be on their way to coinciding.


def _rescaled(shares: Any, held: Flags, axis: int) -> tuple[Any, Any]:
    """Return the log of the factor on the free shares that brings the sum of all to 1.

    It comes twice: for each sum, and for each share, with 0 for one that is held.
    """
    any_free = ~held.all(axis=axis, keepdims=True)
    fixed = np.where(held, shares, 0).sum(axis=axis, keepdims=True)
    free = np.where(held, 0, shares).sum(axis=axis, keepdims=True)
    room = np.where((1 - fixed).real > 0, 1 - fixed, np.nan)
    gap = np.log(np.where(any_free, room, 1) / np.where(any_free, free, 1))
    return gap, np.where(held, 0, gap)


def _changed(working: Arrays, name: str, index: Any, value: Any) -> Arrays:
    array = working[name].copy()
    array[index] = value
    return working | {name: array}


def _or_one_class(previous: Arrays, k: int) -> tuple[Floats, Floats]:
    return previous.get("weights", np.zeros(1)), previous.get("multipliers", np.zeros((1, k + 1)))


class LatentClasses(Mixing):
    option, longest_step = "classes", 2.0
    adds: ClassVar[tuple[Parameter, ...]] = Classes.adds

    @property
    def label(self) -> str:
        return f"{self.size} classes"

    def mixture(self, row_law: Law) -> Classes:
        return Classes(row_law)

    @property
    def coords(self) -> dict[str, range]:
        return {"class": range(1, self.size + 1)}

    def variables(self, shared: bool) -> Iterator[Variable]:
        logs = LOG_ZERO, np.inf
        yield Variable("weight", WEIGHTS, ("class",), logs, LOG)
        yield Variable("multiplier", MULTIPLIERS, ("class", "margin"), logs, LOG)
        if shared:
            yield Variable("multiplier_shared", MULTIPLIERS, ("class",), logs, LOG)

    def parameters(self, values: Mapping[str, Any]) -> Arrays:
        return {"weights": values["weight"], "multipliers": by_rate(values, "multiplier", 1.0)}

    def check_fixed(self, fixed: Arrays) -> None:
        weights, multipliers = fixed["weights"], fixed["multipliers"]
        total, all_fixed = np.nansum(weights), not np.isnan(weights).any()
        if abs(total - 1) > WEIGHTS_SLACK if all_fixed else total >= 1:
            raise ValueError(f"The weights must add up to 1, but the fixed ones give {total:g}.")
        for column in multipliers.T[~np.isnan(multipliers).any(axis=0)]:
            mean = column[0] if np.ptp(column) == 0 else weights @ column
            if not abs(mean - 1) <= WEIGHTS_SLACK:
                raise ValueError(
                    f"A rate's multipliers must have mean 1, which the fixed {column.tolist()} "
                    "need not have. Leave one of them free."
                )

    def natural(self, working: Arrays, held: Masks) -> tuple[Any, Any, Any]:
        """The weights add up to 1, and each rate's multipliers have mean 1."""
        with np.errstate(all="ignore"):
            weight_gap, shift = _rescaled(np.exp(working["weights"]), held["weights"], -1)
            log_weights = working["weights"] + shift
            shares = np.exp(log_weights[..., None] + working["multipliers"])
            gaps, shift = _rescaled(shares, held["multipliers"], -2)
        all_gaps = np.concatenate([weight_gap, gaps[..., 0, :]], axis=-1)
        return working["multipliers"] + shift, log_weights, all_gaps

    def standard_form(self, working: Arrays, held: Masks) -> Arrays:
        multipliers, weights, _ = self.natural(working, held)
        return {"weights": weights, "multipliers": multipliers}

    def smaller(self) -> Mixing:
        return LatentClasses(self.size - 1) if self.size > 2 else Mixing()

    def nested(self, previous: Arrays, k: int) -> Arrays:
        weights, logs = _or_one_class(previous, k)
        return {"weights": np.append(weights, -1e3), "multipliers": np.vstack([logs, 0 * logs[0]])}

    def starts(self, previous: Arrays, cov: Floats) -> Iterator[Start]:
        k = len(cov)
        weights, logs = (np.maximum(x, FADING) for x in _or_one_class(previous, k))
        contrasts = [np.append(x / np.abs(x).max(), 0.0) for x in principal_loadings(cov)[1:3]]
        # The new class takes a small part of the parent's, on either side, or half of it.
        splits = [(0.15, 1.3 * np.ones(k + 1)), (0.3, -2.0 * np.ones(k + 1))]
        splits += [split for x in contrasts for split in ((0.5, 1.5 * x), (0.1, -2.0 * x))]
        for parent in sorted(np.argsort(-weights, kind="stable")[:MOST_PARENTS]):
            for share, difference in splits:
                shares = np.append(weights, weights[parent] + np.log(share))
                shares[parent] += np.log1p(-share)
                moved = np.vstack([logs, logs[parent] + (1 - share) * difference])
                moved[parent] -= share * difference
                yield Start({"weights": shares, "multipliers": moved}, 0.8, 0.5)
        rng = np.random.default_rng(0)
        for number in range(RANDOM_STARTS):
            levels = rng.normal(0, 0.8, (self.size, 1))
            moved = levels + rng.normal(0, 0.3 + 0.15 * number, (self.size, k + 1))
            shares = LOG.apply(rng.dirichlet(np.full(self.size, 2.0)))
            yield Start({"weights": shares, "multipliers": moved}, *rng.permutation([0.2, 1.0]))

    def to_boundary(self, working: Arrays, live: Flags, attempt: Attempt) -> None:
        for pair in map(list, combinations(range(self.size), 2)):
            weights, (first, second) = working["weights"][pair], working["multipliers"][pair]
            gap = np.abs(np.exp(first) - np.exp(second))[live].max(initial=0)
            if gap < ALIKE and weights.min() > LOG_ZERO:
                merged = _changed(working, "weights", pair, [np.logaddexp(*weights), LOG_ZERO])
                working = attempt(merged, slack=1e-7)
        self._fade(working, list(working), attempt)

    def _fade(self, working: Arrays, names: list[str], attempt: Attempt) -> None:
        for name, logs in [(name, working[name]) for name in names]:
            for place in np.argsort(logs, axis=None)[: (logs < FADING).sum()]:
                at = np.unravel_index(place, logs.shape)
                nearly = _changed(working, name, at, logs[at] - 3)
                working = attempt(_changed(working, name, at, LOG_ZERO), nearly)

    def _in_order(self, working: Arrays, order: Ints) -> Arrays:
        return {name: x[order] for name, x in working.items()}

    def ordered(self, working: Arrays, mean_total: Callable[[Floats], Floats]) -> Arrays:
        """Number the classes by their mean total, from the least, with empty ones last."""
        means = mean_total(np.exp(working["multipliers"]))
        order = np.lexsort([means, working["weights"] <= LOG_ZERO])
        return self._in_order(working, order)

    def matched(self, working: Arrays, reference: Arrays) -> Arrays:
        # A class is its weight and its multipliers. Roots keep the small ones from dominating.
        theirs, ours = (
            np.exp(np.column_stack([x["weights"], x["multipliers"]]) / 2)
            for x in (reference, working)
        )
        order = linear_sum_assignment(cdist(theirs, ours, "sqeuclidean"))[1]
        return self._in_order(working, order)

    def unidentified(self, working: Arrays) -> Masks:
        return {"multipliers": working["weights"] <= LOG_ZERO / 2}

    def boundary_notes(self, values: Arrays, lost: Masks, labels: Arrays) -> Iterator[str]:
        for number in np.flatnonzero(values["weights"] == 0) + 1:
            yield (
                f"Class {number} is empty: a further class gains nothing, or would coincide with "
                "another. Use fewer classes."
            )
        for label in labels["multipliers"][lost["multipliers"] & (values["multipliers"] == 0)]:
            yield f"{label} is 0: that class has no clusters of that kind."
