"""PyTensor's rule that only an axis that is known to have length 1 may be broadcast.

The kernels broadcast any axis of length 1, but a gradient is summed only over those that were known
when it was built. The check is an op, since JAX skips assertions and rewrites drop `broadcast_to`.
"""

from collections.abc import Callable, Sequence
from typing import Any

from pytensor.gradient import disconnected_type
from pytensor.graph import Apply, Op
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_default_op_cache_key
from pytensor.tensor import TensorVariable

from pymc_polyaeppli._core.parameters import Parameter

RUNTIME_BROADCAST = (
    "Runtime broadcasting not allowed. A parameter has length 1 on an axis on which the counts do "
    "not, but was not marked as broadcastable. If broadcasting was intended, use "
    "`specify_broadcastable` on that parameter."
)


class NotBroadcast(Op):
    """Passes on a parameter, unless one of its `axes` would be broadcast against the counts."""

    __props__ = ("axes",)

    def __init__(self, axes: tuple[int, ...]) -> None:
        self.axes = axes
        self.view_map = {0: [0]}

    def make_node(self, x: TensorVariable, counts: TensorVariable) -> Apply:
        return Apply(self, [x, counts], [x.type()])

    def as_function(self) -> Callable[[Any, Any], Any]:
        """Return this op in a form that NumPy, Numba and JAX can all run."""
        axes = self.axes

        def not_broadcast(x: Any, counts: Any) -> Any:
            for axis in axes:
                if x.shape[axis] == 1 and counts.shape[axis] != 1:
                    raise ValueError(RUNTIME_BROADCAST)
            return x

        return not_broadcast

    def perform(self, node: Apply, inputs: Sequence[Any], output_storage: Any) -> None:
        output_storage[0][0] = self.as_function()(*inputs)

    def infer_shape(self, node: Apply, shapes: Any) -> list[Any]:
        return shapes[:1]

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[True], [False]]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        return [cotangents[0], disconnected_type()]


@register_funcify_default_op_cache_key(NotBroadcast)
def _on_numba(op: NotBroadcast, **kwargs: Any) -> Callable[..., Any]:
    return numba_njit(op.as_function())


def not_broadcast(
    parameter: Parameter, x: TensorVariable, counts: TensorVariable
) -> TensorVariable:
    """Return a parameter by row, with a check on any length that only the run will tell."""
    in_common = (0, 1) if parameter.axes == ("margin",) else (0,)
    unknown = tuple(axis for axis in in_common if x.type.shape[axis] is None)
    return NotBroadcast(unknown)(x, counts) if unknown else x
