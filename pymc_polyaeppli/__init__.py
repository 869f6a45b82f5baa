"""Multivariate Pólya-Aeppli models for correlated, overdispersed counts."""

import os as _os

import lazy_loader as _lazy_loader

# Numba takes long to import, so this reads its setting from the environment.
if _os.environ.get("NUMBA_DISABLE_JIT", "").strip("0 ").isdecimal():
    raise ImportError(
        "pymc_polyaeppli cannot run with NUMBA_DISABLE_JIT set: its kernels use vector "
        "instructions that exist only in compiled code. Unset that variable, or set it to 0."
    )

# The names are listed in __init__.pyi, and load on first use: PyMC takes seconds to import.
__getattr__, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)
