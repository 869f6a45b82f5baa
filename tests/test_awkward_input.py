"""What each public entry does with bad and awkward input."""

import io
import warnings
from functools import cache, partial

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import polars as pl
import pyarrow
import pymc as pm
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from pymc.logprob.utils import ParameterValueError

import pymc_polyaeppli as pa
from tests.support import (
    FAMILIES,
    as_posterior,
    build_mpa,
    evaluate,
    extras,
    fit_mpa,
    frozen,
    pymc_class,
    symbolic,
)

Table = pa.FrequencyTable
_rng = np.random.default_rng(3)
COUNTS = pd.DataFrame(frozen("mpa", [0.8, 0.6], 0.6, 0.4).rvs(60, rng=_rng), columns=["a", "b"])
COVARIATES = pd.DataFrame(
    {
        "x": _rng.normal(size=60),
        "kind": ["u", "v"] * 30,
        "years": 1.5,
        "times": 2,
        "g": [*"pqr"] * 20,
    }
)
FRAME = COUNTS.join(COVARIATES)
FORMULA = "a + b ~ x + kind"
ODD_NAMES = ["$5 <b>or$ less", "médecin traitant"]


def logp(model):
    """The data's log-probability with every free variable at 0.3, evaluated without compiling."""
    shapes = {model.rvs_to_values[rv]: evaluate(rv.shape) for rv in model.free_RVs}
    return evaluate(model.datalogp, {x: np.full(shape, 0.3) for x, shape in shapes.items()})


def estimates(fit):
    return [*fit.params, fit.loglik, fit.n]


def observe(family, counts, **options):
    with pm.Model() as model:
        pymc_class(family)("y", [0.8, 0.6], 0.6, 0.4, **extras(family), observed=counts, **options)
    return logp(model)


def observe_one(cls, counts):
    with pm.Model() as model:
        cls("y", 0.8, 0.4, observed=counts)
    return logp(model)


def with_covariates(counts):
    if isinstance(counts, pl.DataFrame):
        return counts.with_columns(x=COVARIATES["x"].to_numpy())
    if isinstance(counts, pyarrow.Table):
        return counts.append_column("x", [COVARIATES["x"]])
    return counts.assign(x=np.resize(COVARIATES["x"], len(counts)))


# Each entry maps its input to numbers.
FIT_ROWS = {
    "fit": lambda x: estimates(pa.fit(x)),
    "compare": lambda x: pa.compare(x, ["mpa", "minb"])[["loglik", "bic"]],
    "build_model": lambda x: logp(pa.build_model(x)),
}
TAKE_ROWS = FIT_ROWS | {
    "from_rows": lambda x: np.c_[Table.from_rows(x).cells, Table.from_rows(x).frequencies],
    **{pymc_class(family).__name__: partial(observe, family) for family in FAMILIES},
    **{cls.__name__: partial(observe_one, cls) for cls in (pa.PolyaAeppli, pa.WeightedPolyaAeppli)},
}
TAKE_FRAMES = {
    "fit, formula": lambda x: estimates(fit_mpa(with_covariates(x), "a + b ~ x")),
    "build_model, formula": lambda x: logp(build_mpa(with_covariates(x), "a + b ~ x")),
}
TAKE_POINTS = {
    "stats.logpmf": lambda x: frozen("mpa", [0.8, 0.6]).logpmf(x).sum(),
    "fit.dist.logpmf": lambda x: pa.fit(COUNTS).dist.logpmf(x).sum(),
}
TAKE_FREQUENCIES = {
    "from_rows": lambda x: Table.from_rows(COUNTS, x).frequencies,
    "fit": lambda x: estimates(pa.fit(COUNTS, frequencies=x)),
    "build_model": lambda x: logp(pa.build_model(COUNTS, frequencies=x)),
    "MPA": lambda x: observe("mpa", COUNTS, frequencies=x),
    "fit, formula": lambda x: estimates(fit_mpa(FRAME.assign(n=x), FORMULA, frequencies="n")),
    "build_model, formula": lambda x: logp(build_mpa(FRAME.assign(n=x), FORMULA, frequencies="n")),
}
READ_CROSSTABS = {
    "from_crosstab": lambda x: x,
    "read_csv": lambda x: pd.read_csv(io.StringIO(x.to_csv()), index_col=0),
    "read_excel": lambda x: (x.to_excel(file := io.BytesIO()), pd.read_excel(file, index_col=0))[1],
}
TAKE_CROSSTABS = {
    name: lambda x, read=read: estimates(pa.fit(Table.from_crosstab(read(x))))
    for name, read in READ_CROSSTABS.items()
}


@cache
def posterior():
    model = build_mpa(FRAME, FORMULA, exposure="years")
    shapes = {x.name: evaluate(x.shape) for x in model.free_RVs + model.deterministics}
    return as_posterior(model, **{x: np.full((1, 2, *n), 0.3) for x, n in shapes.items()}), model


