"""Log-probabilities of any batch shape, as PyMC wants them."""

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pytensor.tensor import TensorVariable

from pymc_polyaeppli._core.cells import merge_cells
from pymc_polyaeppli._core.family import Family
from pymc_polyaeppli._core.parameters import wrong_margins
from pymc_polyaeppli.distributions._fused import LaguerreSeries, known_value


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
    has_margins = [True, True, False, True, *[False] * len(extras)]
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


def row_logp(family: Family, value: TensorVariable, *parameters: TensorVariable) -> TensorVariable:
    """Return the log-probability of each row of `value`, given lam, lam_shared, rho and extras."""
    lam, lam_shared, rho, *extras = parameters
    k, found = lam.type.shape[-1], value.type.shape[-1] if value.ndim else 0
    if found == 0 or (None not in (k, found) and k != found):
        raise wrong_margins("The value", f"shape {value.type.shape}", k or "k")
    if value.dtype.startswith("float"):
        value = pt.where(pt.eq(value, pt.floor(value)) & ~pt.isinf(value), value, -1)
    value = value.astype("int64")

    counts = known_value(value)
    if counts is not None:
        family.check_size(counts)
    batch = [
        lam.broadcastable[:-1],
        rho.broadcastable[:-1],
        *(x.broadcastable for x in (lam_shared, *extras)),
    ]
    if counts is not None and all(all(axes) and len(axes) < value.ndim for axes in batch):
        # The parameters do not vary by row, so equal rows are evaluated once.
        rows = counts.reshape(-1, counts.shape[-1])
        cells, _, cell = merge_cells(rows, np.ones(len(rows), dtype=np.int64))
        if len(cells) < len(rows):
            logp = _run_series(family, pt.constant(cells), *parameters).ravel()
            return checked(logp[cell.reshape(counts.shape[:-1])], family, *parameters)
    return checked(_run_series(family, value, *parameters), family, *parameters)
