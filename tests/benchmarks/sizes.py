"""Many rows, units and levels, and large sums."""

import time

import numpy as np
import pandas as pd

import pymc_polyaeppli as pa
from tests.benchmarks.measure import in_new_process, peak_megabytes, report
from tests.support import fit_mpa


def timed(function):
    start = time.perf_counter()
    function()
    return time.perf_counter() - start, peak_megabytes()


def show(label, function, *arguments, seconds=None, megabytes=None):
    taken, peak = in_new_process(function, *arguments)
    report(f"seconds for {label}", taken, seconds)
    report("  megabytes at the peak, whole process", peak, megabytes)


def panel(units):
    rng = np.random.default_rng(1)
    frame = pd.DataFrame({"id": np.arange(5 * units) // 5, "x": rng.normal(size=5 * units)})
    logs = np.outer(rng.normal(size=units)[frame["id"]], [0.8, 0.5]) + np.outer(
        frame["x"], [0.3, -0.2]
    )
    frame[["a", "b"]] = pa.stats.mpa(0.4 * np.exp(logs), 0, 0.2).rvs(rng=rng)
    return timed(lambda: fit_mpa(frame, "a + b ~ x", factors=1, panel="id", shared=False))


def run_panel():
    for units in (20_000, 200_000):
        show(f"{units:,} units of five rows, one factor", panel, units, megabytes=2000)


def levels(count, rows, k):
    rng = np.random.default_rng(1)
    frame = pd.DataFrame({"g": rng.integers(count, size=rows), "x": rng.normal(size=rows)})
    lam = np.exp(rng.normal(0, 0.4, (count, k))[frame["g"]] + 0.2 * frame[["x"]].to_numpy())
    frame[list("abc"[:k])] = pa.stats.mpa(lam, 0.3, 0.3).rvs(rng=rng)
    return timed(lambda: fit_mpa(frame, f"{' + '.join('abc'[:k])} ~ C(g) + x"))


def run_levels():
    show("500 levels on 5,000 rows", levels, 500, 5000, 2, seconds=10)
    show("1,000 levels on 200,000 rows", levels, 1000, 200_000, 3, seconds=60, megabytes=2000)


def profiles():
    """Two margins with 18 coefficients each, a shared rate and rho."""
    rng = np.random.default_rng(1)
    frame = pd.DataFrame(rng.normal(size=(15_000, 17))).add_prefix("x")
    terms, lam = " + ".join(frame), np.exp(frame.to_numpy() @ rng.normal(0, 0.1, (17, 2)))
    frame[["a", "b"]] = pa.stats.mpa(lam, 0.3, 0.3).rvs(rng=rng)
    return timed(fit_mpa(frame, f"a + b ~ {terms}").conf_int)


def run_profiles():
    show("38 profile intervals on 15,000 rows", profiles)


def portfolio(policies):
    lam = np.random.default_rng(1).gamma(2, 0.05, (policies, 2))
    d = pa.stats.nb_mpa(lam, 0.01, 0.2, alpha_margins=[1, 2])
    return timed(lambda: d.portfolio().tail_mean(0.995))


def portfolio_of_known_levels():
    """Next year's 1,110 policies, each with four past years of three sparse coverages."""
    rng = np.random.default_rng(1)
    frame = pd.DataFrame({"policy": np.arange(5550) % 1110, "x": rng.normal(size=5550)})
    effects = rng.normal(0, 0.8, (1110, 1)) + rng.normal(0, 0.5, (1110, 3))
    lam = np.exp(effects[frame["policy"]] + 0.5 * frame[["x"]].to_numpy() - [0.5, 2, 3])
    frame[["a", "b", "c"]] = pa.stats.mpa(lam, 0, 0.2).rvs(rng=rng)
    fit = pa.fit(frame[:-1110], "a + b + c ~ x + (1 | policy)")
    return timed(lambda: fit.predict(frame[-1110:]).portfolio().ppf(0.995))


def large_quantile():
    return timed(lambda: pa.stats.mpa([9000, 9000], 3000, 0.3).total().ppf(0.99))


def run_sums():
    show("a portfolio of 20,000 policies", portfolio, 20_000, seconds=2)
    show("a portfolio of a million", portfolio, 10**6, megabytes=2000)
    show("a portfolio of 1,110 known levels", portfolio_of_known_levels, seconds=3)
    show("a quantile at rates of 9,000", large_quantile, seconds=1)
