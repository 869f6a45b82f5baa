"""A wrapped law's log-probabilities as a graph round compiled ops.

Zeros, classes and recording are plain tensor operations, so they have derivatives of any order.
All arrays have rows on their first axis; a parameter may have one for all.
"""

from dataclasses import dataclass, replace
from functools import singledispatch
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad
from pytensor.tensor import TensorVariable

from pymc_polyaeppli._core.laws.at_risk import AtRisk
from pymc_polyaeppli._core.laws.family import Family
from pymc_polyaeppli._core.laws.gamma import GammaFamily
from pymc_polyaeppli._core.laws.law import Law
from pymc_polyaeppli._core.laws.top_coding import TopCoded
from pymc_polyaeppli._core.laws.zeros import ZeroInflated, ZeroTruncated
from pymc_polyaeppli._core.limits import AT_LEAST, MISSING, SOME
from pymc_polyaeppli._core.mixing.classes import Classes
from pymc_polyaeppli._core.mixing.lattice import LatticeMixture
from pymc_polyaeppli.distributions._fused import LaguerreSeries, LatticeSum, OpenSeries, known_value

type Values = dict[str, TensorVariable]
"""The inputs of `Law.scores`, by name."""


@dataclass(frozen=True)
class Events:
    """Rows of counts, with marks on the margins that stand for something else."""

    counts: TensorVariable
    all_counts: TensorVariable
    """The same before they were broadcast, from which `logp_graph` takes its loops' lengths."""
    is_open: TensorVariable | None = None
    """The margins whose count stands for that many or more."""
    is_some: TensorVariable | None = None
    """The margins of which at least one has an event. Their counts are MISSING."""
    only_some: bool = False
    """Whether every row is known to be of that kind."""

    def codes(self) -> TensorVariable:
        codes = self.counts
        if self.is_open is not None:
            codes = pt.where(self.is_open, codes + AT_LEAST, codes)
        return codes if self.is_some is None else pt.where(self.is_some, SOME, codes)

    def shows_no_event(self) -> TensorVariable:
        empty = pt.eq(self.counts, 0) | pt.eq(self.counts, MISSING)
        return (empty if self.is_some is None else empty & ~self.is_some).all(axis=1)


def _log(x: TensorVariable) -> TensorVariable:
    """Return a log whose gradient at zero is 0, and not NaN."""
    return pt.where(x > 0, pt.log(pt.where(x > 0, x, 1.0)), -np.inf)


def _weighted_sum(weights: Any, logs: TensorVariable) -> TensorVariable:
    """Return the log of the sum of the weights times e^logs, over the first axis."""
    top = disconnected_grad(pt.where(weights > 0, logs, -1e300).max(axis=0))
    top = pt.maximum(top, -1e300)
    return top + _log((weights * pt.exp(pt.minimum(logs - top, 600.0))).sum(axis=0))


def _run(op: Any, events: Events, counts: TensorVariable, values: Values) -> TensorVariable:
    return op(events.all_counts, counts, *(values[x.name] for x in op.law.parameters))[0]


@singledispatch
def compose(law: Law, events: Events, values: Values) -> TensorVariable:
    """Return each row's log-probability. Each wrapper registers its graph here."""
    raise NotImplementedError(f"{law.name} has no graph.")


def _chance_of_some(law: Family, events: Events, values: Values) -> TensorVariable:
    """Return the log chance that a row's zeros hold, less that of no event in its marks either."""
    shapes = {x.name: 1 / pt.maximum(values[x.name], 1e-100) for x in law.parameters[3:]}

    def log_none(margins: TensorVariable) -> TensorVariable:
        shared = margins.any(axis=1) * values["lam_shared"]
        rates = pt.concatenate([margins * values["lam"], shared[:, None]], axis=1)
        return law.log_all_zero(pt, rates, shapes)

    zeros = pt.eq(events.counts, 0)
    rest = 0.0 if events.only_some else log_none(zeros)
    return rest + _log(-pt.expm1(log_none(zeros | events.is_some) - rest))


@compose.register
def _family(law: Family, events: Events, values: Values) -> TensorVariable:
    if events.only_some:
        return _chance_of_some(law, events, values)
    counts = events.counts
    if events.is_open is None:
        logp = _run(LaguerreSeries(law), events, counts, values)
    else:  # Each op skips the rows of the other.
        opened = events.is_open.any(axis=1, keepdims=True)
        op = LatticeSum(law.as_mixture, True) if isinstance(law, GammaFamily) else OpenSeries(law)
        logp = _run(LaguerreSeries(law), events, pt.where(opened, MISSING, counts), values)
        logp += _run(op, events, pt.where(opened, events.codes(), MISSING), values)
    if events.is_some is None:
        return logp
    return pt.where(events.is_some.any(axis=1), _chance_of_some(law, events, values), logp)


