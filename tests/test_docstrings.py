import doctest
import importlib
import inspect
import pkgutil

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpydoc.docscrape import NumpyDocString
from numpydoc.validate import validate

import pymc_polyaeppli as pa


def examples():
    names = {"np": np, "pd": pd, "pm": pm, "pa": pa}
    for module in pkgutil.walk_packages(pa.__path__, "pymc_polyaeppli."):
        found = doctest.DocTestFinder().find(importlib.import_module(module.name), globs=names)
        yield from (test for test in found if test.examples)


@pytest.mark.parametrize("example", list(examples()), ids=lambda test: test.name)
def test_docstring_examples_print_what_they_say(example):
    assert doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE).run(example).failed == 0


OPTIONAL = {"ES01", "SA01", "EX01"}  # An extended summary, "See Also" and examples.


def is_distribution(found):
    return inspect.isclass(found) and inspect.ismethod(getattr(found, "dist", None))


def public_names():
    for module in (pa, pa.stats, pa.datasets, pa.dims):
        for name in module.__all__:
            if callable(found := getattr(module, name)):
                yield f"{module.__name__}.{name}", found
            if inspect.isclass(found) and not is_distribution(found):
                for member, value in inspect.getmembers(found):
                    if member[0] != "_" and (callable(value) or hasattr(value, "__get__")):
                        yield f"{module.__name__}.{name}.{member}", value


@pytest.mark.parametrize("name", dict(public_names()))
def test_a_public_docstring_passes_numpydocs_validation(name):
    found, allowed = dict(public_names())[name], set(OPTIONAL)
    if inspect.isclass(found):  # Users do not call these constructors by their own signatures.
        allowed |= {"PR01", "PR02"}
    elif callable(found) and set(inspect.signature(found).parameters) <= {"self"}:
        allowed.add("RT01")  # The summary says what is returned.
    assert [x for x in validate(name)["errors"] if x[0] not in allowed] == []
    if is_distribution(found):
        entries = NumpyDocString(inspect.getdoc(found))["Parameters"]
        documented = {name for x in entries for name in x.name.split(", ")}
        arguments = inspect.signature(found.dist).parameters.values()
        assert {x.name for x in arguments if x.kind != x.VAR_KEYWORD} <= documented
