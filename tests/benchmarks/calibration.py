"""How often default intervals cover the truth, and tests reject a true null, beside glmmTMB.

glmmTMB has its own defaults, and negative binomial margins with a dispersion each. Nothing here is
timed but the last part, so the others use all cores.
"""

import os
import subprocess
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

from tests import calibration as cases
from tests import real_data
from tests.benchmarks.measure import best_times, report
from tests.benchmarks.peers import has_r

DRAWS = int(os.environ.get("DRAWS", "300"))
PEER_DRAWS = DRAWS // 6  # glmmTMB fits the first of the same draws.
LEVEL_COUNTS = 5, 8, 12
QUANTITIES = "slope between levels", "slope within levels", "sd", "a new level's mean"

REAL_SETS = {
    "NMES1988, 551 rows": (
        lambda: real_data.nmes()[::8],
        "visits + ovisits + hospital ~ chronic + age + school + insurance",
    ),
    "DoctorAUS, 865 rows": (
        lambda: real_data.doctor_aus()[::6],
        "doctorco + prescrib ~ sex + age + income",
    ),
    "rwm5yr, 491 rows": (lambda: real_data.rwm5yr()[::40], "docvis + hospvis ~ age + female"),
    "crime1, 682 rows": (lambda: real_data.arrests()[::4], "nfarr86 + nparr86 ~ pcnv + qemp86"),
    "fertil2, 265 rows": (lambda: real_data.fertility()[::8], "living + died + ideal ~ age + educ"),
    "Bundesliga, 201 rows": (lambda: real_data.bundesliga()[::70], "HomeGoals + AwayGoals ~ Year"),
    "traffic2, 108 rows": (real_data.traffic, "nfatacc + rfatacc ~ unem + beltlaw"),
    "Fatalities, 68 rows": (
        lambda: real_data.fatalities()[::5].eval("size = log(pop)"),
        "nfatal1517 + nfatal1820 + nfatal2124 ~ size + beertax",
    ),
}

GLMMTMB = """
suppressWarnings(suppressMessages(library(glmmTMB)))
for (rows in split(read.csv("long.csv", stringsAsFactors = TRUE), ~ draw)) {{
    rows <- transform(rows, is_a = as.numeric(m == "a"), is_b = as.numeric(m == "b"), all = 1)
    fit <- suppressWarnings(glmmTMB({formula}, rows, nbinom2, dispformula = ~ 0 + m))
    cat(suppressWarnings({shown}), "\\n")
}}
"""
OF_NOISE = "with(list(x = summary(fit)$coefficients$cond), x[grepl('noise', rownames(x)), 4])"
# Wald's intervals, that of the sd on the log scale. It has none for a new level's own mean.
OF_LEVELS = """{
    slopes <- match(c("ma:z", "ma:x"), names(fixef(fit)$cond))
    at <- c(slopes, match("theta", names(fit$fit$par)))
    errors <- sqrt(diag(fit$sdr$cov.fixed))[at]
    c(fit$fit$par[at] - 1.96 * errors, fit$fit$par[at] + 1.96 * errors)
}"""
PEERS_TERMS = {
    "alone": "(0 + m | g)",
    "crossed": "(0 + m | g) + (0 + m | h)",
    "series": "ar1(0 + is_a:factor(g) | all) + ar1(0 + is_b:factor(g) | all)",
}


def each(function, arguments):
    return np.array(Parallel(n_jobs=-1)(delayed(function)(x) for x in arguments))


def in_glmmtmb(frames, margins, formula, shown):
    """Return a row of numbers for each frame."""
    wide = pd.concat(frames, keys=range(len(frames)), names=["draw", None]).reset_index("draw")
    long = wide.melt(wide.columns.difference(margins), margins, "m", "y")
    with tempfile.TemporaryDirectory() as folder:
        long.to_csv(Path(folder, "long.csv"), index=False)
        Path(folder, "fit.R").write_text(GLMMTMB.format(formula=formula, shown=shown))
        lines = subprocess.check_output(["Rscript", "fit.R"], cwd=folder, text=True)
    return np.genfromtxt(lines.splitlines())


