"""Settings of the process under which the library cannot run."""

import importlib

import pytest

import pymc_polyaeppli as pa


def test_the_import_says_why_it_needs_numbas_compiler(monkeypatch):
    monkeypatch.setenv("NUMBA_DISABLE_JIT", "1")
    with pytest.raises(ImportError, match=r"NUMBA_DISABLE_JIT.*Unset"):
        importlib.reload(pa)
    monkeypatch.setenv("NUMBA_DISABLE_JIT", "0")
    importlib.reload(pa)
