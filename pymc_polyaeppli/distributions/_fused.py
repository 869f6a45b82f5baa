"""The ops that give rows' log-probabilities, and what each backend puts in their place."""

import functools
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numba
import numpy as np
import pytensor.tensor as pt
from pytensor.compile import Mode, optdb
from pytensor.gradient import DisconnectedType, disconnected_type, pullback
from pytensor.graph import Apply, Constant, FunctionGraph, Variable
from pytensor.graph.replace import graph_replace
from pytensor.graph.rewriting.basic import dfs_rewriter, node_rewriter
from pytensor.graph.traversal import graph_inputs
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_and_cache_key

from pymc_polyaeppli._core.kernels.jit import source_hash
from pymc_polyaeppli._core.kernels.lattice import general_lattice_kernel, lattice_kernel
from pymc_polyaeppli._core.kernels.open_counts import open_kernel
from pymc_polyaeppli._core.laws.family import Family
from pymc_polyaeppli._core.laws.law import Law
from pymc_polyaeppli._core.mixing.lattice import LatticeMixture
from pymc_polyaeppli.distributions import _linking
from pymc_polyaeppli.distributions._callback import Callback, register_on_jax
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


class RowScores(Callback):
    """Rows' log-probabilities under a law, and their gradients, from one pass of a kernel.

    The inputs are those of `logp_graph`. The outputs are logp, then one gradient for each
    parameter, with an entry for every row even where the parameter has one for all.
    """

    __props__: tuple[str, ...] = ("law",)

    def __init__(self, law: Law) -> None:
        self.law = law

    def make_node(self, *inputs: Any) -> Apply:
        shapes = self.result_shapes(*(x.type.shape for x in inputs))
        return Apply(self, inputs, [pt.tensor(dtype="float64", shape=shape) for shape in shapes])

    def result_shapes(self, *shapes: Any) -> list[tuple[Any, ...]]:
        _, counts, *others = shapes
        pairs = zip(self.law.parameters, others, strict=True)
        each = (counts if x.axes == ("margin",) else (counts[0], *shape[1:]) for x, shape in pairs)
        return [counts[:1], *each]

    @property
    def kernel(self) -> Any:
        raise NotImplementedError

    def for_numba(self, call: Any) -> Callable[..., Any]:
        """Return this op as a function to compile, given one that calls its kernel on a tuple."""
        raise NotImplementedError

    def run(self, *arrays: np.ndarray) -> Sequence[np.ndarray]:
        _, counts, *values = arrays
        pairs = list(zip(self.law.parameters, values, strict=True))
        # The graph turns a parameter out of range into -inf, but quadrature might never end on it.
        if not len(counts) or not all(x.allows(x.link.invert(value)).all() for x, value in pairs):
            rows, *others = self.result_shapes(*map(np.shape, arrays))
            return [np.full(rows, -np.inf), *map(np.zeros, others)]
        if any(len(x) not in (1, len(counts)) for x in values):
            raise ValueError("The counts and the parameters differ in their number of rows.")
        logp, scores = self.law.scores(counts, {x.name: value for x, value in pairs})
        return [logp, *(scores[x.name] for x, _ in pairs)]

    def differentiable_on_jax(self, function: Callable[..., Any]) -> Callable[..., Any]:
        import jax

        def with_tangent(values: Any, tangents: Any) -> tuple[Any, Any]:
            logp, *scores = results = function(*values)
            pairs = zip(scores, tangents[2:], strict=True)
            change = sum((score * x).reshape(len(logp), -1).sum(axis=1) for score, x in pairs)
            # The scores reach a graph only through PyTensor's gradient, which JAX then leaves be.
            return results, (change, *(np.nan * score for score in scores))

        differentiable = jax.custom_jvp(function)
        differentiable.defjvp(with_tangent)
        return differentiable

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[i >= 2] * len(node.outputs) for i in range(len(node.inputs))]

    def _graphs(self, inputs: Sequence[Variable]) -> tuple[dict[Any, Any], list[Variable]]:
        raise NotImplementedError(
            "Latent factors and open classes have first derivatives only. For standard errors, "
            "use pa.fit with method='map'."
        )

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


class LaguerreSeries(RowScores):
    """The same for a family. It also has a plain graph."""

    law: Family

    def run(self, *arrays: np.ndarray) -> Sequence[np.ndarray]:
        return self.law.kernel(*arrays[1:])

    @property
    def kernel(self) -> Any:
        return self.law.kernel.func

    def for_numba(self, call: Any) -> Callable[..., Any]:
        options = self.law.kernel.args

        def laguerre_series(_: Any, *arrays: Any) -> Any:
            return call(options + arrays)

        return laguerre_series

    def _graphs(self, inputs: Sequence[Variable]) -> tuple[dict[Any, Any], list[Variable]]:
        """Return the outputs as plain graphs of stand-ins, and what each of those stands for."""
        counts, lam, *others = inputs[1:]
        lam = pt.specify_shape(lam, (None, counts.shape[1]))
        full = [pt.broadcast_to(x, tuple(counts.shape)[: x.ndim]) for x in (lam, *others)]
        stand_ins = [x.type() for x in full]
        logp = logp_graph(self.law, *inputs[:2], *stand_ins)
        # Rows do not interact, so the gradient of their sum holds each row's own.
        return dict(zip(stand_ins, full, strict=True)), [logp, *pt.grad(logp.sum(), stand_ins)]

    def as_graph(self, inputs: Sequence[Variable]) -> list[Variable]:
        stand_ins, graphs = self._graphs(inputs)
        return graph_replace(graphs, stand_ins)


