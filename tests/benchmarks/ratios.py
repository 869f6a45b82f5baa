"""CPU times beside those of a simpler task, of release 0.4, and of glum."""

import importlib.util
import subprocess
import tempfile
import time
from contextlib import contextmanager
from functools import partial

import numpy as np
import pandas as pd

import pymc_polyaeppli as pa
from pymc_polyaeppli._core.laws.registry import FAMILIES
from tests import real_data
from tests.benchmarks.measure import best_times, in_new_process, report, time_and_memory
from tests.real_data import FLEXIBLE
from tests.support import fit_mpa

RELEASE = "fd6e980"
ARRESTS = "nfarr86 + nparr86 ~ s(pcnv) + s(inc86) + ptime86 + qemp86 + black + hispan"
FERTILITY = "living + died + ideal ~ age + educ + urban + electric"


def cpu_time(function, *arguments, **options):
    start = time.process_time()
    function(*arguments, **options)
    return time.process_time() - start


def time_of(function, data, formula, options):
    """That of a call on the training rows of some real data, after some that load the kernels."""
    frame = getattr(real_data, data)()
    frame = frame.drop(frame.index[4::5])
    counts = f"{formula.split('~')[0]} ~ 1"
    fit_mpa(frame, counts, **FLEXIBLE)
    if function == "select":
        pa.select(frame[:100], counts, progressbar=False)
        pa.select(real_data.arrests(), "nfarr86 + nparr86 ~ 1", progressbar=False)
    return cpu_time(getattr(pa, function), frame, formula, progressbar=False, **options)


@contextmanager
def released_source():
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", RELEASE, "pymc_polyaeppli"])
        subprocess.run(["tar", "-xC", folder], input=archive, check=True)
        yield folder


def run_counts():
    def scores(mean):
        counts = np.random.default_rng(1).poisson(mean, (800, 2))
        inputs = {"lam": 0.7 * counts, "lam_shared": np.zeros(1), "rho": np.full((1, 1), 0.3)}
        return lambda: FAMILIES["mpa"].scores(counts, inputs)

    small, large = best_times(scores(1000), scores(100_000))
    report("logp and gradient at counts of 100,000 / of 1,000", large / small, 2)


def run_pooled():
    plain, curved = (
        time_of("fit", "fertility", FERTILITY + terms, FLEXIBLE | {"classes": 3})
        for terms in ("", " + s(age)")
    )
    report("three classes with s(age) / without", curved / plain, 3, detail=f"{curved:.1f} s")


def run_search():
    cases = {
        "nmes": real_data.REGRESSIONS["NMES1988"][1],
        "fertility": f"{FERTILITY} + s(age)",
        "bundesliga": "HomeGoals + AwayGoals ~ Year + (1 | HomeTeam) + (1 | AwayTeam)",
    }
    with released_source() as folder:
        path = {"PYTHONPATH": f"{folder}:.", "PYTHONSAFEPATH": "1"}
        for data, formula in cases.items():
            arguments = "select", data, formula, {}
            now, before = time_of(*arguments), in_new_process(time_of, *arguments, **path)
            report(f"select on {data} / in 0.4", now / before, 1, detail=f"{now:.1f} s")
    search, start = (
        time_of(function, "arrests", ARRESTS, options)
        for function, options in (("select", {}), ("fit", FLEXIBLE))
    )
    report("select on arrests / its first model", search / start, 25, detail=f"{search:.1f} s")


def run_rows():
    rng = np.random.default_rng(1)
    x = pd.DataFrame(rng.normal(size=(10**6, 10))).add_prefix("x")
    means = np.exp(x.to_numpy() @ rng.normal(0, 0.15, (10, 4)) - 0.5)
    counts = pa.stats.nb_mpa(means, 0.05, 0.1, alpha_margins=[2] * 4).rvs(rng=rng)
    frame = x.assign(**dict(zip("abcd", counts.T, strict=True)))
    formula, baseline = f"a + b + c + d ~ {' + '.join(x)}", np.nan
    if importlib.util.find_spec("glum"):
        model = importlib.import_module("glum").GeneralizedLinearRegressor
        fits = (model(family="negative.binomial(0.5)", alpha=0).fit for _ in range(4))
        baseline = sum(cpu_time(fit, x, y) for fit, y in zip(fits, counts.T, strict=True))
    else:
        print("glum is not installed, so there is no ratio to it.")
    for name, options in (("no share", {"shared": False}), ("defaults", {})):
        pa.fit(frame[:2000], formula, **options)
        start = time.process_time()
        megabytes = time_and_memory(partial(pa.fit, frame, formula, **options))[1]
        seconds = time.process_time() - start
        report(f"a million rows, {name} / glum", seconds / baseline, 2.5, detail=f"{seconds:.1f} s")
        report("  megabytes above the data", megabytes, 350)
