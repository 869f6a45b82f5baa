"""Finding our distribution in any PyMC model, and evaluating its parameters draw by draw."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.op import RNGConsumerOp

from pymc_polyaeppli._core.cells import merge_cells
from pymc_polyaeppli._core.limits import MISSING
from pymc_polyaeppli._core.parameters import Parameters
from pymc_polyaeppli.bayes._posterior import get_model, get_posterior
from pymc_polyaeppli.checks._sources import Source
from pymc_polyaeppli.data._counts import default_names, read_frequencies
from pymc_polyaeppli.data._rows import Rows
from pymc_polyaeppli.distributions._fused import INTERPRETED
from pymc_polyaeppli.distributions._logp import BY_MARGIN
from pymc_polyaeppli.distributions._observed import frequencies_name
from pymc_polyaeppli.distributions._random import CountRV


def _find_variable(model: pm.Model, var_name: str | None) -> TensorVariable:
    ours = {rv.name: rv for rv in model.observed_RVs if isinstance(rv.owner.op, CountRV)}
    if not ours:
        raise ValueError(
            "The model observes none of this library's distributions directly. One inside a "
            "mixture, a truncation or a minibatch cannot be checked."
        )
    if var_name not in ours and (var_name is not None or len(ours) > 1):
        raise ValueError(f"var_name must be one of {list(ours)}; got {var_name!r}.")
    return ours[var_name or next(iter(ours))]


def _changed_data(
    idata: xr.DataTree, model: pm.Model, rv: TensorVariable, used: set[Any]
) -> list[str]:
    now = {("constant_data", x.name): x for x in model.data_vars if x in used}
    now["observed_data", rv.name] = model.rvs_to_values[rv]
    return [
        name
        for (group, name), x in now.items()
        if group in idata.children
        and name in idata[group]
        and not np.array_equal(
            idata[group][name].to_numpy().ravel(), x.eval(mode=INTERPRETED).ravel(), equal_nan=True
        )
    ]


class PosteriorSource(Source):
    """If the parameters do not vary by row, equal rows are merged.

    `origins` gives the row of `counts` behind each observation, in the model's order.
    `changed` names the data that are no longer those of the posterior.
    """

    def __init__(self, idata: xr.DataTree, model: pm.Model | None, var_name: str | None) -> None:
        model = get_model(model)
        rv = _find_variable(model, var_name)
        op = rv.owner.op
        counts = op.value_as_rows(model.rvs_to_values[rv]).eval(mode=INTERPRETED)
        batch, k = counts.shape[:-1], counts.shape[-1]
        counts = counts.reshape(-1, k)
        stored = model.named_vars.get(frequencies_name(rv.name))
        frequencies = read_frequencies(
            None if stored is None else stored.eval(mode=INTERPRETED), len(counts)
        )
        if ((counts < 0) & (counts != MISSING)).any():
            raise ValueError(
                f"The observed counts of {rv.name!r} are not all whole and at least 0."
            )
        self._rows = np.flatnonzero(Rows(counts, frequencies, ()).informative)
        counts, frequencies = counts[self._rows], frequencies[self._rows]
        if not len(counts):
            raise ValueError(f"{rv.name!r} has no row with a recorded count.")

        rows = pt.lvector("rows")
        graphs = []
        for position, x in enumerate(op.node_parameters(rv.owner)):
            core = (x.shape[-1],) if position in BY_MARGIN else ()
            if all(x.broadcastable[: x.ndim - len(core)]):
                graphs.append(x.reshape(core))
            else:
                graphs.append(
                    (
                        x
                        if len(batch) == 1
                        else pt.broadcast_to(x, (*batch, *core)).reshape((-1, *core))
                    )[rows]
                )
        self._vary = rows in ancestors(graphs)
        # A parameter may depend on another observed variable, which stands at its data.
        reached = set(ancestors(graphs, blockers=model.basic_RVs))
        free = [x for x in model.free_RVs if x in reached]
        given = {x: model.rvs_to_values[x] for x in model.observed_RVs if x in reached}
        if any(
            x.owner and isinstance(x.owner.op, RNGConsumerOp) for x in reached - {*free, *given}
        ):
            raise ValueError(
                f"The parameters of {rv.name!r} are random beyond the model's variables."
            )
        self._function = pytensor.function(
            [rows, *free, *given], graphs, INTERPRETED, on_unused_input="ignore"
        )
        self._given = [value.eval(mode=INTERPRETED) for value in given.values()]
        posterior = get_posterior(idata, model, free)
        self.changed = _changed_data(idata, model, rv, {*reached, stored})
        self._draws = [posterior[x.name].to_numpy().astype(x.dtype) for x in free]

        self._times, self._cells = frequencies, np.arange(len(counts))
        if not self._vary:
            counts, frequencies, self._cells = merge_cells(counts, frequencies)
        dims = model.named_vars_to_dims.get(rv.name) or (None,)
        labels = model.coords.get(dims[-1]) if op.ndim_supp else (rv.name,)
        names = default_names(k) if labels is None else tuple(map(str, labels))
        super().__init__(
            op.family,
            counts,
            frequencies,
            names,
            (posterior.sizes["chain"], posterior.sizes["draw"]),
        )

    @property
    def origins(self) -> np.ndarray:
        return np.repeat(self._cells, self._times)

    def parameters(self, rows: slice = slice(None)) -> Iterator[Parameters]:
        for at in np.ndindex(self.samples):
            arrays = self._function(
                self._rows[rows], *(np.asarray(x[at]) for x in self._draws), *self._given
            )
            lam, lam_shared, rho, *extras = (np.asarray(x, dtype=float) for x in arrays)
            yield Parameters(
                lam,
                lam_shared,
                np.broadcast_to(rho, (*rho.shape[:-1], lam.shape[-1])),
                tuple(extras),
            )
