"""Simulated data whose truth is known, and whether a default fit's intervals and tests hold on it.

The tests run a few draws of each case, and the benchmark many.
"""

import warnings
from itertools import combinations
from typing import NamedTuple

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import pymc_polyaeppli as pa

SD, BETWEEN, WITHIN, INTERCEPT, PERSISTENCE = 0.5, 0.3, 0.2, 0.7, 0.5
ROWS_IN_A_LEVEL = 20
RANDOM_TERMS = {"alone": "(1 | g)", "crossed": "(1 | g) + (1 | h)", "series": "ar1(g)"}


def quiet_fit(frame, formula, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        return pa.fit(frame, formula, progressbar=False, **options)


def with_known_estimates(fit):
    return fit.refit(fixed=fit.params.to_dict())


def with_counts(frame, log_means, rng, names=("a", "b"), alpha=3.0):
    """Independent negative binomial counts, which are in our default family and in glmmTMB's."""
    counts = rng.negative_binomial(alpha, alpha / (alpha + np.exp(log_means)))
    return frame.assign(**dict(zip(names, counts.T, strict=True)))


class WithLevels(NamedTuple):
    frame: pd.DataFrame
    formula: str
    new: pd.DataFrame
    """One row, of a new level or the next period."""
    new_mean: float
    """Its true mean in the margin a."""


def with_levels(kind, n_levels, seed):
    """`z` is constant within the levels of g, and `x` is not."""
    rng = np.random.default_rng([seed, n_levels, list(RANDOM_TERMS).index(kind)])
    n = n_levels * ROWS_IN_A_LEVEL
    g = np.repeat(np.arange(n_levels), ROWS_IN_A_LEVEL)
    h = rng.permutation(g)
    z = rng.normal(size=n_levels + 1)
    cov = SD**2 * np.array([[1, 0.5], [0.5, 1]])
    of_g, of_h = rng.multivariate_normal([0, 0], cov, (2, n_levels + 1))
    if kind == "series":
        for t in range(1, n_levels + 1):
            of_g[t] = PERSISTENCE * of_g[t - 1] + (1 - PERSISTENCE**2) ** 0.5 * of_g[t]
    of_h *= kind == "crossed"

    frame = pd.DataFrame({"g": g, "h": h, "z": z[g], "x": rng.normal(size=n)})
    fixed = INTERCEPT + BETWEEN * frame[["z"]].to_numpy() + WITHIN * frame[["x"]].to_numpy()
    new = pd.DataFrame({"g": [n_levels], "h": [n_levels], "z": z[-1:], "x": [0.0]})
    return WithLevels(
        frame=with_counts(frame, fixed + of_g[g] + of_h[h], rng),
        formula=f"a + b ~ z + x + {RANDOM_TERMS[kind]}",
        new=new,
        new_mean=float(np.exp(INTERCEPT + BETWEEN * z[-1] + of_g[-1, 0] + of_h[-1, 0])),
    )


def covered(case, **options):
    """Whether 95% intervals hold the slopes between and within levels, the sd and a new mean."""
    fit = quiet_fit(case.frame, case.formula, **options)
    table = fit.summary()
    sd = next(label for label in table.index if label.startswith("sd_") and "g[a" in label)
    ends = table.loc[["beta[a, z]", "beta[a, x]", sd], ["lower", "upper"]].to_numpy()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        ends = np.vstack([ends, fit.predict_mean(case.new)[["lower", "upper"]].to_numpy()[0]])
    truth = [BETWEEN, WITHIN, SD, case.new_mean]
    return (ends[:, 0] <= truth) & (truth <= ends[:, 1])


NOISES = {
    "normal": lambda rng, n: rng.normal(size=n),
    "skewed": lambda rng, n: rng.lognormal(size=n),
    "binary": lambda rng, n: rng.permutation(np.arange(n) < n / 5).astype(float),
}


def with_noise(frame, kind, seed):
    rng = np.random.default_rng([seed, list(NOISES).index(kind)])
    return frame.assign(noise=NOISES[kind](rng, len(frame)))


def noise_p_values(frame, formula, **options):
    """The p-value of the column `noise` in each margin."""
    fit = quiet_fit(frame, f"{formula} + noise", **options)
    return fit.rate_ratios().xs("noise", level="term")["p_value"].to_numpy()


def from_the_model(seed, n=1000):
    """Three margins with a share, and five covariates."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.normal(size=(n, 5)), columns=list("vwxyz"))
    frame["v"] = (frame["v"] > 0.5).astype(float)
    means = np.exp([0.5, 0.0, -0.5] + frame.to_numpy() @ rng.normal(0, 0.15, (5, 3)))
    law = pa.stats.nb_mpa(mu=means, share=0.3, rho_margins=[0.2] * 3, alpha_margins=[3.0] * 3)
    return frame.assign(**dict(zip("abc", law.rvs(rng=rng).T, strict=True)))


def width_over_the_models(seed):
    frame, formula = from_the_model(seed), "a + b + c ~ v + w + x + y + z"
    errors = [quiet_fit(frame, formula, robust=robust).std_errors for robust in (None, False)]
    return (errors[0] / errors[1]).filter(like="beta").mean()


def many_margins(seed, slope_sd, row_sd, mean_slope=0.0):
    """40 rows of 24 margins, with normal slopes. A row's effect acts on all margins."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"x": rng.normal(size=40)})
    names = [f"y{i}" for i in range(24)]
    log_means = rng.normal(1, 0.7, 24) + frame[["x"]].to_numpy() * rng.normal(
        mean_slope, slope_sd, 24
    )
    log_means += rng.normal(0, row_sd, (40, 1))
    return with_counts(frame, log_means, rng, names), " + ".join(names) + " ~ x"


def pooled_p_value(seed, slope_sd=0.0, row_sd=0.0):
    fit = quiet_fit(*many_margins(seed, slope_sd, row_sd), pool=True)
    return fit.anova().loc["x", "p_value"]


def with_a_wave(seed, height, n=200, cycles=1):
    """The wave in `x` has no straight part."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"x": rng.uniform(-1, 1, n), "z": rng.normal(size=n)})
    log_means = INTERCEPT + BETWEEN * frame["z"] + height * np.cos(cycles * np.pi * frame["x"])
    return with_counts(frame, np.column_stack([log_means] * 2), rng)


def equal_curves_p_value(seed, gap=0.0):
    """Both margins have a wave, and that of b is higher by `gap`. Margin b is the rarer."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"x": rng.uniform(-1, 1, 200)})
    log_means = np.outer(np.cos(np.pi * frame["x"]), [0.4, 0.4 + gap]) + np.array([1.5, 0.3])
    fit = quiet_fit(with_counts(frame, log_means, rng), "a + b ~ s(x)")
    return fit.anova(equal=True).loc["s(x)", "p_value"]


def equal_pooled_p_value(seed, slope_sd=0.0):
    fit = quiet_fit(*many_margins(seed, slope_sd, 0.0, mean_slope=0.2), pool=True)
    return fit.anova(equal=True).loc["x", "p_value"]


def holds_all(table, truth):
    return bool(((table["lower"] <= truth) & (truth <= table["upper"])).all())


def pairs_are_covered(seed, n_groups=0):
    """Whether joint intervals hold all six pairs of four arms, in both margins.

    With groups, each of them lies in one arm.
    """
    rng = np.random.default_rng([seed, n_groups])
    g = np.arange(240) % (n_groups or 4)
    frame = pd.DataFrame({"g": g, "arm": np.take(list("pqrs"), g % 4), "x": rng.normal(size=240)})
    by_arm = np.array([[0, 0], [0.3, 0.1], [-0.2, 0], [0.5, 0.4]])
    log_means = INTERCEPT + by_arm[g % 4] + WITHIN * frame[["x"]].to_numpy()
    if n_groups:
        log_means += rng.normal(0, SD, (n_groups, 2))[g]
    formula = "a + b ~ arm + x" + " + (1 | g)" * bool(n_groups)
    fit = quiet_fit(with_counts(frame, log_means, rng), formula)
    truth = [by_arm[j, i] - by_arm[low, i] for i in (0, 1) for low, j in combinations(range(4), 2)]
    return holds_all(fit.contrasts("arm", pairs=True, joint=True), np.exp(truth))


def with_two_curves(seed, n=400):
    """Return rows, and the function of x and g that gives their log means."""

    def log_mean(x, g):
        return INTERCEPT + 0.5 * np.sin(2.5 * x) + g * (0.2 + 0.4 * np.cos(2 * x))

    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"x": rng.uniform(-1, 1, n), "g": np.arange(n) % 2})
    return with_counts(
        frame, np.column_stack([log_mean(frame["x"], frame["g"])] * 2), rng
    ), log_mean


