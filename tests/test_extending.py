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
from pymc_polyaeppli.estimation._estimation import estimate
from pymc_polyaeppli.estimation._values import with_errors
from pymc_polyaeppli.model._predictor import TERM_KINDS
from pymc_polyaeppli.model.terms import _smooth
from pymc_polyaeppli.model.terms._term import Term
from pymc_polyaeppli.objectives._marginal import likelihood_of
from tests.bayes.test_posteriors import prior_as_posterior
from tests.models import people
from tests.pages import ROOT
from tests.suites.covering import Covering
from tests.suites.options import AXES, COSTS, REFUSED, VALUES, label, options_of, rows_of
from tests.support import build_mpa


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
    idata = prior_as_posterior(build_mpa(people(), "a + b ~ z", shared=False), 5)
    draws, new = idata.posterior, people()[:1]
    log_lam = draws["beta"].sel(term="Intercept") + draws["ridge"] * (
        new["z"].item() - people()["z"].mean()
    )
    found = pa.predict(idata, new).predictions["mean"].squeeze("row")
    assert_allclose(found, np.exp(log_lam) / (1 - draws["rho"]))


@pytest.mark.parametrize("wrapper", WRAPPERS)
def test_few_source_files_name_a_wrappers_option(wrapper):
    sources = (x.read_text("utf-8") for x in (ROOT / "pymc_polyaeppli").rglob("*.py"))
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
    return _fit.finish(found, with_errors(found), design, call)


def add_copy(name, monkeypatch):
    """Register a renamed copy, and return a function that turns arguments into the copy's."""
    if name == "nb":
        family = copy_of(negbin, alpha_margins="kappa_margins")["NegBinFamily"]
        monkeypatch.setitem(FAMILIES, "other", family("other", "Other", Poisson(), True))

        def for_the_copy(options):
            terms = {x.replace("alpha", "kappa"): y for x, y in options.get("terms", {}).items()}
            return options | {"family": "other", "terms": terms}

        return for_the_copy
    if name == "smooth":
        TERM_KINDS[TERM_KINDS.index(_smooth.Smooth)] = copy_of(_smooth, smooth="curve")["Smooth"]
        return lambda options: options
    (option,) = VALUES[name]
    at, wrapper = next((i, x) for i, x in enumerate(WRAPPERS) if x.name == option)
    copied = copy_of(inspect.getmodule(wrapper), psi="chi", **{option: "other"})
    WRAPPERS.insert(at, copied[wrapper.__name__])
    return lambda options: {"other" if x == option else x: y for x, y in options.items()}


@pytest.fixture
def restored_registries():
    before = WRAPPERS.copy(), TERM_KINDS.copy()
    yield
    WRAPPERS[:], TERM_KINDS[:] = before


def cases_of_copies():
    """Yield cases in which each copied kind meets every other value. The first of each is quick."""
    steep = {name: cost**3 for name, cost in COSTS.items()}  # That keeps dear values apart.
    for name in ("nb", "smooth", "inflated", "truncated", "top-coded"):
        yield pytest.param(name, (name,), id=name)
        for case in Covering(AXES, REFUSED, steep, seed=1).cases(in_pairs=VALUES, only=[name]):
            yield pytest.param(name, case, id=f"{name}: {label(case)}", marks=pytest.mark.slow)


@pytest.mark.usefixtures("restored_registries")
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(("name", "case"), list(cases_of_copies()))
def test_a_renamed_copy_gives_the_same_numbers(name, case, monkeypatch):
    def results(options):
        fit = fit_with(frame, **options)
        means = fit.predict_mean(frame[:5], history=False).to_numpy().ravel()
        return np.hstack([fit.loglik, fit.params, fit.std_errors, means, fit.score()])

    frame, options = rows_of(case), options_of(case)
    expected = results(options)
    assert_allclose(results(add_copy(name, monkeypatch)(options)), expected, rtol=1e-6)
