"""Log-probabilities of any batch shape, as PyMC wants them."""

from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pytensor.tensor import TensorVariable
from pytensor.tensor.subtensor import AdvancedSubtensor

from pymc_polyaeppli._core.arguments import wrong_margins
from pymc_polyaeppli._core.arrays import Ints
from pymc_polyaeppli._core.laws.law import Law
from pymc_polyaeppli._core.limits import MISSING
from pymc_polyaeppli._core.links import RECIPROCAL
from pymc_polyaeppli._core.mixing.classes import WEIGHTS, WEIGHTS_SLACK
from pymc_polyaeppli.data._rows import number_rows
from pymc_polyaeppli.distributions._broadcasting import not_broadcast
from pymc_polyaeppli.distributions._casts import before_pymc_cast
from pymc_polyaeppli.distributions._compose import Events, compose
from pymc_polyaeppli.distributions._fused import known_value


def checked(result: TensorVariable, law: Law, *values: TensorVariable) -> TensorVariable:
    """Attach the parameters' ranges to a log-probability."""
    pairs = list(zip(law.parameters, values, strict=True))
    rules = [f"{x.name} is {x.rule}" for x, _ in pairs]
    rules.append("any mu is at least 0 and any share between 0 and 1")  # They make the rates.
    conditions = [x.allows(value) for x, value in pairs]
    for weights in (value for x, value in pairs if x == WEIGHTS):
        rules.append("the weights add up to 1")
        conditions.append(pt.abs(weights.sum(axis=-1) - 1) <= WEIGHTS_SLACK)
    return check_parameters(
        result.astype(pytensor.config.floatX), *conditions, msg=", ".join(rules)
    )


def core_shape(x: TensorVariable, n_axes: int) -> tuple[Any, ...]:
    return tuple(x.shape[i] for i in range(x.ndim - n_axes, x.ndim))


def _run_series(law: Law, value: TensorVariable, *values: TensorVariable) -> TensorVariable:
    pairs = [(value, 1)]
    for parameter, x in zip(law.parameters, (x.astype("float64") for x in values), strict=True):
        pairs.append((1 / x if parameter.link is RECIPROCAL else x, len(parameter.axes)))

    def by_row(counts: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        by_name = {
            parameter.name: not_broadcast(parameter, x, counts)
            for parameter, x in zip(law.parameters, inputs, strict=True)
        }
        return compose(law, Events(counts, value), by_name)

    if value.ndim == 2 and not value.broadcastable[0] and all(x.ndim <= 1 + n for x, n in pairs):
        # The usual case, which the kernel broadcasts with no copies.
        return by_row(*(pt.atleast_Nd(x, n=1 + n) for x, n in pairs))
    batch = pt.broadcast_shape(*(x[(..., *[0] * n)] if n else x for x, n in pairs))
    cores = [(x, core_shape(x, n)) for x, n in pairs]
    rows = [pt.broadcast_to(x, (*batch, *core)).reshape((-1, *core)) for x, core in cores]
    return by_row(*rows).reshape(batch)


def _looked_up(x: TensorVariable) -> tuple[TensorVariable, Ints] | None:
    """Return `table` and `index` if x is `table[index]`, for one fixed vector of integers."""
    if x.owner is None or not isinstance(x.owner.op, AdvancedSubtensor):
        return None
    table, index, *others = x.owner.inputs
    if others or x.owner.op.idx_list != (0,) or index.ndim != 1 or index.dtype == "bool":
        return None
    return None if (known := known_value(index)) is None else (table, known.astype(np.int64))


def _run_on_distinct_rows(
    law: Law, counts: Ints, *parameters: TensorVariable
) -> TensorVariable | None:
    """Evaluate equal rows once. Return None if no two rows are known to be equal.

    They are if each parameter is the same for all rows, or is looked up, as `lam[group]` is.
    """
    rows, tables = counts.reshape(-1, counts.shape[-1]), {}
    keys = list(rows.T)
    for position, (declared, x) in enumerate(zip(law.parameters, parameters, strict=True)):
        batch = x.broadcastable[: x.ndim - len(declared.axes)]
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
    logp = _run_series(law, pt.constant(rows[first]), *distinct).ravel()
    return logp[kind.reshape(counts.shape[:-1])]


def as_counts(value: TensorVariable) -> TensorVariable:
    """Return integers for the kernel: MISSING for NaN, and -1 for what is not a whole number."""
    value = before_pymc_cast(value)
    if value.dtype.startswith("float"):
        whole = pt.eq(value, pt.floor(value)) & ~pt.isinf(value)
        value = pt.where(pt.isnan(value), float(MISSING), pt.where(whole, value, -1))
    return value.astype("int64")


def row_logp(law: Law, value: TensorVariable, *parameters: TensorVariable) -> TensorVariable:
    """Return the log-probability of each row of `value`, given the law's parameters."""
    k, found = parameters[0].type.shape[-1], value.type.shape[-1] if value.ndim else 0
    if found == 0 or (None not in (k, found) and k != found):
        raise wrong_margins("The value", f"shape {value.type.shape}", k or "k")
    counts = known_value(value)
    if counts is not None:
        law.family.check_size(counts)
    logp = None if counts is None else _run_on_distinct_rows(law, counts, *parameters)
    logp = _run_series(law, value, *parameters) if logp is None else logp
    return checked(logp, law, *parameters)
