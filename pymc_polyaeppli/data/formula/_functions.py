"""Everything that a formula may call or use, besides its columns. Nothing else is ever run."""

import ast
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from pymc_polyaeppli.data.formula._transforms import CODINGS, CONTRASTS, REMEMBERING, identity


def _from_numpy(names: str) -> dict[str, Callable[..., Any]]:
    return {f"np.{name}": getattr(np, name) for name in names.split()}


UFUNCS: dict[str, Any] = {
    f"np.{name}": function
    for name, function in vars(np).items()
    if isinstance(function, np.ufunc) and function.signature is None and function.nout == 1
} | {"log": np.log, "log1p": np.log1p, "exp": np.exp, "sqrt": np.sqrt}

_ELEMENTWISE = _from_numpy(
    "where clip round around fix sinc i0 nan_to_num isclose real float32 float64 int32 int64"
)

LOOKUPS = _from_numpy("digitize interp isin")
"""These look their first argument up in the others."""

SUMMARIES = _from_numpy(
    "mean average median std var min max amin amax ptp sum prod quantile percentile nanmean "
    "nanmedian nanstd nanvar nanmin nanmax nansum nanquantile nanpercentile count_nonzero size"
)
"""These reduce a column to a few numbers."""

POOLING = SUMMARIES | _from_numpy("cumsum cumprod gradient roll flip sort argsort")
"""With these, a row's value depends on the other rows."""


def _in_full_precision(function: Callable[..., Any]) -> Callable[..., Any]:
    """NumPy gives a function of conditions, such as exp(x > 0), in 16 bits."""

    def apply(*operands: Any) -> Any:
        result = function(*operands)
        if getattr(result, "dtype", None) == np.float16:
            return function(*(np.asarray(x, dtype=float) for x in operands))
        return result

    return apply


FUNCTIONS: dict[str, Callable[..., Any]] = (
    {name: _in_full_precision(function) for name, function in UFUNCS.items()}
    | _ELEMENTWISE
    | LOOKUPS
    | POOLING
    | REMEMBERING
    | CODINGS
    | CONTRASTS
    | {"I": identity}
)

TAKE_LISTS = {*LOOKUPS, *CODINGS, "bs", "np.quantile", "np.percentile"}

CONSTANTS: dict[str, Any] = {
    "True": True,
    "False": False,
    "None": None,
    "np.pi": np.pi,
    "np.e": np.e,
    "np.inf": np.inf,
    "np.euler_gamma": np.euler_gamma,
}


def _on_floats(function: Callable[..., Any]) -> Callable[..., Any]:
    """In floats a power cannot wrap round, and True + True is 2, as it is in Python."""

    def apply(*operands: Any) -> Any:
        arrays = [np.asarray(x) for x in operands]
        if any(x.dtype.kind not in "biuf" for x in arrays) or any(
            hasattr(x, "categories") for x in operands
        ):
            raise ValueError("arithmetic needs numbers, not text or categories")
        return function(*(x.astype(float) for x in arrays))

    return apply


def _on_conditions(function: Callable[..., Any]) -> Callable[..., Any]:
    def apply(*operands: Any) -> Any:
        if not all(np.isin(x, (0, 1)).all() for x in operands):
            raise ValueError(
                "&, | and ~ join conditions, each in brackets, as in (x > 0) & (z < 1)"
            )
        return function(*operands)

    return apply


OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: _on_floats(operator.add),
    ast.Sub: _on_floats(operator.sub),
    ast.Mult: _on_floats(operator.mul),
    ast.Div: _on_floats(operator.truediv),
    ast.FloorDiv: _on_floats(operator.floordiv),
    ast.Mod: _on_floats(operator.mod),
    ast.Pow: _on_floats(operator.pow),
    ast.USub: _on_floats(operator.neg),
    ast.UAdd: _on_floats(operator.pos),
    ast.BitAnd: _on_conditions(np.logical_and),
    ast.BitOr: _on_conditions(np.logical_or),
    ast.Invert: _on_conditions(np.logical_not),
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}
