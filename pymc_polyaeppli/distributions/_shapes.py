"""Checks on the shapes of symbolic parameters, as far as they are known when a model is built."""

from typing import Any

import pymc as pm
import pytensor.tensor as pt
from pymc.pytensorf import constant_fold
from pytensor.compile import SharedVariable
from pytensor.graph import Constant, Variable
from pytensor.graph.traversal import graph_inputs
from pytensor.tensor import TensorVariable

from pymc_polyaeppli._core.arguments import wrong_margins


def known_lengths(lengths: Any) -> tuple[int | None, ...]:
    """Return the present values of symbolic lengths; None for one that depends on an input."""
    values: list[int | None] = []
    for length in constant_fold([pt.as_tensor(n) for n in lengths], raise_not_constant=False):
        if not isinstance(length, Variable):
            values.append(int(length))
        elif all(isinstance(x, Constant | SharedVariable) for x in graph_inputs([length])):
            values.append(int(length.eval(mode="FAST_COMPILE")))
        else:
            values.append(None)
    return tuple(values)


def known_shape(x: TensorVariable) -> tuple[int | None, ...]:
    return known_lengths(x.shape) if None in x.type.shape else x.type.shape


def require_margins(name: str, shape: tuple[int | None, ...], k: int | None) -> None:
    if not shape or (None not in (k, shape[-1]) and shape[-1] != k):
        raise wrong_margins(name, f"shape {shape}", k or "k")


def requested_batch(k: int | None, options: dict[str, Any]) -> dict[str, tuple[int | None, ...]]:
    """Return the batch shape that a distribution's `shape` asks for, if it has one."""
    if (shape := options.get("shape")) is None:
        return {}
    shape = known_lengths(pm.distributions.shape_utils.convert_shape(shape))
    require_margins("The variable (from shape, dims or observed)", shape, k)
    return {"the variable": shape[:-1]}