def run_noise():
    """Each kind of noise has a quarter of the draws, and each margin is a test."""
    with_peer = has_r()
    rates = []
    for name, (read, formula) in REAL_SETS.items():
        left, right = formula.split(" ~ ")
        margins = left.split(" + ")
        frame = read()[[*margins, *right.split(" + ")]]
        seeds = range(DRAWS // 4)
        frames = [cases.with_noise(frame, kind, seed) for seed in seeds for kind in cases.NOISES]
        is_significant = each(partial(cases.noise_p_values, formula=formula), frames) < 0.05
        by_kind = is_significant.reshape(DRAWS // 4, len(cases.NOISES), -1).mean(axis=(0, 2))
        detail = ", ".join(f"{kind} {x:.1%}" for kind, x in zip(cases.NOISES, by_kind, strict=True))
        if with_peer:
            terms = f"y ~ 0 + m + m:({right} + noise)"
            theirs = in_glmmtmb(frames[:PEER_DRAWS], margins, terms, OF_NOISE)
            detail += f"; glmmTMB {(theirs < 0.05).mean():.1%}"
        rates.append(100 * is_significant.mean())
        report(f"% significant: noise in {name}", rates[-1], 8.5, detail=detail)
    report("  on average", np.mean(rates), 6)
    report("  on average", np.mean(rates), at_least=3.5)
    widths = each(cases.width_over_the_models, range(DRAWS // 10))
    report("intervals over the model's, on 1,000 of its own rows", widths.mean(), 1.07)


def run_levels():
    with_peer = has_r()
    for kind, terms in PEERS_TERMS.items():
        for n_levels in LEVEL_COUNTS:
            drawn = [cases.with_levels(kind, n_levels, seed) for seed in range(DRAWS)]
            ours = 100 * each(cases.covered, drawn).mean(axis=0)
            details = [""] * len(QUANTITIES)
            if with_peer:
                frames = [case.frame for case in drawn[:PEER_DRAWS]]
                formula = f"y ~ 0 + m + m:(z + x) + {terms}"
                lower, upper = np.split(in_glmmtmb(frames, ["a", "b"], formula, OF_LEVELS), 2, 1)
                truth = [cases.BETWEEN, cases.WITHIN, np.log(cases.SD)]
                exists = np.isfinite(lower + upper)
                holds = ((lower <= truth) & (truth <= upper)).sum(axis=0) / exists.sum(axis=0)
                details[:3] = (
                    f"glmmTMB {x:.0%} of the {y:.0%} that it gives"
                    for x, y in zip(holds, exists.mean(axis=0), strict=True)
                )
            for quantity, value, detail in zip(QUANTITIES, ours, details, strict=True):
                limit = {"at_most": 98} if value > 95 else {"at_least": 92}
                label = f"% covered, {n_levels} levels {kind}: {quantity}"
                report(label, value, **limit, detail=detail)


def run_tests():
    nulls = {
        "a pooled term": cases.pooled_p_value,
        "a pooled term of dependent margins": partial(cases.pooled_p_value, row_sd=0.7),
        "a smooth": cases.smooth_p_value,
    }
    for name, p_value in nulls.items():
        rate = 100 * (each(p_value, range(DRAWS)) < 0.05).mean()
        report(f"% significant: {name} with no effect", rate, 7)
        report("  the same", rate, at_least=2)
    found = each(partial(cases.pooled_p_value, slope_sd=0.12), range(DRAWS // 4)) < 0.05
    report("% found: pooled slopes with an sd of 0.12", 100 * found.mean(), at_least=75)
    for height, cycles in ((0.2, 1), (0.4, 3)):
        p_value = partial(cases.smooth_p_value, height=height, cycles=cycles)
        found = each(p_value, range(DRAWS // 4)) < 0.05
        report(f"% found: {cycles} cycles of height {height}", 100 * found.mean())


def run_joint():
    curves = 100 * each(cases.curves_are_covered, range(DRAWS)).mean(axis=0)
    found = {
        "a curve's band": 100 * each(cases.curve_is_covered, range(DRAWS)).mean(),
        "the band of two curves' average": curves[0],
        "the ratio of two curves, in two margins": curves[1],
    }
    for name, n_groups in {"12 pairs of arms": 0, "the same, with 12 groups": 12}.items():
        is_covered = each(partial(cases.pairs_are_covered, n_groups=n_groups), range(DRAWS))
        found[name] = 100 * is_covered.mean()
    for name, value in found.items():
        limit = {"at_most": 98} if value > 95 else {"at_least": 93}
        report(f"% covered jointly: {name}", value, **limit)
    tests = {
        "equal curves": (cases.equal_curves_p_value, 0.4),
        "equal pooled slopes": (cases.equal_pooled_p_value, 0.2),
    }
    for name, (p_value, gap) in tests.items():
        report(f"% rejected: {name}", 100 * (each(p_value, range(DRAWS)) < 0.05).mean(), 7)
        is_found = each(lambda seed: p_value(seed, gap), range(DRAWS // 4)) < 0.05  # noqa: B023
        report(f"  where they differ by {gap}", 100 * is_found.mean())


def run_totals():
    totals = {
        f"eight weeks after {n}": partial(cases.total_is_within, n_weeks=n) for n in (52, 156)
    }
    for n in (5, 12):
        totals[f"a new level after {n}"] = partial(cases.new_level_is_within, n_levels=n)
    for name, is_within in totals.items():
        holds = 100 * each(is_within, range(DRAWS)).mean(0)
        for level, value in zip((90, 99), holds, strict=True):
            least = level - 2 * (level * (100 - level) / DRAWS) ** 0.5
            report(f"% within the {level}% point: {name}", value, at_least=round(least, 1))


def run_contrasts():
    """The predictions are those of all rows, with intervals, at each of three levels."""
    frame = real_data.nmes().sample(100_000, replace=True, random_state=1)
    frame = frame.assign(age=frame["age"] + np.random.default_rng(1).normal(0, 0.1, len(frame)))
    frame = frame.sort_values("age", ignore_index=True)
    training = frame.iloc[np.linspace(0, len(frame) - 1, 10_000).astype(int)]
    for terms in ("age * health + chronic", "s(age) + health + chronic + (1 | school)"):
        fit = cases.quiet_fit(training, f"visits + emergency + hospital ~ {terms}")
        changed = [frame.assign(health=level) for level in frame["health"].unique()]
        table, with_intervals, means = best_times(
            partial(fit.contrasts, "health", pairs=True, by="region", joint=True, new=frame),
            lambda: [fit.predict_mean(rows) for rows in changed],  # noqa: B023
            lambda: [fit.predict(rows).mean() for rows in changed],  # noqa: B023
        )
        detail = f"{table:.2f} s; {table / means:.1f} times the bare means"
        report(f"contrasts / predict_mean: {terms}", table / with_intervals, 1.5, detail=detail)


def run_time():
    read, formula = REAL_SETS["NMES1988, 551 rows"]
    fits = {
        "DoctorAUS": (real_data.doctor_aus(), REAL_SETS["DoctorAUS, 865 rows"][1]),
        "NMES1988": (read(), formula),
        "8 levels": cases.with_levels("alone", 8, 0)[:2],
        "8 levels crossed": cases.with_levels("crossed", 8, 0)[:2],
        "a series of 12": cases.with_levels("series", 12, 0)[:2],
        "48 states and a smooth": (
            real_data.fatalities(),
            "nfatal1517 + nfatal1820 ~ log(pop) + year + s(unemp) + (1 | state)",
        ),
    }
    for name, arguments in fits.items():
        both = (partial(cases.quiet_fit, *arguments, robust=robust) for robust in (None, False))
        ours, of_model = best_times(*both)
        report(f"default errors / the model's: {name}", ours / of_model, 1.2)
