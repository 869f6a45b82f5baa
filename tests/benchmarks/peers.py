"""R's glmmTMB and mgcv, with negative binomial margins, on the rows and terms of a `Case`.

glmmTMB predicts at the modes of the effects, which scores worse than averaging over them. So its
estimates are put into the same model here, and scored as ours are.
"""

import json
import re
import shutil
import subprocess
import tempfile

import numpy as np
import pandas as pd

import pymc_polyaeppli as pa

PRELUDE = """
suppressWarnings(suppressMessages({library(glmmTMB); library(mgcv)}))
long <- read.csv("long.csv", stringsAsFactors = TRUE)
train <- long[long$is_train == 1, ]
show <- function(...) cat("[", paste(sapply(list(...), function(x)
    paste0("[", paste(sprintf("%.10g", x), collapse = ","), "]")), collapse = ","), "]")
"""
GLMMTMB = """
seconds <- system.time(fit <- suppressWarnings(glmmTMB(
    y ~ 0 + {fixed} + offset(log(size)) + {pooled},
    dispformula = ~ {margin}, family = nbinom2, data = train)))[["elapsed"]]
covs <- VarCorr(fit)$cond
show(seconds, fit$fit$convergence == 0 && fit$sdr$pdHess, fixef(fit)$cond, exp(fixef(fit)$disp),
    unlist(covs), unlist(fit$obj$env$report(fit$fit$parfull)$fact_load))
"""
MGCV = """
seconds <- system.time(fits <- lapply(split(train, train$m), function(rows)
    gam(y ~ {terms}, family = nb(), method = "REML", data = rows)))[["elapsed"]]
test <- split(long[long$is_train == 0, ], long$m[long$is_train == 0])
show(seconds, sum(mapply(function(fit, rows) sum(dnbinom(rows$y, fit$family$getTheta(TRUE),
    mu = predict(fit, rows, type = "response"), log = TRUE)), fits, test)))
"""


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


def _standardised(case, train, test):
    """Return all rows, and the names of their terms. Without scaling, glmmTMB may not converge."""
    frame = pd.concat([train.assign(is_train=1), test.assign(is_train=0)])
    x = pd.get_dummies(
        frame[case.formula.split(" ~ ")[1].split(" + ")], drop_first=True, dtype=float
    )
    x = ((x - x.mean()) / x.std()).add_prefix("z_")
    size = frame[case.exposure] if case.exposure else 1.0
    return pd.concat([frame, x], axis=1).assign(size=size, row=np.arange(len(frame))), list(x)


def _glmmtmb(frame, margins, terms, pooled, factors):
    """Return the seconds, whether it converged, and the held-out score."""
    k, groups = len(margins), re.findall(r"\(1 \| (\w+)\)", pooled)
    theirs = [f"us(0 + m | {g})" for g in groups] + [f"rr(0 + m | row, d = {factors})"] * bool(
        factors
    )
    theirs += ["ar1(0 + factor(year) | id)"] * ("ar1" in pooled)
    margin, linear = (
        ("0 + m", f"m + m:({' + '.join(terms)})") if k > 1 else ("1", " + ".join(["1", *terms]))
    )
    script = GLMMTMB.format(fixed=linear, pooled=" + ".join(theirs), margin=margin)
    seconds, converged, beta, alpha, covs, loadings = _in_r(script, frame, margins)
    fixed = {"rho": 0, "beta": beta.reshape(-1, k).T, "alpha": alpha}
    for g, cov in zip(groups, covs.reshape(-1, k, k) if groups else (), strict=True):
        sd = np.sqrt(cov.diagonal())
        fixed |= {
            f"sd_{g}": sd[:, None],
            f"corr_{g}": 0.9999 * (cov / sd / sd[:, None])[np.tril_indices(k, -1)],
        }
    if "ar1" in pooled:
        fixed |= {
            "sd_ar1_id": covs[0] ** 0.5,
            "phi_ar1_id": np.clip(covs[1] / covs[0], 1e-4, 1 - 1e-4),
        }
    if factors:  # Our intercept is the log of the mean, and theirs of the median.
        fixed["loading"] = np.clip(loadings.reshape(factors, k), -5, 5)
        fixed["beta"][:, 0] += (fixed["loading"] ** 2).sum(axis=0) / 2
    formula = f"{' + '.join(margins)} ~ {' + '.join(filter(None, [*terms, pooled]))}"
    options = {"family": "nb_mpa", "shared": False, "exposure": "size", "factors": factors}
    fit = pa.fit(frame.query("is_train == 1"), formula, fixed=fixed, **options)
    return seconds[0], converged[0], fit.score(frame.query("is_train == 0")).sum()


def peer(case, train, test):
    """Return the peer's name, its seconds, whether it converged, and its held-out score."""
    margins, (frame, terms) = (
        case.formula.split(" ~ ")[0].split(" + "),
        _standardised(case, train, test),
    )
    if case.pooled.startswith("s("):
        linear = [x for x in terms if f"s({x[2:]})" not in case.pooled]
        seconds, score = _in_r(
            MGCV.format(terms=" + ".join([*linear, case.pooled])), frame, margins
        )
        return "mgcv", seconds[0], True, score[0]
    # glmmTMB has no series that is correlated across margins, so each gets a fit of its own.
    parts = [[name] for name in margins] if "ar1" in case.pooled else [margins]
    found = np.array(
        [_glmmtmb(frame, x, terms, case.pooled, case.options.get("factors")) for x in parts]
    )
    return "glmmTMB", found[:, 0].sum(), found[:, 1].all(), found[:, 2].sum()
