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


class Splitting:
    """The split of some whole rates, whose margins lie on the last axis."""

    def __init__(self, xp: Any, whole: Any, share: Any, at_risk: Any = None) -> None:
        self._share = share
        self._at_risk = at_risk
        self._minimum, self._ratios = _smooth_minimum(xp, whole, at_risk)
        shared = share[..., None] * self._minimum
        self.own = whole - (shared if at_risk is None else shared * at_risk)
        self.shared = shared[..., 0]

    def scores(self, by_own: Any, by_shared: Any) -> tuple[Any, Any]:
        """Take derivatives in the own and shared rates to those in the whole rates and share."""
        lost = by_own if self._at_risk is None else by_own * self._at_risk
        by_sharing = by_shared - lost.sum(axis=-1)  # Each margin gives up what is shared.
        minimum_slopes = _eighth_power(self._ratios) * self._ratios
        by_whole = by_own + (self._share * by_sharing)[..., None] * minimum_slopes
        return by_whole, self._minimum[..., 0] * by_sharing


def split_rates(xp: Any, whole: Any, share: Any, at_risk: Any = None) -> tuple[Any, Any]:
    """Return the margins' own rates, and the shared rate."""
    splitting = Splitting(xp, whole, share, at_risk)
    return splitting.own, splitting.shared


def rates_of_means(xp: Any, means: Any, share: Any, rho: Any) -> tuple[Any, Any]:
    """Return the same from the margins' means. A cluster holds 1 / (1 - rho) events on average."""
    return split_rates(xp, means * (1 - rho), share)
