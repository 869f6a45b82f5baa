"""Which wrappers a user may put round which laws, and the checks on their arguments' shapes."""

from typing import Any

import numpy as np

from pymc_polyaeppli._core.laws.law import Law, Wrapper
from pymc_polyaeppli._core.laws.top_coding import TopCoded, check_upper, lower_limits
from pymc_polyaeppli._core.laws.zeros import ZeroTruncated
from pymc_polyaeppli._core.mixing.factors import MAX_FACTORS, Factors

type Shape = tuple[int | None, ...]
"""A length of None is not known yet."""


def wrap(wrapper: type[Wrapper], base: Law) -> Law:
    """Return `wrapper(base)`, with any top-coding moved to the outside, which changes nothing."""
    if isinstance(base, TopCoded):
        return TopCoded(wrap(wrapper, base.base), base.upper)
    inside = {type(layer) for layer in base.layers}
    if wrapper in inside:
        raise ValueError(f"The distribution has {wrapper.name} already. Apply it once only.")
    if wrapper is Factors and not base.family.takes_factors:
        raise ValueError(
            f"Latent factors go with MPA or NegBinMPA, not {base.family.label}. Use one of those, "
            "or latent classes."
        )
    if wrapper is Factors and ZeroTruncated in inside:
        raise ValueError("Put the zero truncation outside the latent factors, not inside them.")
    return wrapper(base)


def top_code(base: Law, upper: Any, k: int) -> TopCoded:
    """`upper` is one limit for all margins, or a list with a limit or None for each."""
    given = [upper] * k if np.ndim(upper) == 0 else list(upper)
    if len(given) != k:
        raise ValueError(
            f"upper must have a limit, or None, for each of the {k} margins; got {upper}."
        )
    limits = tuple(check_upper("upper", limit) for limit in given)
    if isinstance(base, TopCoded):
        return TopCoded(base.base, lower_limits(base.upper, limits))
    return TopCoded(base, limits)


def lacks_shared_column(name: str, shape: Shape, k: int | None) -> bool:
    """Check the last two axes of multipliers or loadings; say if the shared rate's is left out."""
    if len(shape) < 2 or shape[-2] == 0 or None in (k, shape[-1]) or shape[-1] - k not in (0, 1):  # type: ignore[operator]
        lines = "factor" if name == "loadings" else "class"
        raise ValueError(
            f"{name} must have a row for each {lines}, and a column for each of the {k} margins, "
            f"with one more if it acts on the shared rate; it has shape {shape}."
        )
    if name == "loadings" and (shape[-2] or 1) > MAX_FACTORS:
        raise ValueError(f"There may be {MAX_FACTORS} factors at most; loadings has {shape[-2]}.")
    return shape[-1] == k


def require_same_classes(weights: Shape, multipliers: Shape) -> None:
    if not weights or (
        None not in (weights[-1], multipliers[-2]) and weights[-1] != multipliers[-2]
    ):
        raise ValueError(
            f"weights must have an entry for each of the {multipliers[-2]} rows of multipliers on "
            f"its last axis; it has shape {weights}."
        )