TAKE_COVARIATES = {
    "fit": lambda x: estimates(fit_mpa(x, FORMULA, exposure="years")),
    "build_model": lambda x: logp(build_mpa(x, FORMULA, exposure="years")),
}
TAKE_NEW_ROWS = {
    "fit.predict": lambda x: fit_mpa(FRAME, FORMULA, exposure="years").predict(x).mean(),
    "predict": lambda x: pa.predict(posterior()[0], x, model=posterior()[1]).predictions["mean"],
}
TAKE_PARAMETERS = {
    **{f"stats.{x}": partial(getattr(pa.stats, x), **extras(x)) for x in FAMILIES},
    **{pymc_class(x).__name__: partial(pymc_class(x).dist, **extras(x)) for x in FAMILIES},
}


# Each outcome checks what an entry does with some input.
def same_as(clean):
    return lambda entry, data: assert_allclose(entry(data), entry(clean), rtol=1e-9)


def refused(message):
    def check(entry, data):
        with pytest.raises(ValueError, match=message):
            entry(data)

    return check


def boundary(label, words):
    def check(entry, data):
        with pytest.warns(UserWarning, match=words):
            fit = entry(data)
        assert fit.converged
        assert any(x.startswith(label) for x in fit.on_boundary)
        assert fit.std_errors[list(fit.on_boundary)].isna().all()

    return check


def changed(frame, column, value, row=7):
    frame = frame.astype({column: object})
    frame.loc[row, column] = value
    return frame.infer_objects()


def cases(entries, inputs, outcome):
    for entry_name, entry in entries.items():
        for input_name, data in inputs.items():
            yield pytest.param(entry, data, outcome, id=f"{input_name}: {entry_name}")


def count_cases():
    frames = {
        "floats": COUNTS.astype(float),
        "nullable": COUNTS.astype("Int64"),
        "Arrow integers": COUNTS.astype("int32[pyarrow]"),
        "unsigned bytes": COUNTS.astype("uint8"),
        "Polars": pl.from_pandas(COUNTS),
        "Arrow table": pyarrow.table(COUNTS),
        "repeated index": COUNTS.set_axis([1, 1, 0] * 20),
    }
    arrays = {
        "list": COUNTS.to_numpy().tolist(),
        "Fortran order": np.asfortranarray(COUNTS),
        "strided": np.repeat(COUNTS.to_numpy(), 2, axis=1)[:, ::2],
        "big-endian": COUNTS.to_numpy().astype(">i4"),
    }
    yield from cases(TAKE_ROWS | TAKE_POINTS, frames | arrays, same_as(COUNTS))
    yield from cases(TAKE_FRAMES, frames, same_as(COUNTS))
    everywhere = TAKE_ROWS | TAKE_FRAMES
    yield from cases(everywhere | TAKE_POINTS, {"booleans": COUNTS > 1}, same_as((COUNTS > 1) * 1))

    by_name = {"fit.dist": lambda x: pa.fit(COUNTS).dist.logpmf(x)}
    swapped = {"b": 3, "a": 1}
    swapped = {"dict": swapped, "Series": pd.Series(swapped), "frame": pd.DataFrame([swapped])}
    yield from cases(by_name, swapped, same_as([1, 3]))
    yield from cases(by_name, {"a misspelt margin": {"b": 3, "A": 1}}, refused(r"not \['a'\]"))

    gap = changed(COUNTS, "b", np.nan)
    gaps = {"pd.NA": gap.astype("Int64"), "null": pl.from_pandas(gap.astype("Int64"))}
    yield from cases(everywhere | TAKE_POINTS, gaps, same_as(gap))
    gaps = {
        "masked": np.ma.array(COUNTS.where(gap.notna(), -9), mask=gap.isna()),
        "None": gap.astype(object).where(gap.notna(), None).to_numpy().tolist(),
    }
    yield from cases(TAKE_ROWS | TAKE_POINTS, gaps, same_as(gap))
    tables = {name: x for name, x in everywhere.items() if name != "build_model, formula"}
    yield from cases(tables, {"an empty row": COUNTS.reindex(range(61))}, same_as(COUNTS))

    for value, rule in [(-1, "negative"), (1.5, "whole"), (np.inf, "finite"), ("two", "numbers")]:
        found = refused(rf"{rule}.*column 'b' has '?{value}'? in row 7")
        yield from cases(everywhere, {f"count {value}": changed(COUNTS, "b", value)}, found)
        rows = {f"count {value} in a list": changed(COUNTS, "b", value).to_numpy().tolist()}
        yield from cases(TAKE_ROWS, rows, refused(rf"{rule}.*in row 7"))
        times = {f"frequency {value}": changed(FRAME, "times", value)["times"]}
        yield from cases(TAKE_FREQUENCIES, times, refused(rf"Frequencies.*{rule}.*in row 7"))
    times = {"no frequency": changed(FRAME, "times", np.nan)["times"]}
    yield from cases(TAKE_FREQUENCIES, times, refused("must not be missing.*row 7"))
    times = {
        "frequencies as floats": np.full(60, 2.0),
        "frequencies in Polars": pl.Series([2] * 60),
    }
    yield from cases(TAKE_FREQUENCIES, times, same_as(FRAME["times"]))
    past = {"a count past the limit": changed(COUNTS, "b", 10**6 + 1)}
    yield from cases(everywhere | TAKE_POINTS, past, refused("limit of 1,000,000"))


