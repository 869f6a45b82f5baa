"""The Laguerre series in plain PyTensor ops, for JAX and for second derivatives.

It has the recurrences of `_core.kernels`, in one scan from the largest count down.
"""

import pytensor
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad
from pytensor.tensor import TensorVariable

from pymc_polyaeppli._core.laws.family import Family
from pymc_polyaeppli._core.limits import MAX_COUNT, MISSING

MAX_EXPONENT = 600.0  # Keeps exp finite in a term that is then multiplied by zero.


def _positive_or_one(x: TensorVariable) -> TensorVariable:
    return pt.where(x > 0, x, 1.0)


def _own_factors(
    rs: TensorVariable,
    n: TensorVariable,
    rate: TensorVariable,
    odds: TensorVariable,
    weighted: int,
    *variance: TensorVariable,
) -> tuple[TensorVariable, TensorVariable]:
    """Return S_r for each r in `rs`, as a mantissa that is 1 or 0, and a log scale.

    With a `variance`, the clusters are negative binomial, and `rate` is their x.
    """
    size = 2 + 2 * weighted

    def step(r: TensorVariable, *arguments: TensorVariable) -> list[TensorVariable]:
        state, (scale, n, rate, odds, *variance) = arguments[:size], arguments[size:]
        v, v_above, *weighted_state = state
        gap = pt.maximum(n - r, 1.0)
        t = v + odds * v_above
        s = (r * odds * v + rate * t) / gap
        new = [s, v]
        if variance:  # The second entry of the state is then D.
            d = v + variance[0] * rate * v_above
            s = (r * odds * v + rate * (d + odds * v_above)) / gap
            new = [s, d]
        if weighted:
            s_above, d = weighted_state
            s = (s + odds * (r * s_above + rate * d)) / (gap + 1)
            new += [s, (t + (r - 1) * odds * d) / (gap + 1)]
        # Dividing by s would put s² into the gradient, which underflows at tiny rates.
        log = pt.where(r < n, pt.log(_positive_or_one(s)), 0.0)
        shrink = pt.exp(-log)
        moved = [pt.where(r < n, x * shrink, old) for x, old in zip(new, state, strict=True)]
        return [*moved, scale + log]

    zeros = pt.zeros_like(rate)
    start = [zeros + 1, zeros] * (1 + weighted) + [zeros]
    trace = pytensor.scan(
        step,
        sequences=[rs],
        outputs_info=start,
        non_sequences=[n, rate, odds, *variance],
        return_updates=False,
    )
    return trace[2 if weighted else 0], trace[-1]


def logp_graph(
    family: Family,
    all_counts: TensorVariable,
    counts: TensorVariable,
    lam: TensorVariable,
    lam_shared: TensorVariable,
    rho: TensorVariable,
    *reciprocals: TensorVariable,
) -> TensorVariable:
    """Return each row's log-probability, for the arguments of the family's kernel.

    `all_counts` holds the same rows before they were broadcast. The loops' lengths come from it,
    so that they are constants when the data are.
    """
    recorded = pt.neq(counts, MISSING)
    n = pt.maximum(counts, 0).astype("float64")
    last = pt.where(recorded, n, MAX_COUNT).min(axis=-1)
    lam = pt.where(recorded, lam, 0.0)
    lam_shared = pt.where(recorded.any(axis=-1), lam_shared, 0.0)
    rates = pt.concatenate([lam, lam_shared[:, None]], axis=-1)
    shapes = zip(family.parameters[3:], reciprocals, strict=True)
    values = {parameter.name: 1 / pt.maximum(x, 1e-100) for parameter, x in shapes}
    sizes = pt.maximum(all_counts, 0)
    g, log_weight = family.series_rule(pt, sizes.sum(axis=-1).max(), rates, values)

    # The axes are r, row, multiplier and margin.
    rs = pt.arange(sizes.max(), -1, -1).astype("float64")
    odds = (rho / (1 - rho))[:, None]
    weighted, variance = family.clusters.weighted, family.cluster_law(pt, values).variance
    own, variances = lam[:, None] * g[..., None], []
    if variance is not None:
        variances = [variance[:, None, :-1]]
        own /= 1 + variances[0] * own
    mantissa, scale = _own_factors(rs, n[:, None], own, odds, weighted, *variances)
    r, shared = rs[:, None, None], lam_shared[:, None] * g
    logs = (scale + pt.log(_positive_or_one(mantissa))).sum(axis=-1) + log_weight
    logs += r * pt.log(_positive_or_one(shared)) - pt.gammaln(r + 1 + weighted)

    # A term with one zero factor adds nothing to the value, but it does to the gradient.
    own_zero, shared_zero = pt.eq(mantissa, 0), pt.eq(shared, 0) * r
    zeros = pt.where(r <= last[:, None], own_zero.sum(axis=-1) + shared_zero, 2)
    zero_factor = (own_zero * mantissa).sum(axis=-1) + shared_zero * shared
    factors = pt.where(pt.eq(zeros, 0), 1.0, pt.eq(zeros, 1) * zero_factor)
    counted = pt.eq(zeros, 0)
    top = disconnected_grad(pt.where(counted, logs, -1e300).max(axis=(0, 2)))
    terms = factors * pt.exp(pt.minimum(logs - top[:, None], MAX_EXPONENT))
    logp = (
        pt.log(_positive_or_one(terms.sum(axis=(0, 2)))) + top + (n * pt.log1p(-rho)).sum(axis=-1)
    )

    logp = pt.where(pt.eq(n, 0).all(axis=-1), family.log_all_zero(pt, rates, values), logp)
    possible = counted.any(axis=(0, 2)) & ((counts >= 0) | ~recorded).all(axis=-1)
    return pt.where(possible, logp, -float("inf"))
