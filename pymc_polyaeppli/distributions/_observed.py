"""What every distribution of ours does with `observed=` and `frequencies=`."""

import inspect
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions.distribution import Discrete
from pymc.distributions.shape_utils import convert_dims
from pytensor.compile import SharedVariable
from pytensor.graph import Variable
from pytensor.tensor import TensorVariable
from pytensor.tensor.elemwise import Elemwise

from pymc_polyaeppli._core.messages import warn
from pymc_polyaeppli._core.series import Ints
from pymc_polyaeppli.data._counts import is_frame, read_counts, read_frequencies, to_array
from pymc_polyaeppli.data._rows import require_same_order
from pymc_polyaeppli.data._table import FrequencyTable, table_rows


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
    """Check the counts that a `pm.Data` holds now, before PyMC casts them to integers."""
    while observed.owner is not None and isinstance(observed.owner.op, Elemwise):
        observed = observed.owner.inputs[0]
    if isinstance(observed, SharedVariable):
        _read_array(observed.get_value(), ndim_supp)
        if observed.dtype == "int16":
            warn("pm.Data holds these counts in 16 bits, which wrap past 32,767. Give it floats.")
    elif isinstance(observed, pt.TensorConstant):
        _read_array(observed.data, ndim_supp)


def _label_margins(model: pm.Model, name: str, dims: Any, names: tuple[str, ...], n: int) -> Any:
    """Return dims that carry the data's column names, or check the user's against them."""
    if dims is None:
        dims = (model.name_for(f"{name}_row"), model.name_for(f"{name}_margin"))
        dims = tuple(dim.replace("::", "_") for dim in dims)
        model.add_coords({dims[0]: range(n), dims[1]: names})
    labels = tuple(map(str, model.coords.get(dims[-1]) or ()))
    if labels != names and sorted(labels) == sorted(names):
        raise ValueError(
            f"The data's columns are {names}, but {dims[-1]!r} lists them as {labels}."
        )
    return dims


def _repeat(model: pm.Model, name: str, rv: TensorVariable, frequencies: Ints, dims: Any) -> None:
    """Count each row as often as it was seen, while its log-likelihood stays that of one row."""
    # pm.Data would narrow these to 16 bits under floatX="float32".
    times = pytensor.shared(frequencies, name=frequencies_name(rv.name))
    model.register_data_var(times, dims=dims and dims[:1])
    logp = pm.logp(rv, rv, warn_rvs=False)  # PyMC puts in whatever data the model then has.
    repeats = (times - 1) * pt.where(times > 1, logp, 0)
    # A row that was never seen is taken back out.
    repeats -= pt.where(pt.eq(times, 0), logp, 0)
    pm.Potential(f"{name}_repeats", repeats.astype(logp.dtype))


class CountDistribution(Discrete):
    """Checks observed counts, sums out missing ones, and weighs rows by their frequencies."""

    def __new__(
        cls, name: str, *args: Any, observed: Any = None, frequencies: Any = None, **kwargs: Any
    ) -> TensorVariable:
        ndim_supp, names = cls.rv_type.ndim_supp, None
        if isinstance(observed, FrequencyTable):
            rows = table_rows(observed, frequencies)
            counts, frequencies, names = rows.counts, rows.frequencies, rows.names
            cls._require_one_distribution(*args, **kwargs)
        elif is_frame(observed) or (isinstance(observed, pd.Series) and not ndim_supp):
            require_same_order(observed, frequencies)
            counts, names = read_counts(observed)
        elif isinstance(observed, Variable):
            _check_source(observed, ndim_supp)
        elif observed is not None:
            counts = _read_array(observed, ndim_supp)

        if observed is not None and not isinstance(observed, Variable):
            if names is not None and not ndim_supp and len(names) == 1:
                counts = counts[:, 0]
            cls.rv_type.family.check_size(counts if ndim_supp else counts[..., None])
            # PyMC would narrow integers to 32 or 16 bits. Even 32-bit floats hold every count, and
            # MISSING, exactly.
            observed = pt.constant(counts.astype(pytensor.config.floatX), name=name)
            if kwargs.get("dims") is None and kwargs.get("size") is None:
                kwargs.setdefault("shape", counts.shape)
        dims = convert_dims(kwargs.pop("dims", None))
        if names is not None and ndim_supp:
            dims = _label_margins(pm.modelcontext(None), name, dims, names, len(counts))
        if observed is not None:
            cls._check_observed(observed, *args, **kwargs)
        if frequencies is not None:
            frequencies = _read_repeats(frequencies, observed, ndim_supp, kwargs)
        rv = super().__new__(cls, name, *args, observed=observed, dims=dims, **kwargs)
        if frequencies is not None:
            _repeat(pm.modelcontext(None), name, rv, frequencies, dims)
        return rv

    @classmethod
    def _require_one_distribution(cls, *args: Any, **kwargs: Any) -> None:
        names = inspect.signature(cls.dist).parameters
        rv = cls.dist(*args, **{name: x for name, x in kwargs.items() if name in names})
        if not all(rv.broadcastable[: rv.ndim - cls.rv_type.ndim_supp]):
            raise ValueError(
                "A FrequencyTable sorts and merges its rows, so its parameters cannot vary by row. "
                "Observe the rows themselves, or table.cells with frequencies=table.frequencies."
            )

    @classmethod
    def _check_observed(cls, observed: TensorVariable, *args: Any, **kwargs: Any) -> None:
        """Raise an error if the parameters do not fit the observed counts."""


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
