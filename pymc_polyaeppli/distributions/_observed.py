"""What every distribution of ours does with `observed=` and `frequencies=`."""

import inspect
import warnings
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions.distribution import Discrete
from pymc.distributions.shape_utils import convert_dims, convert_shape
from pytensor.graph import Constant, Variable
from pytensor.graph.traversal import graph_inputs
from pytensor.tensor import TensorVariable
from pytensor.tensor.sharedvar import TensorSharedVariable

from pymc_polyaeppli._core.arrays import Ints
from pymc_polyaeppli._core.laws.top_coding import TopCoded, capped
from pymc_polyaeppli._core.laws.zeros import ZeroInflated, ZeroTruncated
from pymc_polyaeppli._core.limits import MISSING
from pymc_polyaeppli._core.messages import warn
from pymc_polyaeppli.data._counts import read_counts, read_frequencies, to_array
from pymc_polyaeppli.data._frames import is_frame
from pymc_polyaeppli.data._rows import require_same_order
from pymc_polyaeppli.data._table import FrequencyTable, table_rows
from pymc_polyaeppli.distributions._casts import marked
from pymc_polyaeppli.distributions._shapes import known_shape, require_margins


def frequencies_name(rv_name: str) -> str:
    """Return the name of the model's data that says how often each row of a variable was seen."""
    return f"{rv_name}_frequencies"


def _read_array(observed: Any, ndim_supp: int) -> Ints:
    array = to_array(observed)
    if array.ndim < ndim_supp:
        raise ValueError(f"observed must have the margins on its last axis; got {observed!r}.")
    width = array.shape[-1] if ndim_supp or array.ndim > 1 else 1
    return read_counts(array.reshape(-1, width))[0].reshape(array.shape)


def _check_source(observed: Variable, ndim_supp: int) -> None:
    """Check the counts that a graph of `pm.Data` gives now, before PyMC casts them to integers."""
    sources = list(graph_inputs([observed]))
    if not all(isinstance(x, Constant | TensorSharedVariable) for x in sources):
        return  # It is random, as a minibatch is.
    _read_array(observed.eval(mode="FAST_COMPILE"), ndim_supp)
    data = (x for x in sources if isinstance(x, TensorSharedVariable))
    if any(x.dtype == "int16" and x.ndim == observed.ndim for x in data):
        warn("pm.Data holds these counts in 16 bits, which wrap past 32,767. Give it floats.")


def _label_margins(model: pm.Model, name: str, dims: Any, names: tuple[str, ...], n: Any) -> Any:
    """Return dims that carry the data's column names, or check the user's against them."""
    if dims is None:
        dims = (model.name_for(f"{name}_row"), model.name_for(f"{name}_margin"))
        dims = tuple(dim.replace("::", "_") for dim in dims)
        if isinstance(n, Variable):  # Labels would tie the rows to one length.
            model.add_coord(dims[0], length=n)
            model.add_coord(dims[1], names)
        else:
            model.add_coords({dims[0]: range(n), dims[1]: names})
    labels = tuple(map(str, model.coords.get(dims[-1]) or ()))
    if labels != names and sorted(labels) == sorted(names):
        raise ValueError(
            f"The data's columns are {names}, but {dims[-1]!r} lists them as {labels}."
        )
    return dims


def _repeat(model: pm.Model, name: str, rv: TensorVariable, times: Any, dims: Any) -> None:
    """Count each row as often as it was seen, while its log-likelihood stays that of one row."""
    model.register_data_var(times, dims=dims and dims[:1])
    logp = pm.logp(rv, rv, warn_rvs=False)  # PyMC puts in whatever data the model then has.
    repeats = (times - 1) * pt.where(pt.eq(times, 1) | pt.isinf(logp), 0, logp)
    repeats = pt.where(times < 0, -np.inf, repeats)
    pm.Potential(f"{name}_repeats", repeats.astype(logp.dtype))


def _check_table(bare: Any, table: FrequencyTable) -> None:
    if not all(bare.broadcastable[: bare.ndim - bare.owner.op.ndim_supp]):
        raise ValueError(
            "A FrequencyTable sorts and merges its rows, so its parameters cannot vary by row. "
            "Observe the rows themselves, or table.cells with frequencies=table.frequencies."
        )
    upper = list(table_rows(table, None).upper)
    pairs = zip(bare.owner.op.law.limits(len(upper)), upper, strict=False)
    if any((ours or np.inf) > (theirs or np.inf) for ours, theirs in pairs):
        raise ValueError(
            f"This table has open classes. Observe it with pa.TopCoded(upper={upper})."
        )


