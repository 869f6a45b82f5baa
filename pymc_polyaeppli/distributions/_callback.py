"""Ops that run NumPy code on every backend: the draws of wrapped laws, and kernels off Numba."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor import config
from pytensor.compile import optdb
from pytensor.graph import Apply, FunctionGraph, Op
from pytensor.graph.rewriting.basic import GraphRewriter, dfs_rewriter, node_rewriter
from pytensor.link.numba.dispatch.basic import generate_fallback_impl, numba_funcify
from pytensor.tensor.basic import Alloc
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.variable import TensorConstant

from pymc_polyaeppli._core.laws.family import CANNOT_DRAW
from pymc_polyaeppli._core.laws.law import Law
from pymc_polyaeppli._core.limits import LAST_CODE, MISSING
from pymc_polyaeppli._core.parameters import Parameters
from pymc_polyaeppli.distributions._broadcasting import NotBroadcast

NARROW_MISSING = np.iinfo(np.int32).min
LAST_NARROW_CODE = NARROW_MISSING + 2**20
MAX_JAX_RATE = 1e5  # JAX draws Poisson counts in 32-bit floats, which blur larger ones.


class Callback(Op):
    """Numba runs such an op in object mode, and JAX as a callback to the host."""

    def run(self, *arrays: np.ndarray) -> Sequence[np.ndarray]:
        raise NotImplementedError

    def result_shapes(self, *shapes: Any) -> list[tuple[Any, ...]]:
        raise NotImplementedError

    def differentiable_on_jax(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """Tell JAX the derivatives of this op's callback, if it has any."""
        return function

    def perform(self, node: Apply, inputs: Sequence[Any], output_storage: Any) -> None:
        for storage, result in zip(output_storage, self.run(*inputs), strict=True):
            storage[0] = np.require(result, requirements=["C", "W"])

    def infer_shape(self, node: Apply, shapes: Any) -> list[Any]:
        return self.result_shapes(*shapes)


@numba_funcify.register(Callback)
def _on_numba(op: Callback, node: Apply, **kwargs: Any) -> Callable[..., Any]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # It warns of object mode, which is meant.
        return generate_fallback_impl(op, node)


def _widened(array: np.ndarray, dtype: str) -> np.ndarray:
    """Undo JAX's narrowing to 32 bits, in which MISSING becomes the least integer."""
    if array.dtype == np.int32 and dtype == "int64":
        return np.where(
            array <= LAST_NARROW_CODE, array.astype(dtype) - NARROW_MISSING + MISSING, array
        )
    return array.astype(dtype, copy=False)


def _on_jax(op: Callback, node: Apply, **kwargs: Any) -> Callable[..., Any]:
    import jax

    dtypes = [output.dtype for output in node.outputs]

    def call(*arrays: Any) -> tuple[Any, ...]:
        wide = (_widened(np.asarray(x), y.dtype) for x, y in zip(arrays, node.inputs, strict=True))
        pairs = zip(op.run(*wide), dtypes, strict=True)
        return tuple(np.asarray(x, jax.dtypes.canonicalize_dtype(dtype)) for x, dtype in pairs)

    def callback(*arrays: Any) -> Any:
        shapes = op.result_shapes(*map(np.shape, arrays))
        types = map(jax.ShapeDtypeStruct, shapes, map(jax.dtypes.canonicalize_dtype, dtypes))
        results = jax.pure_callback(call, tuple(types), *arrays, vmap_method="sequential")
        return results if len(results) > 1 else results[0]

    return op.differentiable_on_jax(callback)


def register_on_jax() -> None:
    """JAX is optional and slow to import, so this waits until a graph is compiled for it."""
    from pytensor.link.jax.dispatch import jax_funcify

    jax_funcify.register(Callback)(_on_jax)
    jax_funcify.register(NotBroadcast)(lambda op, **_: op.as_function())


