"""Group effects against R's glmmTMB, smooths against mgcv, and how the fit grows."""

import shutil
import subprocess
import tempfile
import time
from functools import partial

import numpy as np
import pandas as pd

import pymc_polyaeppli as pa
from tests.benchmarks.latent import glmmtmb_seconds
from tests.benchmarks.measure import best_times, in_new_process, peak_megabytes, report
from tests.fitting.test_series import simulated
from tests.real_data import FLEXIBLE, REGRESSIONS

GLMMTMB = """
suppressMessages(library(glmmTMB))
seconds <- system.time(fit <- glmmTMB(y ~ 0 + m + m:({terms}) + offset(log(size)) + {pooled},
    dispformula = ~ 0 + m, family = nbinom2, data = long))[["elapsed"]]
cat(seconds, logLik(fit), unlist(lapply(VarCorr(fit)$cond, attr, "stddev")))
"""
MGCV = """
suppressMessages(library(mgcv))
cat(system.time(for (rows in split(long, long$m))
    gam(y ~ {terms} + {pooled}, family = nb(), method = "REML", data = rows))[["elapsed"]])
"""


def in_r(script, frame, margins, exposure=None):
    """Run a script on the counts in long form, and return the numbers that it prints."""
    frame = frame.assign(size=frame[exposure] if exposure else 1)
    long = frame.melt(frame.columns.difference(margins), margins, "m", "y")
    with tempfile.TemporaryDirectory() as folder:
        long.to_csv(f"{folder}/long.csv", index=False)
        read = 'long <- read.csv("long.csv", stringsAsFactors = TRUE)\n'
        return np.array(
            subprocess.check_output(["Rscript", "-e", read + script], cwd=folder).split(), float
        )


def run_peers():
    if not (has_r := shutil.which("Rscript")):
        print("There is no Rscript, so glmmTMB and mgcv are left out. conda-forge has both.")
    for name, groups, smooths, target in [
        ("Fatalities", ["state"], [], 0.2),
        ("Bundesliga", ["HomeTeam", "AwayTeam"], [], 0.1),
        ("rwm5yr", [], ["age", "hhninc"], 1),
    ]:
        data, formula, options = REGRESSIONS[name]
        rows, (margins, terms) = data().drop(data().index[4::5]), formula.split(" ~ ")
        added = [f"(1 | {g})" for g in groups] + [f"s({x})" for x in smooths]
        fit = partial(pa.fit, rows, " + ".join([formula, *added]), **FLEXIBLE, **options)
        (ours,) = best_times(fit)
        report(f"{name}: seconds for {' + '.join(added)}", ours)
        if not has_r:
            continue
        # Unless its terms are standardised, glmmTMB does not converge on Fatalities.
        linear = " + ".join(f"scale({x})" for x in terms.split(" + ") if x not in smooths)
        pooled = " + ".join([f"us(0 + m | {g})" for g in groups] or added)
        script = (GLMMTMB if groups else MGCV).format(terms=linear, pooled=pooled)
        seconds, *found = in_r(script, rows, margins.split(" + "), **options)
        report(
            f"  over {'glmmTMB' if groups else 'mgcv'}'s",
            ours / seconds,
            target,
            detail=f"{seconds:.1f} s",
        )
        if groups:
            negbin = fit(fixed={"rho": 0})
            sds = np.sort(negbin.params.filter(like="sd_")) / np.sort(found[1:])
            report("  at rho = 0, the log-likelihoods' gap", abs(negbin.loglik - found[0]), 1)
            report("  and the largest in an sd, in percent", 100 * np.abs(sds - 1).max(), 5)


def run_folds():
    data, formula, options = REGRESSIONS["Fatalities"]
    for terms in (" + (1 | state)", ""):
        fit = partial(pa.fit, data(), formula + terms, **FLEXIBLE, **options)
        folds = partial(pa.cross_validate, {"model": fit()}, None, "state", progressbar=False)
        one, every = best_times(fit, folds)
        label = f"leaving out each of 48 states / 48 fits, with{'' if terms else 'out'} groups"
        report(label, every / (48 * one), 1, detail=f"{every:.1f} s")


def series(n_units, n_periods):
    frame = simulated(1, n_units, n_periods)
    fit = partial(pa.fit, formula="a + b ~ x + ar1(t | id)", family="nb_mpa", shared=False)
    fit(simulated(1, 20, 5))
    (seconds,) = best_times(partial(fit, frame))
    return seconds, peak_megabytes()


def run_series():
    data, formula, _ = REGRESSIONS["rwm5yr"]
    past = data().query("year < 1988")
    fit = partial(pa.fit, past, f"{formula} + ar1(year | id)", **FLEXIBLE, fixed={"rho": 0})
    (ours,) = best_times(fit)
    report("rwm5yr: seconds for ar1(year | id)", ours)
    if shutil.which("Rscript"):
        theirs = glmmtmb_seconds(past, formula, "id")
        report("  over glmmTMB's rr() panel", ours / theirs, 1 / 3, detail=f"{theirs:.0f} s")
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
    pa.fit(frame[:200], "a + b + c ~ x", **FLEXIBLE)
    start = time.perf_counter()
    assert pa.fit(frame, "a + b + c ~ x + (1 | g)", **FLEXIBLE).converged
    return time.perf_counter() - start, peak_megabytes()


def run_levels():
    (small, _), (large, megabytes) = (in_new_process(many_levels, n) for n in (2000, 20_000))
    report(
        "megabytes for 200,000 rows with 20,000 levels", megabytes, 1500, detail=f"{large:.0f} s"
    )
    report("  time over that of a tenth of both", large / small, 15)