def crosstab_cases():
    plain = pd.crosstab(COUNTS.a, COUNTS.b)
    totals = pd.crosstab(COUNTS.a, COUNTS.b, margins=True)
    good = {
        "text labels": plain.rename(index=str, columns=str),
        "unsorted labels": plain.iloc[::-1, ::-1],
        "empty cells": plain.replace(0, np.nan),
        "All": totals,
        "tOTAL": totals.rename(index={"All": "tOTAL"}, columns={"All": "total"}),
    }
    by_label = estimates(pa.fit(COUNTS))
    assert (
        plain.index.max() >= len(plain) or plain.columns.max() >= plain.shape[1]
    )  # One is skipped.
    yield from cases(TAKE_CROSSTABS, good, lambda entry, x: assert_allclose(entry(x), by_label))
    wrong = totals.copy()
    wrong.iloc[-1, 0] += 1
    yield from cases(TAKE_CROSSTABS, {"a wrong total": wrong}, refused("cells add up to"))
    band = {"5-9": plain.rename(columns={plain.columns[-1]: "5-9"})}
    yield from cases(TAKE_CROSSTABS, band, refused("'5-9' is a band"))
    unnamed = READ_CROSSTABS["read_csv"](plain.rename_axis(None))
    as_rows = {"a crosstab as rows": plain, "an unnamed crosstab as rows": unnamed}
    yield from cases(FIT_ROWS, as_rows, refused("from_crosstab"))


def frame_cases():
    everywhere = TAKE_COVARIATES | TAKE_NEW_ROWS
    forms = {
        "nullable covariates": FRAME.convert_dtypes(),
        "Arrow covariates": FRAME.convert_dtypes(dtype_backend="pyarrow"),
        "Polars covariates": pl.from_pandas(FRAME),
        "an unused level": FRAME.astype({"kind": pd.CategoricalDtype([*"uvw"])}),
        "a gap in an unused column": FRAME.assign(other=np.nan),
    }
    yield from cases(everywhere, forms, same_as(FRAME))
    for column, value in [("x", np.nan), ("kind", None), ("x", np.inf), ("years", np.nan)]:
        bad = {f"{column} is {value}": changed(FRAME, column, value)}
        yield from cases(everywhere, bad, refused(rf"'{column}'.* in row 7"))
    for value in (0, -1, np.inf, "one"):
        bad = {f"exposure {value}": changed(FRAME, "years", value)}
        yield from cases(everywhere, bad, refused(r"Exposures.*'years'.* in row 7"))
    yield from cases(everywhere, {"no x": FRAME.drop(columns="x")}, refused("names 'x'"))
    yield from cases(everywhere, {"no rows": FRAME[:0]}, refused("no rows"))
    collinear = {"collinear": FRAME.assign(x=3.0 * (FRAME["kind"] == "v"))}
    yield from cases(TAKE_COVARIATES, collinear, refused(r"'kind\[v\]' is collinear with \['x'\]"))
    unseen = {"an unseen level": changed(FRAME, "kind", "w")}
    yield from cases(TAKE_NEW_ROWS, unseen, refused("'kind' has 'w' in row 7"))


