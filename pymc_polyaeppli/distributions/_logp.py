"""Log-probabilities of any batch shape, as PyMC wants them."""

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pytensor.scalar import Cast
from pytensor.tensor import TensorVariable
from pytensor.tensor.subtensor import AdvancedSubtensor

from pymc_polyaeppli._core.family import Family
from pymc_polyaeppli._core.limits import MISSING
from pymc_polyaeppli._core.parameters import wrong_margins
from pymc_polyaeppli._core.series import Ints
from pymc_polyaeppli.data._rows import number_rows
from pymc_polyaeppli.distributions._fused import LaguerreSeries, known_value

BY_MARGIN = (0, 2)  # Where lam and rho, which end in the margin axis, are among the parameters.


def checked(
    result: TensorVariable,
    family: Family,
    lam: TensorVariable,
    lam_shared: TensorVariable,
    rho: TensorVariable,
    *extras: TensorVariable,
) -> TensorVariable:
    """Attach the parameters' ranges to a log-probability."""
    rules = ["lam >= 0", "lam_shared >= 0", "0 <= rho < 1", *(f"{x} > 0" for x in family.extras)]
    conditions = [lam >= 0, lam_shared >= 0, (rho >= 0) & (rho < 1), *(x > 0 for x in extras)]
    return check_parameters(
        result.astype(pytensor.config.floatX), *conditions, msg=", ".join(rules)
    )


def _run_series(
    family: Family, value: TensorVariable, *parameters: TensorVariable
) -> TensorVariable:
    lam, lam_shared, rho, *extras = (x.astype("float64") for x in parameters)
    arrays = [value, lam, lam_shared, rho, *(1 / x for x in extras)]
    has_margins = [True, *(position in BY_MARGIN for position in range(len(parameters)))]
    pairs = list(zip(arrays, has_margins, strict=True))
    series = LaguerreSeries(family.name)
    if value.ndim == 2 and not value.broadcastable[0] and all(x.ndim <= 1 + m for x, m in pairs):
        # The usual case, which the kernel broadcasts with no copies.
        return series(value, *(pt.atleast_Nd(x, n=1 + margins) for x, margins in pairs))[0]
    batch = pt.broadcast_shape(*(x[..., 0] if margins else x for x, margins in pairs))
    rows = []
    for x, margins in pairs:
        core = (x.shape[-1],) if margins else ()
        rows.append(pt.broadcast_to(x, (*batch, *core)).reshape((-1, *core)))
    return series(value, *rows)[0].reshape(batch)


def _looked_up(x: TensorVariable) -> tuple[TensorVariable, Ints] | None:
    """Return `table` and `index` if x is `table[index]`, for one fixed vector of integers."""
    if x.owner is None or not isinstance(x.owner.op, AdvancedSubtensor):
        return None
    table, index, *others = x.owner.inputs
    if others or x.owner.op.idx_list != (0,) or index.ndim != 1 or index.dtype == "bool":
        return None
    return None if (known := known_value(index)) is None else (table, known.astype(np.int64))


def _run_on_distinct_rows(
    family: Family, counts: Ints, *parameters: TensorVariable
) -> TensorVariable | None:
    """Evaluate equal rows once. Return None if no two rows are known to be equal.

    They are if each parameter is the same for all rows, or is looked up, as `lam[group]` is.
    """
    rows, tables = counts.reshape(-1, counts.shape[-1]), {}
    keys = list(rows.T)
    for position, x in enumerate(parameters):
        batch = x.broadcastable[: x.ndim - (position in BY_MARGIN)]
        if all(batch) and len(batch) < counts.ndim:
            continue
        found = _looked_up(x) if len(batch) == 1 and counts.ndim == 2 else None
        if found is None or len(found[1]) != len(rows):
            return None
        tables[position] = found
        keys.append(found[1])
    first, kind = number_rows(keys)
    if len(first) == len(rows):
        return None
    distinct = list(parameters)
    for position, (table, index) in tables.items():
        distinct[position] = table[index[first]]
    logp = _run_series(family, pt.constant(rows[first]), *distinct).ravel()
    return logp[kind.reshape(counts.shape[:-1])]


def as_counts(value: TensorVariable) -> TensorVariable:
    """Return integers for the kernel: MISSING for NaN, and -1 for what is not a whole number."""
    # PyMC casts observed floats. That cuts fractions, and what it makes of NaN depends on the CPU.
    if isinstance(getattr(value.owner_op, "scalar_op", None), Cast):
        value = value.owner.inputs[0]
    if value.dtype.startswith("float"):
        whole = pt.eq(value, pt.floor(value)) & ~pt.isinf(value)
        value = pt.where(pt.isnan(value), float(MISSING), pt.where(whole, value, -1))
    return value.astype("int64")


def row_logp(family: Family, value: TensorVariable, *parameters: TensorVariable) -> TensorVariable:
    """Return the log-probability of each row of `value`, given lam, lam_shared, rho and extras."""
    k, found = parameters[0].type.shape[-1], value.type.shape[-1] if value.ndim else 0
    if found == 0 or (None not in (k, found) and k != found):
        raise wrong_margins("The value", f"shape {value.type.shape}", k or "k")
    counts = known_value(value)
    if counts is not None:
        family.check_size(counts)
    logp = None if counts is None else _run_on_distinct_rows(family, counts, *parameters)
    logp = _run_series(family, value, *parameters) if logp is None else logp
    return checked(logp, family, *parameters)
