"""R's glmmTMB and mgcv, with negative binomial margins, on the rows of a `Case`.

Both predict at the modes of their effects, which scores worse than averaging over them, as we do.
So R returns the normal law of each held-out row's log means, and the counts are scored under that.
"""

import json
import re
import shutil
import subprocess
import tempfile
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import special, stats

PRELUDE = """
suppressWarnings(suppressMessages({library(glmmTMB); library(mgcv); library(Matrix)}))
long <- read.csv("long.csv", stringsAsFactors = TRUE)
train <- long[long$is_train == 1, ]
is_test <- long$is_train == 0
show <- function(...) cat("[", paste(sapply(list(...), function(x)
    paste0("[", paste(sprintf("%.10g", replace(x, !is.finite(x), 1e300)), collapse = ","), "]")),
    collapse = ","), "]")
"""
GLMMTMB = """
model <- function(rows, ...) suppressWarnings(glmmTMB(
    y ~ 0 + {fixed} + offset(log(size)) + {random},
    dispformula = ~ {margin}, family = {family}, data = rows, weights = is_train, ...))
seconds <- system.time(fit <- model(train))[["elapsed"]]
whole <- model(long, doFit = FALSE)  # With a weight of 0, held-out rows get effects but no say.
eta <- (whole$data.tmb$X %*% fixef(fit)$cond + log(long$size))[is_test]
if (length(loadings <- unlist(fit$obj$env$report(fit$fit$parfull)$fact_load))) {{
    cov <- rep(tcrossprod(matrix(loadings, nlevels(long$m))), each = sum(is_test) / nlevels(long$m))
}} else {{
    joint <- fitTMB(whole, doOptim = FALSE)
    invisible(joint$fn(fit$fit$par))
    Z <- whole$data.tmb$Z[is_test, , drop = FALSE]
    eta <- eta + as.vector(Z %*% joint$env$last.par[joint$env$random])
    ZV <- t(solve(joint$env$spHess(joint$env$last.par, random = TRUE), t(Z)))
    at <- split(seq_len(nrow(Z)), long$m[is_test])
    cov <- unlist(lapply(at, function(i) lapply(at, function(j) rowSums(ZV[i, ] * Z[j, ]))))
}}
show(seconds, fit$fit$convergence == 0 && fit$sdr$pdHess, exp(fixef(fit)$disp), eta, cov)
"""
MGCV = """
seconds <- system.time(fit <- gam(y ~ {terms}, family = nb(), method = "REML", data = train,
    knots = list(month = c(0.5, 12.5))))[["elapsed"]]
new <- predict(fit, long[is_test, ], se.fit = TRUE)
show(seconds, fit$outer.info$conv == "full convergence", fit$family$getTheta(TRUE), new$fit,
    new$se.fit^2)
"""
CURVES = {
    "s(Year)": "s(Year)",
    "s(age) + s(hhninc)": "s(age) + s(hhninc)",
    "s(age, by=place)": "s(age, by = place)",
    "s(month, period=12) + ar1(t)": "s(month, bs = 'cc', k = 12) + s(t, k = 30)",
}
"""Our terms, and mgcv's for the same purpose."""


@dataclass(frozen=True)
class Result:
    name: str
    seconds: float
    converged: bool
    scores: np.ndarray
    """Those of the held-out rows."""


def has_r():
    if not (found := shutil.which("Rscript")):
        print("There is no Rscript, so glmmTMB and mgcv are left out. conda-forge has both.")
    return found


def _in_r(script, frame, margins):
    """Run a script on the counts in long form, and return the lists of numbers that it shows."""
    long = frame.melt(frame.columns.difference(margins), margins, "m", "y")
    long["m"] = long["m"].map({name: f"m{i:03}" for i, name in enumerate(margins)})
    with tempfile.TemporaryDirectory() as folder:
        long.to_csv(f"{folder}/long.csv", index=False)
        shown = subprocess.check_output(["Rscript", "-e", PRELUDE + script], cwd=folder)
    return [np.array(x, float) for x in json.loads(shown)]


