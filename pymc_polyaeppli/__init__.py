"""Multivariate Pólya-Aeppli models for correlated, overdispersed counts."""

import lazy_loader as _lazy_loader

# The names are listed in __init__.pyi, and load on first use: PyMC takes seconds to import.
__getattr__, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)
