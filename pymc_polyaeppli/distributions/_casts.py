"""Telling PyMC's cast of observed floats from a cast that the user wrote.

PyMC's cuts fractions, and what it makes of NaN depends on the CPU, so logp looks behind it. The
user's is meant, and stays. The two are the same op, so observed floats carry a mark.
"""

from typing import Any

import pytensor
from pymc.data import MinibatchOp
from pytensor.compile.ops import TypeCastingOp
from pytensor.graph import Apply, Constant
from pytensor.scalar import Cast
from pytensor.tensor import TensorVariable


class ObservedFloats(TypeCastingOp):
    """The mark, which changes no value. PyMC would drop a plain view when it copies a model."""

    def make_node(self, x: TensorVariable) -> Apply:
        return Apply(self, [x], [x.type()])

    def infer_shape(self, node: Apply, shapes: Any) -> Any:
        return shapes


def _is_marked(x: TensorVariable) -> bool:
    """PyMC must see constants and minibatches as they are, so those count as marked."""
    return isinstance(x, Constant) or isinstance(x.owner_op, ObservedFloats | MinibatchOp)


def marked(observed: TensorVariable) -> TensorVariable:
    """Return what to give PyMC as `observed`."""
    if _is_marked(observed) or not observed.dtype.startswith("float"):
        return observed
    return ObservedFloats()(observed.astype(pytensor.config.floatX))


def before_pymc_cast(value: TensorVariable) -> TensorVariable:
    is_cast = isinstance(getattr(value.owner_op, "scalar_op", None), Cast)
    return value.owner.inputs[0] if is_cast and _is_marked(value.owner.inputs[0]) else value
