"""Every allowed triple of options, through every report.

A covering array chooses the cases. Each function named `check_...` holds one report to
`definition.py`, or to a plain computation from the predicted distribution. Only what `REFUSED`
lists may be refused, and all of that must be.
"""

import re
import tempfile
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations, product

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_less
from scipy import stats

import pymc_polyaeppli as pa
from tests.suites.covering import Covering
from tests.suites.definition import MARGINS, Definition
from tests.suites.options import (
    APART,
    AXES,
    COSTS,
    FREE_RATES,
    IN_PAIRS,
    LEVELS,
    PRIOR_SD,
    REFUSED,
    SMOOTHS,
    UNITS,
    label,
    options_of,
    rows_of,
)

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def all_cases():
    axes = {axis: [x for x in values if x not in APART] for axis, values in AXES.items()}
    refused = [each for each in REFUSED if set(each).isdisjoint(APART)]
    usual = Covering(axes, refused, COSTS, seed=1).cases(IN_PAIRS)
    return usual + Covering(AXES, REFUSED, COSTS, seed=1).cases(IN_PAIRS, only=APART)


CASES = all_cases()
FEW = 3  # Rows that are given as new ones. Two of them may lack a count.
STEP = 1e-4  # Of central differences, in x or in standard errors.
LARGEST = 40  # The largest count whose probability is computed.
REACH = 15  # Standard deviations above the mean, within which a margin has nearly all its mass.
NEGLIGIBLE = 1e-5  # A tail that starts at this probability holds under 1% of a mean.
SUMMED = 3e-3  # The error of a probability that is summed over effects at quasi-random points.
DRAWS = 400
FREE = ("family", "mixing", "shared")  # Only on these axes is the plain value part of a refusal.
SIZES = (1, 2, 5)  # Multiples of the usual rows. A small sample may not determine a rich model.
VAGUE = 0.5  # A log mean, or a slope, with a larger standard error is not determined.


def refusals_in(case):
    return [each for each in REFUSED if set(each) <= set(case)]


def completions(values):
    """Yield the cases that have these values, any family and mixing, and are otherwise plain."""
    choices = (
        [x for x in names if x in values] or list(names)[: None if axis in FREE else 1]
        for axis, names in AXES.items()
    )
    return product(*choices)


@dataclass
class Trial:
    """A case, and its fit."""

    case: tuple[str, ...]
    frame: pd.DataFrame
    options: dict
    fit: pa.Fit

    def has(self, *names):
        return not set(names).isdisjoint(self.case)

    @property
    def new(self):
        return self.frame[:FEW]

    @property
    def history(self):
        """A panel's rows are predicted for the population."""
        return {"history": False} if self.has("panel") else {}

    @cached_property
    def law(self):
        return self.fit.predict(self.new, **self.history)

    def means(self, rows):
        return self.fit.predict(rows, **self.history).mean()

    def weights(self, rows):
        return Definition(self.options, self.fit.params, rows).row_weights()

    def averaged_means(self, **columns):
        """Return the means of the new rows, with some columns changed, averaged over them."""
        return np.average(self.means(self.new.assign(**columns)), 0, self.weights(self.new))

    @property
    def quantile(self):
        clusters = self.frame.groupby("id")["n"].first()
        df = len(clusters) - 1 if self.has("cluster") else np.inf
        return stats.t.ppf(0.975, df)

    @property
    def has_few_levels(self):
        return self.has(*LEVELS) and self.options.get("robust", False) is None

    @cached_property
    def counts(self):
        return np.arange(LARGEST + 1)

    @property
    def is_determined(self):
        if not self.fit.converged:
            return False
        means = self.fit.predict_mean(self.new, **self.history)
        is_slope = self.fit.params.index.str.match(r"beta(_shared)?\[")
        errors = self.fit.std_errors[is_slope].dropna()
        of_means = np.log(means["upper"] / means["lower"]) / (2 * self.quantile)
        return (errors < 3 * VAGUE).all() and (of_means < VAGUE + self.has(*LEVELS)).all()

    @cached_property
    def pmfs(self):
        """By margin, count and new row."""
        return np.array([self.law.marginal(x).pmf(self.counts[:, None]) for x in MARGINS])

    @cached_property
    def recorded_pmfs(self):
        pmfs = self.pmfs.copy()
        if self.has("truncated"):
            unseen = self.law.pmf([0, 0])
            pmfs[:, 0] -= unseen
            pmfs /= 1 - unseen
        if self.has("top-coded"):
            limit = self.options["top_coded"]["a"]
            pmfs[0, limit] = 1 - pmfs[0, :limit].sum(axis=0)
            pmfs[0, limit + 1 :] = 0
        return pmfs

    def recorded_counts(self, rows):
        limit = self.options.get("top_coded", {}).get("a", np.inf)
        return np.minimum(rows[list(MARGINS)].to_numpy(), [limit, np.inf])

    @cached_property
    def definition(self):
        """None with random terms, or if a slope has run away and so its value is not printed."""
        params = self.fit.params
        is_coefficient = params.index.str.startswith("beta")
        is_slope = is_coefficient & ~params.index.str.endswith("Intercept]")
        if self.has(*LEVELS, *SMOOTHS) or np.isinf(params[is_slope]).any():
            return None
        # An estimate that is NaN has no effect, so any value must do.
        return Definition(self.options, params.fillna(0.5), self.frame)

    def errors_by_differences(self, function):
        """Return the delta method's errors for a function of the definition, on the new rows."""
        at = replace(self.definition, frame=self.new)
        errors = self.fit.std_errors.dropna()
        slopes = []
        for name, error in errors.items():
            step = STEP * error * (at.params.index == name)
            high, low = (function(replace(at, params=at.params + x)) for x in (step, -step))
            slopes.append(np.ravel(high - low) / (2 * STEP * error) if error else 0 * high.ravel())
        cov = self.fit.cov_params.loc[errors.index, errors.index].to_numpy()
        return np.sqrt(np.einsum("pi,pq,qi->i", slopes, cov, slopes))