def band_of(plot):
    """Return the values along the first band of a plot, and its two ends at each."""
    figure = plot.viz["figure"].item()
    corners = pd.DataFrame(
        figure.axes[0].collections[0].get_paths()[0].vertices, columns=["x", "y"]
    )
    plt.close(figure)
    return corners.groupby("x")["y"].agg(lower="min", upper="max")


def curve_is_covered(seed):
    """Whether a plot's joint band holds the first of those curves, fitted alone."""
    frame, log_mean = with_two_curves(seed)
    frame = frame.query("g == 0")
    fit = quiet_fit(frame, "a ~ s(x)")
    band = band_of(pa.plot_effects(fit, "x", frame, joint=True))
    return holds_all(band, np.exp(log_mean(band.index.to_numpy(), 0)))


def curves_are_covered(seed):
    """Whether a joint band holds two curves' average, and joint contrasts their ratio."""
    frame, log_mean = with_two_curves(seed)
    fit = quiet_fit(frame, "a + b ~ s(x, by=C(g))")
    band = band_of(pa.plot_effects(fit, "x", frame, joint=True, margins=["a"]))
    x = band.index.to_numpy()
    at_0, at_1 = np.exp(log_mean(x, 0)), np.exp(log_mean(x, 1))
    with warnings.catch_warnings():  # The ends of one level's rows lie just outside the other's.
        warnings.simplefilter("ignore", UserWarning)
        ratios = fit.contrasts("g", at={"x": x}, joint=True, new=frame[:1])
    return holds_all(band, (at_0 + at_1) / 2), holds_all(ratios, np.tile(at_1 / at_0, 2))


