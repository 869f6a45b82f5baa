"""The recipes in docs/contributing.md hold: a new kind is one class and one line in a registry."""

import inspect
import re
from collections import Counter
from dataclasses import dataclass

import grimp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import pymc_polyaeppli as pa
from pymc_polyaeppli import _fit
from pymc_polyaeppli._core.laws import negbin
from pymc_polyaeppli._core.laws.clusters import Poisson
from pymc_polyaeppli._core.laws.registry import FAMILIES, WRAPPERS
from pymc_polyaeppli.fitting._estimation import estimate
from pymc_polyaeppli.fitting.likelihood._marginal import likelihood_of
from pymc_polyaeppli.model._predictor import TERM_KINDS
from pymc_polyaeppli.model.terms import _smooth
from pymc_polyaeppli.model.terms._term import Term
from tests.bayes.test_posteriors import prior_as_posterior
from tests.fitting import test_pairs
from tests.models import people
from tests.pages import ROOT


@dataclass(frozen=True)
class Ridge(Term):
    """A slope on the column z that is shrunk toward zero."""

    centre: float

    kind, is_random = "ridge", True
    name, columns, prior_names, coords = "ridge", frozenset("z"), ("sd_ridge",), {}
    dims = {"ridge": ("margin",)}  # noqa: RUF012

    @classmethod
    def learn(cls, parameter, sides, frame, learn):
        for side in sides:
            for parsed in [x for x in side.terms if [part.label for part in x] == ["z"]]:
                side.terms.remove(parsed)
                term = cls(parameter, side.margins, float(frame["z"].mean()))
                yield term, term.matrix(frame, quiet=True)

    def matrix(self, frame, quiet):
        return frame[["z"]].to_numpy() - self.centre

    def contribution(self, values, x):
        return x.matrices["ridge"] * values["ridge"][..., None, :]

    def prior(self, parts, x):
        slopes = parts.sd("sd_ridge", 0.1, ()) * parts.standard_normal("z_ridge", ("margin",))
        return parts.derived("ridge", slopes, ("margin",))

    def write(self):
        return {"centre": self.centre}

    @classmethod
    def read(cls, parameter, margins, stored):
        return cls(parameter, margins, stored["centre"])


@pytest.fixture
def with_ridge():
    TERM_KINDS.insert(0, Ridge)
    yield
    TERM_KINDS.remove(Ridge)


@pytest.mark.usefixtures("with_ridge")
def test_a_new_kind_of_term_is_sampled_stored_and_predicted_from():
    idata = prior_as_posterior(pa.build_model(people(), "a + b ~ z", shared=False), 5)
    draws, new = idata.posterior, people()[:1]
    log_lam = draws["beta"].sel(term="Intercept") + draws["ridge"] * (
        new["z"].item() - people()["z"].mean()
    )
    found = pa.predict(idata, new).predictions["mean"].squeeze("row")
    assert_allclose(found, np.exp(log_lam) / (1 - draws["rho"]))


@pytest.mark.parametrize("wrapper", WRAPPERS)
def test_few_source_files_name_a_wrappers_option(wrapper):
    sources = (x.read_text() for x in (ROOT / "pymc_polyaeppli").rglob("*.py"))
    assert 0 < sum(wrapper.name in re.sub('""".*?"""', "", x, flags=re.S) for x in sources) <= 8


def test_no_two_files_import_each_other_and_no_folder_is_crowded():
    graph = grimp.build_graph("pymc_polyaeppli", cache_dir=None)
    imports = {x: graph.find_modules_directly_imported_by(x) for x in graph.modules}
    assert not [(x, y) for x in imports for y in imports[x] if x in imports[y]]
    folders = Counter(x.parent for x in (ROOT / "pymc_polyaeppli").rglob("*.py"))
    assert max(folders.values()) <= 20


def copy_of(module, **names):
    """Return the contents of a module whose source has some words replaced."""
    source = inspect.getsource(module)
    for old, new in names.items():
        source = re.sub(rf"\b{old}\b", new, source)
    contents = {"__name__": module.__name__}
    exec(source, contents)
    return contents


def fit_with(frame, **call):
    """Do as `pa.fit` does, with arguments that its signature lacks."""
    design, sample = _fit.read_arguments(frame, call)
    found = estimate(likelihood_of(design.spec, sample), _fit.method_of(design, call))
    return _fit.finish(found, design, call)


def add_copy(name, monkeypatch):
    """Register a renamed copy, and return a function that turns arguments into the copy's."""
    if name == "nb":
        family = copy_of(negbin, alpha_margins="kappa_margins")["NegBinFamily"]
        monkeypatch.setitem(FAMILIES, "other", family("other", "Other", Poisson(), True))
        return lambda options: options | {"family": "other"}
    if name == "smooth":
        TERM_KINDS[TERM_KINDS.index(_smooth.Smooth)] = copy_of(_smooth, smooth="curve")["Smooth"]
        return lambda options: options
    (option,) = test_pairs.OPTIONS[name]
    at, wrapper = next((i, x) for i, x in enumerate(WRAPPERS) if x.name == option)
    copied = copy_of(inspect.getmodule(wrapper), psi="chi", **{option: "other"})
    WRAPPERS.insert(at, copied[wrapper.__name__])
    return lambda options: {"other" if x == option else x: y for x, y in options.items()}


@pytest.fixture
def restored_registries():
    before = WRAPPERS.copy(), TERM_KINDS.copy()
    yield
    WRAPPERS[:], TERM_KINDS[:] = before


@pytest.mark.usefixtures("restored_registries")
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    ("name", "other"),
    [
        pytest.param(name, other, marks=[pytest.mark.slow] * (other not in ("balance", "pool")))
        for pair in test_pairs.PAIRS
        for name, other in (pair, pair[::-1])
        if name in ("nb", "smooth", "inflated", "truncated", "top-coded")
    ],
)
def test_a_renamed_copy_gives_the_same_numbers_or_is_refused(name, other, monkeypatch):
    def results(options):
        try:
            fit = fit_with(frame, **options)
        except ValueError as error:
            if not str(error).startswith(test_pairs.REFUSAL):
                raise
            return np.empty(0)
        means = fit.predict_mean(frame[:5], history=False).to_numpy().ravel()
        return np.hstack([fit.loglik, fit.params, fit.std_errors, means, fit.score()])

    frame, options = test_pairs.arguments(name, other)
    expected = results(options)
    assert_allclose(results(add_copy(name, monkeypatch)(options)), expected, rtol=1e-6)