def check_the_table_of_estimates(trial):
    fit, summary = trial.fit, trial.fit.summary()
    assert fit.converged
    assert fit.n == (trial.frame["n"].sum() if trial.has("frequencies") else len(trial.frame))
    assert summary["estimate"].equals(fit.params)
    for name in fit.params.index:
        assert name in repr(fit)
        assert name in fit._repr_html_()
    if trial.has("fixed rho"):
        assert (fit.params.filter(regex=r"^rho") == 0.25).all()

    slopes = summary.loc[[f"beta[{x}, x]" for x in MARGINS]]
    assert (slopes["std_error"] > 0).all() or slopes["on_boundary"].any()
    quantiles = trial.quantile
    if trial.has_few_levels:  # Student's t then has at least a quarter of the units' freedom.
        quantiles = (slopes["upper"] - slopes["estimate"]) / slopes["std_error"]
        assert not (quantiles < trial.quantile - 1e-9).any()
        assert not (quantiles > stats.t.ppf(0.975, UNITS / 4)).any()
    half = quantiles * slopes["std_error"]
    ends = np.column_stack([slopes["estimate"] - half, slopes["estimate"] + half])
    assert_allclose(slopes[["lower", "upper"]], ends)
    assert_allclose(fit.conf_int(method="wald", params=list(slopes.index)), ends)

    if trial.has("weights", "balance"):
        assert np.isnan([fit.aic, fit.bic]).all()
    else:
        assert fit.aic == pytest.approx(2 * fit.n_params - 2 * fit.loglik)


def check_anova(trial):
    names = trial.fit.params.dropna().filter(like="g[v]").index
    values = trial.fit.params[names].to_numpy()
    cov = trial.fit.cov_params.loc[names, names].to_numpy()
    statistic = values @ np.linalg.solve(cov, values) if np.isfinite(cov).all() else np.nan
    found = trial.fit.anova().loc["g"]
    if trial.has("pool"):  # That test weights the scores. Its level has tests of its own.
        assert 0 < found["df"] <= len(names) + 1e-9
        assert not abs(found["statistic"] - statistic) > statistic + len(names)
        return
    if (of_model := trial.fit._fitted.model_cov) is not None and not np.isnan(statistic):
        at = trial.fit.params.index.get_indexer(names)
        statistic = min(statistic, values @ np.linalg.solve(of_model[np.ix_(at, at)], values))
    assert_allclose(found[["statistic", "df"]], [statistic, len(names)], rtol=1e-6)
    p_value = stats.chi2.sf(statistic, len(names))
    if trial.has_few_levels:  # An F test is less sure than a chi-square test.
        assert not found["p_value"] < p_value * (1 - 1e-6)
    elif not trial.has("cluster"):
        assert_allclose(found["p_value"], p_value, rtol=1e-6)