def shape_cases():
    observers = {x: TAKE_ROWS[x] for x in ("MPA", "WMPA", "GammaMPA")} | TAKE_POINTS
    observers["pm.logp"] = lambda x: pm.logp(symbolic("mpa", [1.0, 1.0]), x)
    wrong = {
        "one margin of two": np.ones((5, 1), int),
        "three margins of two": np.ones((5, 3), int),
    }
    yield from cases(observers, wrong, refused("each of the 2 margins"))
    makers = {name: lambda x, f=f: f([1.0, 1.0], 0.5, **x) for name, f in TAKE_PARAMETERS.items()}
    both = {"both rhos": {"rho": 0.1, "rho_margins": [0.1, 0.2]}, "neither rho": {}}
    yield from cases(makers, both, refused("either rho"))
    wrong = {f"{n} rho_margins": {"rho_margins": [0.1] * n} for n in (1, 3)}
    yield from cases(makers, wrong, refused("each of the 2 margins"))
    nothing = {"no rows": COUNTS[:0], "nothing recorded": COUNTS * np.nan}
    yield from cases(FIT_ROWS, nothing, refused("no row with a recorded count"))
    grids = {
        "to_crosstab": lambda x: Table.from_rows(x).to_crosstab(),
        "cdf": frozen("mpa", [1, 1]).cdf,
    }
    yield from cases(grids, {"a huge grid": [[10**5, 10**5]]}, refused("limit is 50,000,000"))
    gamma = {
        "fit": partial(pa.fit, family="gamma_mpa"),
        "build_model": partial(pa.build_model, family="gamma_mpa"),
        "GammaMPA": TAKE_ROWS["GammaMPA"],
        "stats": frozen("gamma_mpa", [1, 1]).logpmf,
    }
    yield from cases(gamma, {"a large total": [[60_000, 60_000]]}, refused("limit of 100,000"))


def boundary_cases():
    def with_formula(counts, **options):
        return fit_mpa(counts, f"{' + '.join(counts)} ~ 1", shared="~ 1", **options)

    fitters = {
        f"{name}, {family}": partial(fit, family=family)
        for name, fit in {"fit": pa.fit, "formula": with_formula}.items()
        for family in FAMILIES
    }
    shared = ("lam_shared", "beta_shared")
    steady = pd.DataFrame([[1, 1], [2, 2], [1, 2], [2, 1], [2, 2]] * 9, columns=["a", "b"])
    opposed = COUNTS.assign(b=np.sort(COUNTS.b)[::-1], a=np.sort(COUNTS.a))
    apart = COUNTS.assign(b=COUNTS.b.where(COUNTS.a == 0, 0))
    for name, (counts, label, words) in {
        "a margin of zeros": (
            COUNTS.assign(b=0),
            ("lam[b]", "beta[b,"),
            "'b' is zero in every row",
        ),
        "one margin": (COUNTS[["a"]], shared, "no row records two margins"),
        "underdispersed": (steady, "rho", "cannot express underdispersion. Try"),
        "negative correlation": (opposed, shared, "cannot express negative dependence. Try"),
        "never both positive": (apart, shared, "lam_shared is 0"),
    }.items():
        yield from cases(fitters, {name: counts}, boundary(label, words))


def convention_cases():
    def gives_minus_infinity(entry, value):
        assert entry(value) == -np.inf

    def is_a_parameter_error(entry, arguments):
        with pytest.raises(ParameterValueError):
            entry(arguments)

    values = {x: lambda value, x=x: evaluate(pm.logp(symbolic(x), value)) for x in FAMILIES}
    yield from cases(values, {"a negative value in logp": [1, -1, 1]}, gives_minus_infinity)
    parameters = {x: lambda p, x=x: evaluate(pm.logp(symbolic(x, **p), [1] * 3)) for x in FAMILIES}
    impossible = {"rho of 1 in logp": {"rho": 1.0}, "a negative rate in logp": {"lam_shared": -1.0}}
    yield from cases(parameters, impossible, is_a_parameter_error)


def name_cases():
    def drawn_text(plot, counts):
        tables = pa.predictive_frequencies(pa.fit(counts), replications=20, random_seed=1)
        with plt.rc_context({"svg.fonttype": "none"}):
            plot(tables).viz["figure"].item().savefig(file := io.StringIO(), format="svg")
        return file.getvalue()

    def in_formula(counts):
        return fit_mpa(counts, f"`{ODD_NAMES[0]}` + `{ODD_NAMES[1]}` ~ 1").summary()._repr_html_()

    def is_plain_text(entry, counts):
        page = entry(counts)
        assert "$5 &lt;b&gt;or$ less" in page
        assert "médecin traitant" in page

    entries = {
        "plot_frequencies": partial(drawn_text, pa.plot_frequencies),
        "plot_rootogram": partial(drawn_text, pa.plot_rootogram),
        "summary": lambda x: pa.fit(x).summary()._repr_html_(),
        "formula": in_formula,
        "coords": lambda x: xr.Dataset(
            coords={"x": [*pa.build_model(x).coords["margin"]]}
        )._repr_html_(),
    }
    yield from cases(entries, {"odd names": COUNTS.set_axis(ODD_NAMES, axis=1)}, is_plain_text)


KINDS = [
    count_cases,
    crosstab_cases,
    frame_cases,
    shape_cases,
    boundary_cases,
    convention_cases,
    name_cases,
]


@pytest.mark.parametrize(("entry", "data", "outcome"), [case for kind in KINDS for case in kind()])
def test_awkward_input(entry, data, outcome):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The fit is on the boundary")
        outcome(entry, data)
