"""Shared clusters as a share of the margins' clusters, for NumPy or PyTensor.

Margin i has clusters at the whole rate m_i. Some are shared with all margins, and the rest its own:

    λ_0 = share × (Σ_i m_i^-8)^(-1/8),    λ_i = m_i - λ_0

The sum is over the margins at risk. Its root is a smooth minimum of the m_i, so no λ_i is negative,
and λ_0 scales with the exposure. Saved fits rely on the eighth power, so it must not change.
"""

from typing import Any

SMALLEST_RATE = 1e-300  # A rate of 0 counts as this in a ratio of rates.


def _eighth_power(x: Any) -> Any:
    square = x * x
    fourth = square * square
    return fourth * fourth


def _smooth_minimum(xp: Any, rates: Any, at_risk: Any) -> tuple[Any, Any]:
    """Return it on a last axis of length one, and its ratio to each rate that is at risk."""
    if at_risk is not None:
        rates = xp.where(at_risk > 0, rates, rates.max(axis=-1, keepdims=True))
    least = rates.min(axis=-1, keepdims=True)
    # Ratios to the least rate are at most 1, so their powers cannot overflow.
    ratios = xp.maximum(least, SMALLEST_RATE) / xp.maximum(rates, SMALLEST_RATE)
    if at_risk is not None:
        ratios = ratios * at_risk
    total = _eighth_power(ratios).sum(axis=-1, keepdims=True)
    if at_risk is not None:
        total = xp.maximum(total, 1.0)  # It is 0 in a row with no margin at risk.
    root = xp.sqrt(xp.sqrt(xp.sqrt(total)))
    return least / root, ratios / root


def split_rates(xp: Any, whole: Any, share: Any, at_risk: Any = None) -> tuple[Any, Any]:
    """Return the margins' own rates, and the shared rate. The margins lie on the last axis."""
    shared = share[..., None] * _smooth_minimum(xp, whole, at_risk)[0]
    own = whole - (shared if at_risk is None else shared * at_risk)
    return own, shared[..., 0]


def rates_of_means(xp: Any, means: Any, share: Any, rho: Any) -> tuple[Any, Any]:
    """Return the same from the margins' means. A cluster holds 1 / (1 - rho) events on average."""
    return split_rates(xp, means * (1 - rho), share)


def split_scores(
    xp: Any, whole: Any, share: Any, at_risk: Any, by_own: Any, by_shared: Any
) -> tuple[Any, Any]:
    """Take derivatives in the own and shared rates to those in the whole rates and the share."""
    minimum, ratios = _smooth_minimum(xp, whole, at_risk)
    lost = by_own if at_risk is None else by_own * at_risk
    by_sharing = by_shared - lost.sum(axis=-1)  # Each margin gives up what the shared rate gains.
    minimum_slopes = _eighth_power(ratios) * ratios
    by_whole = by_own + (share * by_sharing)[..., None] * minimum_slopes
    return by_whole, minimum[..., 0] * by_sharing