def check_that_predictions_are_a_law(trial):
    law = trial.law
    means = trial.fit.predict_mean(trial.new, **trial.history)
    assert_allclose(means["mean"], law.mean().ravel())
    assert not ((means["lower"] > means["mean"]) | (means["upper"] < means["mean"])).any()
    draws = law.rvs((10 * DRAWS, FEW), rng=1)
    standard = (draws.mean(axis=0) - law.mean()) / np.sqrt(law.var() / len(draws))
    assert np.abs(standard).max() < 5
    for i, pmf in enumerate(trial.pmfs):  # Kolmogorov's bound fails once in 1e7.
        drawn = (draws[..., i] <= trial.counts[:, None, None]).mean(axis=1)
        assert_allclose(pmf.cumsum(axis=0), drawn, atol=3 / np.sqrt(len(draws)))
    # A tail that has ended leaves nothing of the mass, or of the mean.
    has_ended = (law.mean() + REACH * np.sqrt(law.var())).T < LARGEST
    has_ended &= trial.pmfs[:, -1] < NEGLIGIBLE  # A rare class can reach further than that.
    assert_allclose(trial.pmfs.sum(axis=1)[has_ended], 1, atol=SUMMED)
    means = (trial.counts @ trial.pmfs)[has_ended]
    assert_allclose(means, law.mean().T[has_ended], rtol=5 * SUMMED)


def check_scores(trial):
    law, counts = trial.law, trial.recorded_counts(trial.new)
    chances, errors = law.pmf(counts), np.full(FEW, 1e-3)
    if trial.has("top-coded"):
        limit = trial.options["top_coded"]["a"]
        below = sum(law.pmf(counts * [0, 1] + [n, 0]) for n in range(limit))
        any_a = law.pmf(counts * [np.nan, 1])
        is_open = counts[:, 0] == limit
        chances = np.where(is_open, any_a - below, chances)
        if trial.has(*LEVELS):  # Each probability has its own points, so their errors remain.
            errors = np.where(is_open, SUMMED * any_a / chances, errors)
    if trial.has("truncated"):
        unseen = law.pmf([0, 0])
        chances = (chances - unseen * ~(counts > 0).any(axis=1)) / (1 - unseen)
    scores = trial.fit.score(trial.new, **trial.history)
    assert scores.index.equals(trial.new.index)
    assert_array_less(np.abs(scores - np.log(chances)), errors)
    assert_allclose(trial.fit.score(**trial.history)[:FEW], scores, atol=1e-3)


def check_evaluate(trial):
    counts = trial.recorded_counts(trial.new)
    weights = trial.weights(trial.new)[:, None] * ~np.isnan(counts)
    means = trial.law.mean().copy()
    if trial.has("truncated"):
        means /= 1 - trial.law.pmf([0, 0])[:, None]
    if trial.has("top-coded"):
        means[:, 0] = trial.counts @ trial.recorded_pmfs[0]
    found = trial.fit.evaluate(trial.new, **trial.history)
    assert_allclose(found["actual"], np.nansum(weights * counts, axis=0))
    assert_allclose(found["expected"], (weights * means).sum(axis=0), rtol=5 * SUMMED)
    whole = trial.fit.evaluate(**trial.history)
    totals = trial.weights(trial.frame) @ np.nan_to_num(trial.recorded_counts(trial.frame))
    assert_allclose(whole["actual"], totals)
    if trial.has("balance") and trial.has("mle") and not trial.has(*LEVELS):
        assert_allclose(whole["ratio"], 1, atol=1e-4)


def check_forecast_scores(trial):
    counts, reached = trial.recorded_counts(trial.new), trial.recorded_pmfs.cumsum(axis=1)
    weights = trial.weights(trial.new)[:, None] * ~np.isnan(counts)
    found = trial.fit.evaluate(trial.new, level=0.9, **trial.history)
    for i, margin in enumerate(MARGINS):
        if weights[:, i].any() and reached[i, -1].min() > 0.995 and not counts.max() > LARGEST:
            scores = ((reached[i] - (counts[:, i] <= trial.counts[:, None])) ** 2).sum(axis=0)
            expected = np.average(scores, weights=weights[:, i])
            # Where counts are simulated, 20,000 draws give it to about a hundredth of their sd.
            sd = np.sqrt(trial.law.var()[:, i].max())
            assert found.loc[margin, "rps"] == pytest.approx(expected, abs=0.04 * sd)