class OpenSeries(RowScores):
    """The same for a family's rows with an open count. Other rows must be all MISSING."""

    law: Family

    @property
    def kernel(self) -> Any:
        return open_kernel()

    def for_numba(self, call: Any) -> Callable[..., Any]:
        weighted = bool(self.law.clusters.weighted)

        def with_shape(_: Any, counts: Any, lam: Any, shared: Any, rho: Any, variance: Any) -> Any:
            return call((weighted, counts, lam, shared, rho, variance))

        def without(_: Any, counts: Any, lam: Any, shared: Any, rho: Any) -> Any:
            return call((weighted, counts, lam, shared, rho, np.zeros((1, counts.shape[1]))))[:4]

        return without if self.law.shape is None else with_shape


class LatticeSum(RowScores):
    """The same for factors, or a gamma multiplier, round a family."""

    __props__ = ("law", "is_general")
    law: LatticeMixture

    def __init__(self, law: LatticeMixture, is_general: bool) -> None:
        self.law, self.is_general = law, is_general

    @property
    def kernel(self) -> Any:
        return general_lattice_kernel() if self.is_general else lattice_kernel()

    def for_numba(self, call: Any) -> Callable[..., Any]:
        law, n_arguments = self.law, 14 if self.is_general else 13
        is_gamma, has_shared, strip = law.is_gamma, law.has_shared, law.rule(1)[2]
        depths = tuple(law.rule(d)[1] for d in (1, 2, 3))

        @numba.njit(inline="always")
        def run(counts: Any, lam: Any, shared: Any, rho: Any, variance: Any, own: Any) -> Any:
            nothing, depth = np.empty(0), depths[min(own.shape[1], 3) - 1]
            rows = counts, lam, shared, rho, variance, own, np.empty(0, np.int64)
            rule = is_gamma, depth, strip, nothing, 0, has_shared, nothing
            return call((rows + rule)[:n_arguments])

        def with_shape(
            _: Any, counts: Any, lam: Any, shared: Any, rho: Any, v: Any, own: Any
        ) -> Any:
            return run(counts, lam, shared, rho, v, own)[:6]

        def without(_: Any, counts: Any, lam: Any, shared: Any, rho: Any, own: Any) -> Any:
            found = run(counts, lam, shared, rho, np.empty((0, counts.shape[1])), own)
            return found[:4] + found[5:6]

        def gamma(_: Any, counts: Any, lam: Any, shared: Any, rho: Any, own: Any) -> Any:
            found = run(counts, lam, shared, rho, np.empty((0, lam.shape[1])), own[:, None, None])
            return found[0], found[1], found[2], found[3], found[5].ravel()

        return gamma if is_gamma else without if law.family.shape is None else with_shape


def _weigh(weight: Any, by_row: Any, parameter: Any) -> Variable:
    """Weigh each row's gradient, and add up over the axes on which the parameter was broadcast."""
    over_rows, *over_margins = parameter.broadcastable
    if by_row.ndim == 3:
        weighted = weight[:, None, None] * by_row
        return weighted.sum(axis=0, keepdims=True) if over_rows else weighted
    # These sums are products, because Numba takes four seconds longer to compile a sum.
    if any(over_margins):
        by_row = pt.dot(by_row, pt.ones((by_row.shape[1], 1)))
    if over_rows:
        return pt.dot(weight[None], by_row)
    return pt.shape_padright(weight, by_row.ndim - 1) * by_row


@functools.cache
def _source_hash(kernel: Any) -> str:
    """Changes with the kernel, so that PyTensor's cache never serves an old one."""
    return source_hash(kernel.py_func, Path(__file__), Path(_linking.__file__))


@register_funcify_and_cache_key(RowScores)
def _on_numba(op: RowScores, **kwargs: Any) -> tuple[Callable[..., Any], str]:
    kernel = op.kernel
    key = f"polyaeppli_{kernel.__name__}_{_source_hash(kernel)}"
    function = numba_njit(op.for_numba(_linking.caller(kernel, key)))
    law = op.law
    settings = (
        (*map(law.rule, (1, 2, 3)), law.has_shared) if isinstance(law, LatticeMixture) else ()
    )
    return function, f"{key}_{op.law.family.name}_{settings}_{_linking.addresses_work()}"


@node_rewriter([LaguerreSeries])
def _use_graph(fgraph: FunctionGraph, node: Apply) -> list[Variable]:
    return node.op.as_graph(node.inputs)


@node_rewriter([LaguerreSeries])
def _use_graph_on_jax(fgraph: FunctionGraph, node: Apply) -> list[Variable] | None:
    # JAX cannot loop up to a count that it learns at run time, so then it calls the kernel.
    register_on_jax()
    return None if known_value(node.inputs[0]) is None else _use_graph.transform(fgraph, node)


# Before every other rewrite, so that they all see the graph.
optdb.register(USE_GRAPH, dfs_rewriter(_use_graph), position=-0.02)
optdb.register(f"{USE_GRAPH}_jax", dfs_rewriter(_use_graph_on_jax), "jax", position=-0.02)