class LawDraws(Callback):
    """Maps a seed and a law's parameters, each with an entry for every row, to rows of counts."""

    __props__ = ("law",)

    def __init__(self, law: Law) -> None:
        self.law = law

    def make_node(self, *inputs: Any) -> Apply:
        return Apply(self, inputs, [pt.tensor(dtype="int64", shape=inputs[1].type.shape)])

    def result_shapes(self, *shapes: Any) -> list[tuple[Any, ...]]:
        return [shapes[1]]

    def run(self, *arrays: np.ndarray) -> Sequence[np.ndarray]:
        seed, *values = arrays
        pairs = list(zip(self.law.parameters, values, strict=True))
        for parameter, value in pairs:
            if not parameter.allows(value).all():
                raise ValueError(f"{CANNOT_DRAW} Here {parameter.name} is not {parameter.rule}.")
        parameters = Parameters(self.law.parameters, {x.name: value for x, value in pairs})
        return [self.law.sample(parameters, np.random.default_rng(int(seed)))]


class CheckedRate(Callback):
    """Passes on the rates of a Poisson draw, if JAX can draw them rightly."""

    __props__ = ()

    def make_node(self, rate: Any) -> Apply:
        return Apply(self, [rate], [rate.type()])

    def result_shapes(self, *shapes: Any) -> list[tuple[Any, ...]]:
        return list(shapes)

    def run(self, *arrays: np.ndarray) -> Sequence[np.ndarray]:
        if not ((arrays[0] >= 0) & (arrays[0] <= MAX_JAX_RATE)).all():
            raise ValueError(
                f"{CANNOT_DRAW} On JAX the limit is {MAX_JAX_RATE:.0e}; for larger counts, draw "
                "with backend='numba'."
            )
        return [arrays[0].copy()]


@node_rewriter([Callback, NotBroadcast, Blockwise])
def _prepare_for_jax(fgraph: FunctionGraph, node: Apply) -> None:
    register_on_jax()


@node_rewriter([CheckedRate])
def _drop_check(fgraph: FunctionGraph, node: Apply) -> list[Any] | None:
    """The other backends draw exactly, and raise the error of the sampler's own check."""
    return None if getattr(fgraph, "polyaeppli_on_jax", False) else node.inputs


@node_rewriter([CheckedRate])
def _keep_check(fgraph: FunctionGraph, node: Apply) -> None:
    fgraph.polyaeppli_on_jax = True


@node_rewriter([Alloc])
def _fix_lengths(fgraph: FunctionGraph, node: Apply) -> list[Any] | None:
    """Mark the length of a dimension as a shape, so that JAX knows it when it compiles."""
    value, *lengths = node.inputs
    if not getattr(fgraph, "polyaeppli_on_jax", False) or not set(lengths) & set(fgraph.inputs):
        return None
    from pytensor.link.jax.dispatch.shape import JAXShapeTuple

    marked = [JAXShapeTuple()(x)[0] if x in fgraph.inputs else x for x in lengths]
    return Apply(node.op, [value, *marked], [node.outputs[0].type()]).outputs


class _KeepMissing(GraphRewriter):
    """In 32 bits JAX would cut MISSING and the codes above it, so move them to its least ones."""

    def apply(self, fgraph: FunctionGraph) -> None:
        if config.floatX == "float64":  # Otherwise PyTensor runs JAX in 32 bits.
            return
        for x in [x for x in fgraph.variables if isinstance(x, TensorConstant)]:
            if x.dtype == "int64" and (is_code := x.data <= LAST_CODE).any():
                moved = np.where(is_code, x.data, MISSING) - MISSING + NARROW_MISSING
                fgraph.replace(x, x.type.make_constant(np.where(is_code, moved, x.data)))


# Late, when the samplers' inner graphs have been inlined.
optdb.register(
    "polyaeppli_callbacks", dfs_rewriter(_prepare_for_jax, _keep_check), "jax", position=40
)
optdb.register(
    "polyaeppli_drop_check", dfs_rewriter(_drop_check), "fast_run", "fast_compile", position=41
)
optdb.register("polyaeppli_lengths", dfs_rewriter(_fix_lengths), "jax", position=101)
optdb.register("polyaeppli_missing", _KeepMissing(), "jax", position=101)