def check_the_portfolio(trial):
    """Its spread lies between that of independent rows and that of rows that move as one."""
    costs = np.array([3.0, 2.0])
    total = trial.law.portfolio(dict(zip(MARGINS, costs, strict=True)))
    rows = np.repeat(np.arange(FEW), trial.new["n"] if trial.has("frequencies") else 1)
    sds = np.sqrt(trial.law.cov() @ costs @ costs)[rows]
    assert_allclose(total.mean(), trial.law.mean()[rows].sum(axis=0) @ costs)
    if sds.max() > 100 * total.mean():  # With alpha near 0, it comes of events too rare to draw.
        return
    draws, mean = total.rvs(10 * DRAWS, rng=1), total.mean()
    if trial.has(*LEVELS):  # The estimates' errors then add to it, but not to the rows' own draws.
        assert 0.8 * np.linalg.norm(sds) < total.std() < 2.5 * sds.sum()
        assert 0.9 * mean < draws.mean() < 1.25 * mean
        draws = (trial.law.rvs((10 * DRAWS, FEW), rng=1) @ costs).sum(axis=1)
        mean, sds = trial.law.mean().sum(axis=0) @ costs, np.sqrt(trial.law.cov() @ costs @ costs)
        total = draws
    assert 0.8 * np.linalg.norm(sds) < total.std() < 1.2 * sds.sum()
    assert abs(draws.mean() - mean) < 5 * total.std() / np.sqrt(len(draws))


def check_residuals(trial):
    """Each lies between the normal quantiles of P(N < count) and P(N <= count)."""
    found = trial.fit.residuals(trial.new, random_seed=1, **trial.history)
    counts = trial.recorded_counts(trial.new)
    repeats = trial.new["n"] if trial.has("frequencies") else 1
    rows = np.repeat(np.arange(FEW), repeats)
    assert found.index.equals(trial.new.index[rows])
    assert (found.isna() == np.isnan(counts[rows])).all(axis=None)
    for i, pmf in enumerate(trial.recorded_pmfs):
        for row, residual in zip(rows, found.iloc[:, i], strict=True):
            if counts[row, i] <= LARGEST:
                n = int(counts[row, i])
                share = stats.norm.cdf(residual)
                assert pmf[:n, row].sum() - SUMMED < share < pmf[: n + 1, row].sum() + SUMMED
    training = trial.fit.residuals(random_seed=1)
    assert_allclose([training.mean(), training.std()], [[0, 0], [1, 1]], atol=0.4)


def check_marginal_effects(trial):
    x = trial.new["x"]
    slope = (trial.averaged_means(x=x + STEP) - trial.averaged_means(x=x - STEP)) / (2 * STEP)
    change = trial.averaged_means(g="v") - trial.averaged_means(g="u")
    found = trial.fit.marginal_effects(new=trial.new).swaplevel()
    assert_allclose(found.loc["x", "effect"], slope, rtol=1e-4, atol=1e-7)
    assert_allclose(found.loc["g: v vs u", "effect"], change, rtol=1e-6, atol=1e-9)
    if trial.definition:

        def change_in(model):
            high, low = (replace(model, frame=model.frame.assign(g=g)).means() for g in "vu")
            return np.average(high - low, 0, model.row_weights())

        errors = trial.errors_by_differences(change_in)
        assert_allclose(found.loc["g: v vs u", "std_error"], errors, rtol=1e-3)


def check_rate_ratios(trial):
    found = trial.fit.rate_ratios(new=trial.new).swaplevel()["ratio"]
    of_g = trial.averaged_means(g="v") / trial.averaged_means(g="u")
    of_x = trial.averaged_means(x=trial.new["x"] + 1) / trial.averaged_means()
    assert_allclose([found["g[v]"], found["x"]], [of_g, of_x], rtol=1e-6)


def check_contrasts(trial):
    found = trial.fit.contrasts("g", at={"x": [-1, 1]}, between_margins=True, new=trial.new)
    ratios = [trial.averaged_means(g="v", x=x) / trial.averaged_means(g="u", x=x) for x in (-1, 1)]
    assert_allclose(found["estimate"], [a / b for a, b in ratios], rtol=1e-6)
    joint = trial.fit.contrasts("g", at={"x": [-1, 1]}, joint=True, new=trial.new)
    alone = trial.fit.contrasts("g", at={"x": [-1, 1]}, new=trial.new)
    assert not (joint["upper"] < alone["upper"] * (1 - 1e-6)).any()
    if trial.definition:

        def log_ratio_in(model):
            rows = (model.frame.assign(g=g, x=1.0) for g in "vu")
            high, low = (model.row_weights() @ replace(model, frame=x).means() for x in rows)
            return np.diff(np.log(high / low))

        error = found["std_error"].iloc[1] / found["estimate"].iloc[1]
        assert_allclose(error, trial.errors_by_differences(log_ratio_in), rtol=1e-3)


