"""The op that stands for the series, and what each backend puts in its place."""

import functools
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.compile import Mode, optdb
from pytensor.gradient import DisconnectedType, disconnected_type, pullback
from pytensor.graph import Apply, Constant, FunctionGraph, Op, Variable
from pytensor.graph.replace import graph_replace
from pytensor.graph.rewriting.basic import dfs_rewriter, node_rewriter
from pytensor.graph.traversal import graph_inputs
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_and_cache_key

from pymc_polyaeppli._core.jit import by_address, source_hash
from pymc_polyaeppli._core.registry import FAMILIES
from pymc_polyaeppli.distributions._graph import logp_graph

USE_GRAPH = "polyaeppli_graph"
"""Include this in a PyTensor mode to run the plain graph on any backend."""


INTERPRETED = Mode("py", "fast_run").excluding("fusion", "inplace", "BlasOpt")
"""A mode that runs a graph in NumPy, for work that would take less time than compiling."""


def known_value(variable: Variable) -> np.ndarray | None:
    """Return a variable's value if no `set_data` or input can ever change it."""
    if isinstance(variable, Constant):
        return variable.data
    if all(isinstance(x, Constant) for x in graph_inputs([variable])):
        return variable.eval(mode=Mode("py", None))
    return None


class LaguerreSeries(Op):
    """Rows' log-probabilities and their gradients, from one pass of the family's kernel.

    The inputs are those of `logp_graph`. The outputs are logp, then one gradient for each
    parameter, with an entry for every row even where the parameter has one for all.
    """

    __props__ = ("family",)

    def __init__(self, family: str) -> None:
        self.family = family

    def make_node(self, *inputs: Any) -> Apply:
        _, counts, *parameters = inputs
        outputs = [
            pt.tensor(dtype="float64", shape=counts.type.shape[:ndim])
            for ndim in (1, *(x.ndim for x in parameters))
        ]
        return Apply(self, inputs, outputs)

    def infer_shape(self, node: Apply, shapes: Any) -> list[Any]:
        return [shapes[1][: output.ndim] for output in node.outputs]

    def perform(self, node: Apply, inputs: Sequence[Any], output_storage: Any) -> None:
        results = FAMILIES[self.family].kernel(*inputs[1:])
        for storage, result in zip(output_storage, results, strict=True):
            storage[0] = result

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[i >= 2] * len(node.outputs) for i in range(len(node.inputs))]

    def _graphs(self, inputs: Sequence[Variable]) -> tuple[dict[Any, Any], list[Variable]]:
        """Return the outputs as plain graphs of stand-ins, and what each of those stands for."""
        counts, lam, *others = inputs[1:]
        lam = pt.specify_shape(lam, (None, counts.shape[1]))
        full = [pt.broadcast_to(x, tuple(counts.shape)[: x.ndim]) for x in (lam, *others)]
        stand_ins = [x.type() for x in full]
        logp = logp_graph(FAMILIES[self.family], *inputs[:2], *stand_ins)
        # Rows do not interact, so the gradient of their sum holds each row's own.
        return dict(zip(stand_ins, full, strict=True)), [logp, *pt.grad(logp.sum(), stand_ins)]

    def as_graph(self, inputs: Sequence[Variable]) -> list[Variable]:
        stand_ins, graphs = self._graphs(inputs)
        return graph_replace(graphs, stand_ins)

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Variable]:
        used = [i for i, c in enumerate(cotangents) if not isinstance(c.type, DisconnectedType)]
        if used == [0]:
            weight, by_row = cotangents[0], outputs[1:]
        else:  # A derivative of the gradient.
            stand_ins, graphs = self._graphs(inputs)
            by_row = pullback(
                [graphs[i] for i in used], [*stand_ins], [cotangents[i] for i in used]
            )
            by_row = graph_replace(by_row, stand_ins)
            weight = pt.ones_like(outputs[0])
        results = [_weigh(weight, d, x) for x, d in zip(inputs[2:], by_row, strict=True)]
        return [disconnected_type(), disconnected_type(), *results]


def _weigh(weight: Any, by_row: Any, parameter: Any) -> Variable:
    """Weigh each row's gradient, and add up over the axes on which the parameter was broadcast."""
    over_rows, *over_margins = parameter.broadcastable
    # These sums are products, because Numba takes four seconds longer to compile a sum.
    if any(over_margins):
        by_row = pt.dot(by_row, pt.ones((by_row.shape[1], 1)))
    if over_rows:
        return pt.dot(weight[None], by_row)
    return pt.shape_padright(weight, by_row.ndim - 1) * by_row


@functools.cache
def _source_hash() -> str:
    """Changes with the kernels, so that PyTensor's cache never serves an old one."""
    return source_hash(Path(__file__))


@register_funcify_and_cache_key(LaguerreSeries)
def _on_numba(op: LaguerreSeries, **kwargs: Any) -> tuple[Callable[..., Any], str]:
    kernel = FAMILIES[op.family].kernel
    key = f"polyaeppli_{kernel.func.__name__}_{_source_hash()}"
    call, options = by_address(kernel.func, key), kernel.args

    @numba_njit
    def laguerre_series(all_counts: Any, *arrays: Any) -> Any:
        return call(options + arrays)

    return laguerre_series, f"{key}_{op.family}"


@node_rewriter([LaguerreSeries])
def _use_graph(fgraph: FunctionGraph, node: Apply) -> list[Variable]:
    return node.op.as_graph(node.inputs)


def _jax_callback(op: LaguerreSeries, **kwargs: Any) -> Callable[..., Any]:
    import jax

    def call(*arrays: Any) -> tuple[Any, ...]:
        return FAMILIES[op.family].kernel(*map(np.asarray, arrays))

    def laguerre_series(all_counts: Any, counts: Any, *parameters: Any) -> Any:
        shapes = [counts.shape[:1], *(counts.shape[: x.ndim] for x in parameters)]
        types = tuple(jax.ShapeDtypeStruct(shape, np.float64) for shape in shapes)
        return jax.pure_callback(call, types, counts, *parameters, vmap_method="sequential")

    return laguerre_series


@node_rewriter([LaguerreSeries])
def _use_graph_on_jax(fgraph: FunctionGraph, node: Apply) -> list[Variable] | None:
    if known_value(node.inputs[0]) is not None:
        return _use_graph.transform(fgraph, node)
    # JAX cannot loop up to a count that it learns at run time, so it calls the kernel instead.
    # That is registered only now, because JAX is optional and slow to import.
    from pytensor.link.jax.dispatch import jax_funcify

    jax_funcify.register(LaguerreSeries)(_jax_callback)
    return None


# Before every other rewrite, so that they all see the graph.
optdb.register(USE_GRAPH, dfs_rewriter(_use_graph), position=-0.02)
optdb.register(f"{USE_GRAPH}_jax", dfs_rewriter(_use_graph_on_jax), "jax", position=-0.02)