def _as_recorded(bare: Any, counts: Ints, unseen: np.ndarray) -> Ints:
    """Return counts capped at any limits, or say why they cannot have been observed."""
    law = bare.owner.op.law
    if isinstance(law, TopCoded) and counts.shape[-1:] == (len(law.upper),):
        counts = capped(counts, law.upper)
    kinds = [type(layer) for layer in law.layers]
    truncated = ZeroTruncated in kinds and ZeroInflated not in kinds[: kinds.index(ZeroTruncated)]
    if truncated and len(
        empty := np.argwhere(np.atleast_1d(((counts == 0) & ~unseen).all(axis=-1)))
    ):
        raise ValueError(
            f"Row {', '.join(map(str, empty[0]))} of observed has no event, which zero truncation "
            "rules out. Drop such rows."
        )
    law.family.check_size(counts if bare.owner.op.ndim_supp else counts[..., None])
    return counts


def _check_batch(bare: Any, n_axes: int) -> None:
    """Refuse parameters that broadcast to more rows than were observed."""
    if bare.ndim > n_axes >= bare.owner.op.ndim_supp and not all(
        bare.broadcastable[: bare.ndim - n_axes]
    ):
        raise ValueError(
            f"The parameters broadcast to shape {known_shape(bare)}, which has more axes than "
            "observed. One with a value for each row, such as lam_shared, must have shape (n,), "
            "not (n, 1)."
        )


class CountDistribution(Discrete):
    """Checks observed counts, sums out missing ones, and weighs rows by their frequencies."""

    def __new__(
        cls, name: str, *args: Any, observed: Any = None, frequencies: Any = None, **kwargs: Any
    ) -> TensorVariable:
        ndim_supp, names = cls.rv_type.ndim_supp, None
        # The bare distribution tells what may be observed.
        accepted = inspect.signature(cls.dist).parameters
        own = {key: value for key, value in kwargs.items() if key in accepted}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # It is built again below.
            bare = None if observed is None else cls.dist(*args, **own)
        if isinstance(observed, FrequencyTable):
            rows = table_rows(observed, frequencies)
            counts, frequencies, names = rows.counts, rows.frequencies, rows.names
            _check_table(bare, observed)
        elif is_frame(observed) or (isinstance(observed, pd.Series) and not ndim_supp):
            require_same_order(observed, frequencies)
            counts, names = read_counts(observed)
        elif isinstance(observed, Variable):
            _check_source(observed, ndim_supp)
        elif observed is not None:
            counts = _read_array(observed, ndim_supp)

        if bare is not None and kwargs.get("shape") is None and kwargs.get("size") is None:
            _check_batch(bare, np.ndim(observed if isinstance(observed, Variable) else counts))
        if observed is not None and not isinstance(observed, Variable):
            if names is not None and not ndim_supp and len(names) == 1:
                counts = counts[:, 0]
            unseen = np.zeros(counts.shape, dtype=bool)
            if frequencies is not None and counts.ndim == ndim_supp + 1:
                frequencies = _read_repeats(frequencies, pt.as_tensor(counts), ndim_supp, kwargs)
                unseen[frequencies == 0] = True
            counts = _as_recorded(bare, counts, unseen)
            # PyMC would narrow integers to 32 or 16 bits. Even 32-bit floats hold every count, and
            # MISSING, exactly.
            observed = pt.constant(counts.astype(pytensor.config.floatX), name=name)
            if kwargs.get("dims") is None and kwargs.get("size") is None:
                kwargs.setdefault("shape", counts.shape)
        dims = convert_dims(kwargs.pop("dims", None))
        if names is not None and ndim_supp:
            shape = convert_shape(kwargs.get("shape"))
            length_varies = shape is not None and isinstance(shape[0], Variable)
            n_rows = shape[0] if length_varies else len(counts)
            dims = _label_margins(pm.modelcontext(None), name, dims, names, n_rows)
        if bare is not None and ndim_supp:
            require_margins(
                "observed", known_shape(observed), known_shape(bare.owner.inputs[2])[-1]
            )
        if frequencies is not None:
            # pm.Data would narrow these to 16 bits under floatX="float32".
            label = frequencies_name(pm.modelcontext(None).name_for(name))
            times = pytensor.shared(_read_repeats(frequencies, observed, ndim_supp, kwargs), label)
            if not times.get_value().all():
                # A row that was never seen must add nothing, even if it is impossible.
                seen = pt.shape_padright(pt.neq(times, 0), ndim_supp)
                observed = pt.where(seen, observed, np.asarray(MISSING, pytensor.config.floatX))
        if observed is not None:
            observed = marked(observed)
        rv = super().__new__(cls, name, *args, observed=observed, dims=dims, **kwargs)
        if frequencies is not None:
            _repeat(pm.modelcontext(None), name, rv, times, dims)
        return rv


def _read_repeats(frequencies: Any, observed: Any, ndim_supp: int, options: dict[str, Any]) -> Ints:
    if observed is None or observed.ndim != ndim_supp + 1:
        raise ValueError("frequencies= needs observed= with one row for each frequency.")
    if isinstance(frequencies, Variable) or options.get("total_size") is not None:
        raise ValueError(
            "frequencies must be an array, and cannot go with minibatches. The model stores it as "
            "data, under the variable's name with _frequencies added, for pm.set_data to change."
        )
    return read_frequencies(
        frequencies, int(np.asarray(observed.shape[0].eval(mode="FAST_COMPILE")))
    )
