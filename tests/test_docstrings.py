import doctest
import importlib
import pkgutil

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_polyaeppli as pa


def examples():
    names = {"np": np, "pd": pd, "pm": pm, "pa": pa}
    for module in pkgutil.walk_packages(pa.__path__, "pymc_polyaeppli."):
        found = doctest.DocTestFinder().find(importlib.import_module(module.name), globs=names)
        yield from (test for test in found if test.examples)


@pytest.mark.parametrize("example", list(examples()), ids=lambda test: test.name)
def test_docstring_examples_print_what_they_say(example):
    assert doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE).run(example).failed == 0
