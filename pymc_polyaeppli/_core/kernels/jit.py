"""Compilation of kernels with Numba."""

import functools
import hashlib
import pickle
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from llvmlite import ir
from llvmlite.binding import add_symbol
from numba.core import cgutils
from numba.extending import intrinsic

from pymc_polyaeppli._core import limits

# Fused multiply-adds round once where the plain form rounds twice.
_OPTIONS: dict[str, Any] = {
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
    "nogil": True,
    "fastmath": {"contract"},
}


def ints(ndim: int) -> Any:
    """Return the type of any array of integers, so that one compiled form serves all callers."""
    return numba.types.Array(numba.int64, ndim, "A", readonly=True)


def floats(ndim: int) -> Any:
    return numba.types.Array(numba.float64, ndim, "A", readonly=True)


def source_hash(*other_files: Path) -> str:
    """Return a name for the present source of all kernels, and of any other files."""
    files = [*sorted(Path(__file__).parent.glob("*.py")), Path(limits.__file__), *other_files]
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()[:16]


def kernel(*argument_types: Any) -> Callable[[Callable[..., Any]], Callable[[], Any]]:
    """Turn a function into a getter of its compiled form, which is kept on disk if it can be."""

    def decorate(function: Callable[..., Any]) -> Callable[[], Any]:
        @functools.cache
        def compiled() -> Any:
            # Numba names its cache after this, and would miss a change to a helper in another file.
            function.__qualname__ = f"{function.__name__}_{source_hash()}"
            try:
                dispatcher = numba.njit(function, cache=True, **_OPTIONS)
            except RuntimeError:  # Numba found no folder that it can write to.
                dispatcher = numba.njit(function, **_OPTIONS)
            try:
                dispatcher.compile(argument_types)
            except (EOFError, pickle.UnpicklingError):  # The cache was cut short, as by a crash.
                dispatcher.recompile()  # This empties it.
                dispatcher.compile(argument_types)
            dispatcher.disable_compile()
            return dispatcher

        return compiled

    return decorate


def helper(function: Callable[..., Any], **options: Any) -> Any:
    """Compile a function that only kernels call, and that allocates no array.

    Counting references to its array arguments would cost more than a row of small counts does.
    """
    return numba.njit(function, no_cpython_wrapper=True, _nrt=False, **_OPTIONS | options)


def inlined(function: Callable[..., Any]) -> Any:
    """Compile a helper that runs for every row. A call would copy its arrays' descriptions."""
    return helper(function, forceinline=True)


def summing(function: Callable[..., Any]) -> Any:
    """Compile a helper whose sums have terms of one sign, and so may be added in any order."""
    return helper(function, fastmath={"contract", "reassoc"})


@intrinsic
def multiply_add(_: Any, a: Any, b: Any, c: Any) -> Any:
    """Return a * b + c as one instruction, where the compiler would have fused another product."""

    def call(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        double = arguments[0].type
        function_type = ir.FunctionType(double, [double] * 3)
        function = builder.module.declare_intrinsic("llvm.fmuladd", [double], function_type)
        return builder.call(function, arguments)

    return numba.float64(*[numba.float64] * 3), call


def by_address(dispatcher: Any, symbol: str) -> Any:
    """Return a way for other compiled code to call a kernel without holding a copy of it.

    Numba would link the kernel into each caller and optimise it again there, which takes seconds
    at every level of PyTensor's wrappers. `symbol` must change whenever the kernel does.
    """
    (result,) = dispatcher.overloads.values()
    returns, types = result.signature.return_type, result.signature.args
    add_symbol(symbol, result.library.get_pointer_to_function(result.fndesc.llvm_func_name))

    def call(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        convention = context.call_conv
        function_type = convention.get_function_type(returns, types)
        function = cgutils.get_or_insert_function(builder.module, function_type, symbol)
        values = zip(
            cgutils.unpack_tuple(builder, arguments[0]), signature.args[0], types, strict=True
        )
        cast = [context.cast(builder, *value) for value in values]
        status, value = convention.call_function(builder, function, returns, types, cast)
        with cgutils.if_unlikely(builder, status.is_error):
            convention.return_status_propagate(builder, status)
        return value

    return intrinsic(lambda _, arguments: (returns(arguments), call))