def _scores(counts, dispersion, eta, cov, family):
    """Average the counts' probability over the normal law of their log means."""
    k = counts.shape[1]
    normal = stats.qmc.MultivariateNormalQMC(np.zeros(k), seed=1).random(4096)
    values, vectors = np.linalg.eigh(cov.reshape(k, k, -1).T)
    roots = (vectors * np.sqrt(np.maximum(values, 0))[:, None])[..., ::-1]
    scores = []
    for y, centre, root in zip(counts, eta.reshape(k, -1).T, roots, strict=True):
        mean = np.exp(centre + normal @ root.T)
        shape = np.minimum(mean / dispersion if family == "nbinom1" else dispersion, 1e9)
        logs = stats.nbinom.logpmf(y, shape, shape / (shape + mean)).sum(axis=1)
        scores.append(special.logsumexp(logs, b=1 / len(normal)))
    return np.array(scores)


def _result(name, script, frame, parts):
    """Fit each list of margins in `parts` by itself."""
    seconds, converged, scores = 0.0, True, 0.0
    for margins in parts:
        (time,), (is_done,), *law = _in_r(script, frame, margins)
        counts = frame.query("is_train == 0")[margins].to_numpy()
        seconds, converged = seconds + time, converged and bool(is_done)
        scores = scores + _scores(counts, *law, name.split()[-1])
    return Result(name, seconds, converged, scores)


def _standardised(case, train, test):
    """Return all rows, and the names of their terms. Without scaling, glmmTMB may not converge."""
    frame = pd.concat([train.assign(is_train=1), test.assign(is_train=0)])
    terms = frame[case.formula.split(" ~ ")[1].split(" + ")]
    x = pd.get_dummies(terms, drop_first=True, dtype=float)
    x = ((x - x.mean()) / x.std()).add_prefix("z_")
    size = frame[case.exposure] if case.exposure else 1.0
    return pd.concat([frame, x], axis=1).assign(size=size, row=np.arange(len(frame))), list(x)


def _random_terms(case):
    """Return glmmTMB's terms for the case's groups, series and factors."""
    terms = [f"us(0 + m | {g})" for g in re.findall(r"\(1 \| (\w+)\)", case.pooled)]
    if factors := case.peers_factors:
        terms.append(f"rr(0 + m | row, d = {factors})")
    if "ar1(year | id)" in case.pooled:
        terms.append("ou(0 + numFactor(year) | id)")
    if "ar1(t)" in case.pooled:
        terms += ["ou(0 + numFactor(t) | m)", "us(1 | month)"]
    return " + ".join(terms)


def peers(case, train, test, families=("nbinom2", "nbinom1")):
    """Yield the result of each package and family that can take the case."""
    frame, terms = _standardised(case, train, test)
    margins = case.formula.split(" ~ ")[0].split(" + ")
    apart = [[name] for name in margins]
    if curves := CURVES.get(case.pooled):
        linear = [x for x in terms if f"s({x.removeprefix('z_')}" not in curves]
        yield _result("mgcv", MGCV.format(terms=" + ".join([*linear, curves])), frame, apart)
    if not (random := _random_terms(case)):
        return
    if case.pooled == "ar1(year | id)":  # Effects that last for ever may serve a peer better.
        yield from peers(replace(case, pooled="(1 | id)"), train, test, families)
    # glmmTMB has no series that is correlated across margins, so each gets a fit of its own.
    parts, margin, fixed = [margins], "0 + m", f"m + m:({' + '.join(terms)})"
    if "ar1" in case.pooled:
        parts, margin, fixed = apart, "1", " + ".join(["1", *terms])
    for family in families:
        script = GLMMTMB.format(fixed=fixed, random=random, margin=margin, family=family)
        yield _result(f"glmmTMB, {family}", script, frame, parts)
