"""How fits with random terms grow, and what leaving groups out costs."""

import time
from functools import partial

import numpy as np
import pandas as pd

import pymc_polyaeppli as pa
from tests.benchmarks.measure import best_times, in_new_process, peak_megabytes, report
from tests.fitting.test_series import simulated
from tests.real_data import FLEXIBLE, REGRESSIONS
from tests.support import fit_mpa


def run_folds():
    data, formula, options = REGRESSIONS["Fatalities"]
    for terms in (" + (1 | state)", ""):
        fit = partial(fit_mpa, data(), formula + terms, **FLEXIBLE, **options)
        folds = partial(pa.cross_validate, {"model": fit()}, None, "state", progressbar=False)
        one, every = best_times(fit, folds)
        label = f"leaving out each of 48 states / 48 fits, with{'' if terms else 'out'} groups"
        report(label, every / (48 * one), 1, detail=f"{every:.1f} s")


def series(n_units, n_periods):
    frame = simulated(1, n_units, n_periods)
    fit = partial(fit_mpa, formula="a + b ~ x + ar1(t | id)", family="nb_mpa", shared=False)
    fit(simulated(1, 20, 5))
    (seconds,) = best_times(partial(fit, frame))
    return seconds, peak_megabytes()


def run_series():
    for what, sizes in {
        "units": [(1000, 5), (10_000, 5)],
        "periods": [(1, 250), (1, 2500)],
    }.items():
        small, large = (in_new_process(series, *size) for size in sizes)
        detail = f"{large[0]:.1f} s; {small[1]:.0f} and {large[1]:.0f} MB"
        report(f"time for ten times the {what}", large[0] / small[0], 15, detail=detail)


def many_levels(n_levels):
    rng, n = np.random.default_rng(1), 10 * n_levels
    frame = pd.DataFrame({"x": rng.normal(size=n), "g": rng.permutation(n) % n_levels})
    effects = rng.multivariate_normal(np.zeros(3), 0.1 * (1 + np.eye(3)), n_levels)
    lam = np.exp(effects[frame["g"]] + 0.3 * frame[["x"]].to_numpy())
    frame[["a", "b", "c"]] = pa.stats.nb_mpa(lam, 0, 0.2, alpha_margins=[3] * 3).rvs(rng=rng)
    fit_mpa(frame[:200], "a + b + c ~ x", **FLEXIBLE)
    start = time.perf_counter()
    assert fit_mpa(frame, "a + b + c ~ x + (1 | g)", **FLEXIBLE).converged
    return time.perf_counter() - start, peak_megabytes()


def run_levels():
    (small, _), (large, megabytes) = (in_new_process(many_levels, n) for n in (2000, 20_000))
    report(
        "megabytes for 200,000 rows with 20,000 levels", megabytes, 1500, detail=f"{large:.0f} s"
    )
    report("  time over that of a tenth of both", large / small, 15)
