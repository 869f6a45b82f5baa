"""Compilation of kernels with Numba."""

import functools
import hashlib
import inspect
import pickle
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from llvmlite.binding import Linkage
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler

from pymc_polyaeppli._core import limits
from pymc_polyaeppli._core.compiling import loading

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


def source_hash(function: Callable[..., Any], *other_files: Path) -> str:
    """Return a name for the present source of a kernel, of what it imports, and of other files."""
    files = [Path(inspect.getfile(function))]
    for file in files:
        for name in re.findall(r"_core\.kernels(?:\.| import )(\w+)", file.read_text("utf-8")):
            if (imported := Path(__file__).with_name(f"{name}.py")) not in files:
                files.append(imported)
    files += [Path(limits.__file__), *other_files]
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()[:16]


def _through_cache(function: Callable[..., Any], argument_types: tuple[Any, ...]) -> Any:
    dispatcher = numba.njit(function, cache=True, **_OPTIONS)
    try:
        dispatcher.compile(argument_types)
    except (EOFError, pickle.UnpicklingError):  # The cache was cut short, as by a crash.
        dispatcher.recompile()  # This empties it.
        dispatcher.compile(argument_types)
    return dispatcher


def kernel(*argument_types: Any) -> Callable[[Callable[..., Any]], Callable[[], Any]]:
    """Turn a function into a getter of its compiled form, which is kept on disk if it can be."""

    def decorate(function: Callable[..., Any]) -> Callable[[], Any]:
        @functools.wraps(function, assigned=("__module__", "__name__", "__doc__"))
        @functools.cache
        def compiled() -> Any:
            # Numba names its cache after this, and would miss a change to a helper in another file.
            function.__qualname__ = f"{function.__name__}_{source_hash(function)}"
            with loading(function):
                try:
                    dispatcher = _through_cache(function, argument_types)
                except (RuntimeError, OSError):  # There is no folder to write to, or a full disk.
                    dispatcher = numba.njit([argument_types], **_OPTIONS)(function)
            dispatcher.disable_compile()
            return dispatcher

        return compiled

    return decorate


class _ToBeInlined(JITCodeLibrary):
    """Leaves a helper's code as it is, for the kernel that inlines it.

    Numba would optimise each helper and make machine code of it, together with all that it calls.
    That repeats the work at every level of calls. If Numba renames this method, compiling only
    becomes slower again.
    """

    def _optimize_final_module(self) -> None:
        for function in self.get_defined_functions():
            if function.linkage == Linkage.external:
                function.linkage = Linkage.available_externally


class _HelperCompiler(Compiler):
    def compile_extra(self, function: Callable[..., Any]) -> Any:
        self.state.library = _ToBeInlined(self.state.targetctx.codegen(), function.__qualname__)
        return super().compile_extra(function)


def helper(function: Callable[..., Any]) -> Any:
    """Compile a function that only kernels call, and that allocates no array.

    Counting references to its array arguments would cost more than a row of small counts does. It
    is always inlined. Otherwise a kernel that was just compiled would call another copy than a
    cached one does, and their results could differ in the last bit.
    """
    inlined = {"no_cpython_wrapper": True, "forceinline": True, "pipeline_class": _HelperCompiler}
    return numba.njit(function, _nrt=False, **inlined, **_OPTIONS)


def expanded(function: Callable[..., Any]) -> Any:
    """Paste a function's body into each kernel that calls it, so that it is compiled only there."""
    return numba.njit(function, inline="always")


def call(compiled: Callable[..., Any], *arguments: Any) -> Any:
    """Call a kernel. Numba reports a Ctrl-C that arrives as it returns as a SystemError."""
    try:
        return compiled(*arguments)
    except SystemError as error:
        cause: BaseException | None = error
        while isinstance(cause, SystemError):
            cause = cause.__cause__
        raise (cause or error) from None