def weekly_series(seed, n_weeks, persistence=0.8):
    """Two margins of about 50 a week, which follow correlated series."""
    rng = np.random.default_rng([seed, n_weeks])
    effects = rng.multivariate_normal([0, 0], 0.09 * np.array([[1, 0.6], [0.6, 1]]), n_weeks)
    for t in range(1, n_weeks):
        effects[t] = persistence * effects[t - 1] + (1 - persistence**2) ** 0.5 * effects[t]
    return with_counts(pd.DataFrame({"week": range(n_weeks)}), 3.9 + effects, rng, alpha=40.0)


def total_is_within(seed, n_weeks=156):
    """Whether the next eight weeks' total is at most its 90% point, and its 99% point."""
    frame = weekly_series(seed, n_weeks + 8)
    fit = quiet_fit(frame[:-8], "a + b ~ ar1(week)", shared=False)
    total = frame[["a", "b"]][-8:].sum(axis=None)
    return total <= fit.predict(frame[-8:]).portfolio().ppf([0.9, 0.99])


def new_level_is_within(seed, n_levels):
    """The same for the total of one more level of a group term."""
    case = with_levels("alone", n_levels + 1, seed)
    is_new = case.frame["g"] == n_levels
    fit, new = quiet_fit(case.frame[~is_new], case.formula), case.frame[is_new]
    with warnings.catch_warnings():  # Its z may lie outside those of the others.
        warnings.simplefilter("ignore", UserWarning)
        return new[["a", "b"]].sum(axis=None) <= fit.predict(new).portfolio().ppf([0.9, 0.99])


def smooth_p_value(seed, height=0.0, cycles=1):
    frame = with_a_wave(seed, height, cycles=cycles)
    return quiet_fit(frame, "a + b ~ z + s(x)").anova().loc["s(x)", "p_value"]