def check_equal_effects(trial):
    names = [f"beta[{x}, x]" for x in MARGINS]
    variance = [1, -1] @ trial.fit.cov_params.loc[names, names].to_numpy() @ [1, -1]
    statistic = np.diff(trial.fit.params[names]).item() ** 2 / variance
    found = trial.fit.anova(equal=True)
    assert len(found) == 2 + trial.has(*SMOOTHS) + trial.has("curves")  # by= adds its factor.
    assert found["p_value"].between(0, 1).all() or not np.isfinite(statistic)
    if not trial.has("pool") and trial.fit._fitted.model_cov is None:
        assert_allclose(found.loc["x", ["statistic", "df"]], [statistic, 1], rtol=1e-6)


def check_relativities(trial):
    fit, base = trial.fit, {"x": 0.0}
    # A rate that is zero in every row has an intercept of minus infinity, and no slopes.
    of_shared = fit.params.filter(like="beta_shared").dropna()
    is_shared = trial.has(*FREE_RATES) and list(of_shared) != [-np.inf]
    is_bent = trial.has("rho terms", "psi terms", "class terms") and not trial.has("balance")
    if is_shared or is_bent or trial.has("wmpa"):
        with pytest.raises(ValueError, match="not multiplicative"):
            fit.relativities()
        return
    found = fit.relativities(new=pd.DataFrame({"x": [1.0]}), base=base)["relativity"]
    row = trial.new[:1].assign(x=0.0, g="u")
    at_base = trial.means(row)[0]
    for term, level in (("x", 1), ("g", "v")):
        ratios = trial.means(row.assign(**{term: level}))[0] / at_base
        assert_allclose([found[x, term, level] for x in MARGINS], ratios, rtol=1e-6)
    if trial.has("fixed terms", "panel"):
        rates = trial.means(row.assign(years=1.0))[0]
        assert_allclose([found[x, "base", "rate"] for x in MARGINS], rates, rtol=1e-6)


def check_the_definition(trial):
    fit, model = trial.fit, trial.definition
    if model is None:
        return
    assert_allclose(trial.means(trial.frame), model.means(), rtol=1e-6)
    assert_allclose(fit.score(**trial.history), model.log_probabilities(), atol=1e-4)
    if not trial.has("pool"):  # That likelihood has the pooled values integrated out.
        assert fit.loglik == pytest.approx(model.loglik(), abs=1e-3)
    means = fit.predict_mean(trial.new, **trial.history)
    errors = trial.errors_by_differences(lambda x: np.log(x.means()))
    assert_allclose(np.log(means["upper"] / means["mean"]), trial.quantile * errors, rtol=1e-3)


def check_the_maximum(trial):
    """Along a random line, the definition is level at the estimates, and bends as `cov` says."""
    model = trial.definition
    if model is None or not trial.has("mle", "map") or trial.has("balance"):
        return

    def log_density(params):
        log_prior = stats.norm.logpdf(params["beta[a, x]"], 0, PRIOR_SD) if trial.has("map") else 0
        return replace(model, params=params).loglik() + log_prior

    cov, errors = trial.fit.cov_params.fillna(0), trial.fit.std_errors
    direction = (
        np.random.default_rng(1).normal(size=len(cov)) / errors[errors > 0].reindex(cov.index)
    ).fillna(0)
    direction /= np.sqrt(direction @ cov @ direction)
    size = 0.002  # In standard errors. That of a large alpha can be many times its value.
    low, middle, high = (log_density(model.params + i * size * cov @ direction) for i in (-1, 0, 1))
    assert abs(high - low) / (2 * size) < 0.01
    if trial.has("model errors") and not trial.has("weights"):
        assert (2 * middle - low - high) / size**2 == pytest.approx(1, abs=0.02)


