"""The points at which a distribution is asked for a probability, and the shape of its draws."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pymc_polyaeppli._core.arguments import wrong_margins
from pymc_polyaeppli._core.arrays import Floats, Ints
from pymc_polyaeppli._core.limits import MAX_COUNT, MISSING

type Size = int | tuple[int, ...] | None
type Seed = int | np.random.Generator | np.random.SeedSequence | None


def as_floats(x: ArrayLike, name: str = "x", allow_complex: bool = False) -> Floats:
    """Return `x` as floats, with NaN for whatever is masked or missing."""
    try:
        if np.iscomplexobj(x):
            if not allow_complex:
                raise TypeError
            return np.asarray(x)
        if hasattr(x, "astype") and hasattr(x, "isna"):  # pandas, whose NA is not a float
            x = x.astype(float)
        return np.ma.filled(np.ma.array(x, dtype=float), np.nan)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be numeric, and real; got {x!r}.") from None


def as_counts(points: Floats, limit: int = MAX_COUNT) -> Ints:
    """Return integers for the kernel: MISSING for NaN, and -1 for what is not a count."""
    whole = np.isfinite(points) & (points >= 0) & (points == np.floor(points))
    if (largest := points.max(initial=0, where=whole)) > limit:
        raise ValueError(f"The count {largest:,.0f} is past the limit of {limit:,}.")
    return np.where(np.isnan(points), MISSING, np.where(whole, points, -1).astype(np.int64))


def draw_shape(size: Any, batch_shape: tuple[int, ...]) -> tuple[int, ...]:
    """Return the batch shape of the draws. As in SciPy, `size` includes the parameters' batch."""
    if size is None:
        return batch_shape
    shape = tuple(np.atleast_1d(size).tolist())
    whole = all(isinstance(n, int) and n >= 0 for n in shape)
    pairs = zip(shape[::-1], batch_shape[::-1], strict=False)
    if not whole or len(shape) < len(batch_shape) or any(b not in (1, n) for n, b in pairs):
        raise ValueError(
            f"size must be whole numbers that end in the parameters' batch shape {batch_shape}, "
            f"such as {(100, *batch_shape)}; got {size!r}."
        )
    return shape


def as_rows(
    x: ArrayLike,
    k: int,
    names: tuple[str, ...] | None,
    name: str = "x",
    allow_complex: bool = False,
) -> Floats:
    """Return points with k margins. What is labelled with the margins' names is read by name."""
    labels = getattr(x, "column_names", getattr(x, "columns", getattr(x, "index", None)))
    if isinstance(x, Mapping):
        labels = x.keys()
    keys = {str(label): label for label in labels} if isinstance(labels, Iterable) else {}
    # pandas numbers what has no labels, and those numbers may be the names of other margins.
    numbered = list(keys) == [str(i) for i in range(len(keys))]
    if names and (keys.keys() >= set(names) if numbered else keys.keys() & set(names)):
        if absent := [margin for margin in names if margin not in keys]:
            raise ValueError(f"{name} names some of the margins, but not {absent}.")
        columns = (as_floats(x[keys[margin]], name, allow_complex) for margin in names)  # type: ignore[index]
        return np.stack(np.broadcast_arrays(*columns), axis=-1)
    points = as_floats(x, name, allow_complex)
    if points.shape[-1:] != (k,):
        raise wrong_margins(name, f"shape {points.shape}", k)
    return points