@compose.register
def _lattice(law: LatticeMixture, events: Events, values: Values) -> TensorVariable:
    if law.base is not law.family:
        return compose(law.innermost, events, values)
    shared = known_value(values["lam_shared"])
    has_shared = shared is None or bool(shared.any())
    op = LatticeSum(replace(law, has_shared=has_shared), events.is_open is not None)
    return _run(op, events, events.codes(), values)


@compose.register
def _classes(law: Classes, events: Events, values: Values) -> TensorVariable:
    """All classes' rows go through the base law together, one class after another."""
    weights, multipliers = values["weights"].T, values["multipliers"].transpose(1, 0, 2)
    n_classes, n_rows = multipliers.shape[0], events.counts.shape[0]

    def stacked(x: Any, by_class: bool = False) -> Any:
        if x is None or (not by_class and x.broadcastable[0]):
            return x
        core = tuple(x.shape)[1 + by_class :]
        return pt.broadcast_to(x, (n_classes, n_rows, *core)).reshape((-1, *core))

    inner = {x.name: stacked(values[x.name]) for x in law.base.parameters}
    inner["lam"] = stacked(values["lam"] * multipliers[..., :-1], True)
    if (shared := known_value(values["lam_shared"])) is None or shared.any():
        inner["lam_shared"] = stacked(values["lam_shared"] * multipliers[..., -1], True)
    marks = {x: getattr(events, x) for x in ("counts", "is_open", "is_some")}
    repeated: dict[str, Any] = {
        name: x if x is None else stacked(x[None], True) for name, x in marks.items()
    }
    logs = compose(law.base, replace(events, **repeated), inner).reshape((n_classes, n_rows))
    return _weighted_sum(weights / weights.sum(axis=0), logs)


@compose.register
def _inflated(law: ZeroInflated, events: Events, values: Values) -> TensorVariable:
    inner, psi = compose(law.base, events, values), values["psi"]
    extra = (1 - psi) * events.shows_no_event()
    weights = pt.stack(pt.broadcast_arrays(psi, extra))
    return _weighted_sum(
        weights, pt.stack([inner, pt.where(events.shows_no_event(), 0.0, -np.inf)])
    )


@compose.register
def _truncated(law: ZeroTruncated, events: Events, values: Values) -> TensorVariable:
    counts, empty = events.counts, events.shows_no_event()
    # A row that shows no event must have one in a margin that is missing.
    is_some = empty[:, None] & pt.eq(counts, MISSING)
    is_some = is_some if events.is_some is None else is_some | events.is_some
    if (known := known_value(is_some)) is not None and not known.any():
        is_some = None
    logp = compose(law.base, replace(events, is_some=is_some), values)

    by_row = any(not values[x.name].broadcastable[0] for x in law.parameters)
    nothing = pt.full_like(counts if by_row else counts[:1], MISSING)
    condition = Events(nothing, events.all_counts, None, pt.eq(nothing, MISSING), only_some=True)
    given = compose(law.base, condition, values)
    given = given if by_row else given[0]
    possible = pt.neq(counts, 0).any(axis=1) & (given > -np.inf)
    return pt.where(possible, logp - pt.where(given > -np.inf, given, 0.0), -np.inf)


@compose.register
def _capped(law: TopCoded, events: Events, values: Values) -> TensorVariable:
    limits = np.array([2**31 - 1 if x is None else x for x in law.upper])
    counts = pt.where(events.counts > limits, -1, events.counts)
    is_open = pt.eq(counts, limits)
    if (known := known_value(is_open)) is not None and not known.any():
        is_open = None
    return compose(law.base, replace(events, counts=counts, is_open=is_open), values)


@compose.register
def _at_risk(law: AtRisk, events: Events, values: Values) -> TensorVariable:
    at_risk, counts = values["at_risk"] > 0, events.counts
    possible = (at_risk | pt.eq(counts, 0) | pt.eq(counts, MISSING)).all(axis=1)
    changes = {"counts": pt.where(at_risk, counts, MISSING)}
    if events.is_open is not None:
        changes["is_open"] = events.is_open & at_risk
    if events.is_some is not None:
        changes["is_some"] = events.is_some & at_risk
        possible &= changes["is_some"].any(axis=1) | ~events.is_some.any(axis=1)
    return pt.where(possible, compose(law.base, replace(events, **changes), values), -np.inf)