def check_sample(trial):
    """The false-alarm rate is about 1e-5."""
    idata = trial.fit.sample(DRAWS, random_seed=1)
    draws = idata.posterior["beta"].sel(term="x", chain=0)
    names = [f"beta[{x}, x]" for x in MARGINS]
    errors = trial.fit.std_errors[names].to_numpy()
    assert_allclose(draws.std("draw"), errors, rtol=0.25)
    assert_allclose((draws.mean("draw") - trial.fit.params[names].to_numpy()) / errors, 0, atol=0.5)
    means = pa.predict(idata, trial.new, random_seed=1, **trial.history).predictions["mean"]
    below = (means.sum("row") < trial.law.mean().sum(axis=0)).mean(["chain", "draw"])
    assert_allclose(below, 0.5, atol=0.4)  # The fit's mean is amid the draws, which are skewed.


def check_replicates(trial):
    """The false-alarm rate is about 1e-5."""
    replications = 50
    tables = pa.predictive_frequencies(trial.fit, replications=replications, random_seed=1)
    drawn = tables.posterior_predictive["frequency"].sel(cell="a=1, b=1").to_numpy()
    rows = trial.frame.dropna()
    chances = np.exp(trial.fit.score(rows.assign(a=1, b=1), **trial.history))
    expected = chances @ rows["n"] if trial.has("frequencies") else chances.sum()
    sd = max(drawn.std(), np.sqrt(expected))
    # A replicate is truncated given its effects, and a new row after the average over them.
    if not (trial.has("truncated") and trial.has(*LEVELS)):
        assert drawn.mean() == pytest.approx(expected, abs=5 * sd / replications**0.5)
    if trial.definition:
        assert trial.fit.expected()["expected"][1, 1] == pytest.approx(expected, rel=1e-3)


def check_the_saved_fit(trial):
    fit, new = trial.fit, trial.new
    with tempfile.TemporaryDirectory() as folder:
        fit.save(f"{folder}/fit.json")
        loaded = pa.load(f"{folder}/fit.json")
    assert repr(loaded) == repr(fit)
    assert loaded.options.keys() == fit.options.keys()
    reports = (
        lambda x: x.summary(),
        lambda x: x.predict_mean(new, **trial.history),
        lambda x: x.score(new, **trial.history),
        lambda x: x.rate_ratios(new=new),
    )
    for report in reports:
        assert_allclose(report(loaded).astype(float), report(fit).astype(float), rtol=1e-9)


CHECKS = [check for name, check in list(globals().items()) if name.startswith("check_")]


CHECKS_OF_ERRORS = check_the_table_of_estimates, check_anova, check_sample, check_the_saved_fit


def trials_of(case, **changes):
    options = options_of(case) | changes
    for frame in (rows_of(case, size) for size in SIZES):
        yield Trial(case, frame, options, pa.fit(frame, **options))


def as_parameter(case):
    is_quick = np.prod([COSTS.get(name, 1.0) for name in case]) <= 1.5
    return pytest.param(case, id=label(case), marks=() if is_quick else pytest.mark.slow)


@pytest.mark.parametrize("case", list(map(as_parameter, CASES)))
def test_every_report_of_a_case_is_right(case):
    trial = next((x for x in trials_of(case) if x.is_determined), None)
    assert trial is not None, "No set of rows gave a fit with usable errors."
    for check in CHECKS:
        check(trial)


def is_cheap(case):
    return np.prod([COSTS.get(name, 1.0) for name in case]) <= 6


@pytest.mark.parametrize(
    "case", [as_parameter(x) for x in CASES if "model errors" in x and is_cheap(x)]
)
def test_a_case_has_calibrated_errors_too(case):
    trial = next((x for x in trials_of(case, robust=None) if x.is_determined), None)
    assert trial is not None, "No set of rows gave a fit with usable errors."
    for check in CHECKS_OF_ERRORS:
        check(trial)


@pytest.mark.parametrize("values", REFUSED, ids=", ".join)
def test_what_the_list_refuses_is_refused(values):
    case = min(completions(values), key=lambda x: len(refusals_in(x)))
    with pytest.raises(ValueError, match=re.escape(REFUSED[values])):
        pa.fit(rows_of(case), **options_of(case))


@pytest.mark.parametrize("size", [2, 3])
def test_the_cases_hold_all_that_is_allowed(size):
    held = {values for case in CASES for values in combinations(case, size)}
    assert not any(map(refusals_in, CASES))
    for axes in combinations(AXES.values(), size):
        for values in set(product(*axes)) - held:
            if size == 2 or set(values).isdisjoint(IN_PAIRS):
                assert all(map(refusals_in, completions(values))), values
