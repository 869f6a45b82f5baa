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

from pymc_polyaeppli._core.arrays import Ints
from pymc_polyaeppli._core.cells import merge_cells
from pymc_polyaeppli._core.limits import MISSING
from pymc_polyaeppli._core.parameters import Parameters
from pymc_polyaeppli.bayes._posterior import get_model
from pymc_polyaeppli.bayes._recipe import Recipe
from pymc_polyaeppli.data._counts import default_names, read_frequencies
from pymc_polyaeppli.data._rows import Rows
from pymc_polyaeppli.distributions._fused import INTERPRETED
from pymc_polyaeppli.distributions._logp import core_shape
from pymc_polyaeppli.distributions._observed import frequencies_name
from pymc_polyaeppli.distributions._random import CountRV
from pymc_polyaeppli.report.checks._consistency import PosteriorMismatch, fits_graph, sampled_values
from pymc_polyaeppli.report.checks._source import Source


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


def _observed_rows(model: pm.Model, rv: TensorVariable) -> tuple[Rows, tuple[int, ...]]:
    """Return the observed counts as rows, and the shape of the axes that they came from."""
    op = rv.owner.op
    value = op.value_as_rows(model.rvs_to_values[rv]).eval(mode=INTERPRETED)
    counts = value.reshape(-1, value.shape[-1])
    if ((counts < 0) & (counts != MISSING)).any():
        raise ValueError(f"The observed counts of {rv.name!r} are not all whole and at least 0.")
    stored = model.named_vars.get(frequencies_name(rv.name))
    if stored is not None and stored.eval(mode=INTERPRETED).shape != (len(counts),):
        raise ValueError(
            f"The data {stored.name!r} need one frequency for each row of {rv.name!r}."
        )
    times = read_frequencies(None if stored is None else stored.eval(mode=INTERPRETED), len(counts))
    dims = model.named_vars_to_dims.get(rv.name) or (None,)
    labels = model.coords.get(dims[-1]) if op.ndim_supp else (rv.name,)
    names = default_names(counts.shape[1]) if labels is None else tuple(map(str, labels))
    return Rows(counts, times, names, (None,) * len(names)), value.shape[:-1]


def _parameters_at(rv: TensorVariable, batch: tuple[int, ...], rows: Any) -> list[TensorVariable]:
    """Return each parameter at some rows, or with no batch axis if it is the same for all."""
    graphs = []
    op = rv.owner.op
    for declared, x in zip(op.law.parameters, op.node_parameters(rv.owner), strict=True):
        core = core_shape(x, len(declared.axes))
        if all(x.broadcastable[: x.ndim - len(core)]):
            graphs.append(x.reshape(core))
        elif len(batch) == 1:
            graphs.append(x[rows])
        else:
            graphs.append(pt.broadcast_to(x, (*batch, *core)).reshape((-1, *core))[rows])
    return graphs


class PosteriorSource(Source):
    """If the parameters do not vary by row, equal rows are merged.

    `changed` names the data that are no longer those of the posterior.
    """

    def __init__(self, idata: xr.DataTree, model: pm.Model | None, var_name: str | None) -> None:
        model = get_model(idata, model)
        rv = _find_variable(model, var_name)
        observed, batch = _observed_rows(model, rv)
        self._rows = np.flatnonzero(observed.informative)
        if not len(self._rows):
            raise ValueError(f"{rv.name!r} has no row with a recorded count.")

        rows, recipe = pt.lvector("rows"), Recipe.of_model(model)
        other_rows = recipe is not None and recipe.has_other_rows(idata)
        graphs = _parameters_at(rv, batch, rows)
        # The user may have added variables to a ready-made model.
        named = [x for x in model.deterministics if recipe and x.name in recipe.variables()]
        sampled = list(dict.fromkeys([*named, *model.free_RVs]))
        reached = set(ancestors(graphs, blockers=[*sampled, *model.observed_RVs]))
        drawn = [x for x in sampled if x in reached]
        # A parameter may depend on another observed variable, which stands at its data.
        given = {x: model.rvs_to_values[x] for x in model.observed_RVs if x in reached}
        if any(isinstance(x.owner_op, RNGConsumerOp) for x in reached - {*drawn, *given}):
            raise ValueError(f"The parameters of {rv.name!r} are random beyond the model's own.")
        self._function = pytensor.function(
            [rows, *drawn, *given], graphs, INTERPRETED, on_unused_input="ignore"
        )
        self._given = [value.eval(mode=INTERPRETED) for value in given.values()]
        posterior = sampled_values(idata, model, drawn)
        self._draws = [posterior[x.name].to_numpy().astype(x.dtype) for x in drawn]
        reached.add(model.named_vars.get(frequencies_name(rv.name)))
        self.changed = _changed_data(idata, model, rv, reached)
        self.changed += ["covariates"] if other_rows else []

        if recipe is None and not self.changed and not fits_graph(idata, model):
            raise PosteriorMismatch(rv.name)

        counts, frequencies = observed.counts[self._rows], observed.frequencies[self._rows]
        self._times, self._cells = frequencies, np.arange(len(counts))
        if rows not in reached:
            counts, frequencies, self._cells = merge_cells(counts, frequencies)
        samples = posterior.sizes["chain"], posterior.sizes["draw"]
        super().__init__(rv.owner.op.law, counts, frequencies, observed.names, samples)

    @property
    def origins(self) -> np.ndarray:
        """The row of `counts` behind each observation, in the model's order."""
        return np.repeat(self._cells, self._times)

    @property
    def as_observed(self) -> tuple[Ints, Ints, Ints]:
        """The counts and frequencies of the model's informative rows, and their numbers in it."""
        return self.counts[self._cells], self._times, self._rows

    def parameters(
        self, rows: slice = slice(None), draws: Any = slice(None)
    ) -> Iterator[Parameters]:
        for at in map(tuple, np.argwhere(np.ones(self.samples))[draws]):
            draw = (np.asarray(x[at]) for x in self._draws)
            arrays = self._function(self._rows[rows], *draw, *self._given)
            pairs = zip(self.law.parameters, arrays, strict=True)
            yield Parameters(self.law.parameters, {x.name: np.asarray(a, float) for x, a in pairs})
