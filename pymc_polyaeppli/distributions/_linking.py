"""Calls to a kernel from PyTensor's compiled code, by address, through Numba's private API."""

import functools
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from llvmlite.binding import add_symbol
from numba.extending import intrinsic

from pymc_polyaeppli._core.kernels.jit import floats


def _by_address(dispatcher: Any, symbol: str) -> Any:
    (result,) = dispatcher.overloads.values()
    returns, types = result.signature.return_type, result.signature.args
    address = result.library.get_pointer_to_function(result.fndesc.llvm_func_name)
    if not address:
        raise LookupError(f"Numba gave no address for {symbol}.")
    add_symbol(symbol, address)

    def call(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        convention = context.call_conv
        function = builder.module.globals.get(symbol) or ir.Function(
            builder.module, convention.get_function_type(returns, types), symbol
        )
        cast = [
            context.cast(builder, builder.extract_value(arguments[0], i), *pair)
            for i, pair in enumerate(zip(signature.args[0], types, strict=True))
        ]
        status, value = convention.call_function(builder, function, returns, types, cast)
        with builder.if_then(status.is_error, likely=False):
            convention.return_status_propagate(builder, status)
        return value

    return intrinsic(lambda _, arguments: (returns(arguments), call))


@functools.cache
def addresses_work() -> bool:
    """Whether this Numba calls compiled functions as `_by_address` assumes, by a small trial."""
    try:
        probe = numba.njit((floats(1), numba.boolean))(lambda x, flag: (x, x[1] + flag))
        (result,) = probe.overloads.values()
        # A call with the wrong arguments could crash the process, so compare the types first.
        defined = result.library.get_function(result.fndesc.llvm_func_name)
        declared = result.target_context.call_conv.get_function_type(
            result.signature.return_type, result.signature.args
        )
        if _kinds(defined.arguments) != _kinds(ir.Function(ir.Module(), declared, "probe").args):
            return False
        call = _by_address(probe, "polyaeppli_probe")
        same, number = numba.njit(lambda x: call((x, True)))(np.array([2.0, 3.0]))
        return bool(number == 4.0 and same.tolist() == [2.0, 3.0])
    except Exception:  # A change to a private API may raise anything.
        return False


def _kinds(arguments: Any) -> list[str]:
    return ["pointer" if str(x.type).endswith(("*", "ptr")) else str(x.type) for x in arguments]


def caller(dispatcher: Any, symbol: str) -> Any:
    """Return a compiled function that calls a kernel on a tuple of arguments.

    It calls by address if it can. Otherwise Numba links the kernel into each caller and optimises
    it again there, which takes seconds at every level of PyTensor's wrappers. `symbol` must change
    whenever the kernel does.
    """
    if addresses_work():
        return _by_address(dispatcher, symbol)
    return numba.njit(lambda arguments: dispatcher(*arguments))
