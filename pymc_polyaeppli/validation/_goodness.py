"""P-values for features of the data that a model may miss."""

from collections.abc import Iterable
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from pymc_polyaeppli._core.arrays import Floats, Ints
from pymc_polyaeppli._core.cells import sample_moments
from pymc_polyaeppli._core.limits import MISSING, check_grid
from pymc_polyaeppli._core.messages import warn
from pymc_polyaeppli._core.moments import correlation, dispersion_index
from pymc_polyaeppli.estimation._estimate import Solution
from pymc_polyaeppli.estimation._estimation import refit
from pymc_polyaeppli.estimation._point_fit import to_predict
from pymc_polyaeppli.estimation._replicate import replicate
from pymc_polyaeppli.estimation.methods._moments import NoMomentEstimate
from pymc_polyaeppli.report.checks._arguments import read_source
from pymc_polyaeppli.report.checks._classes import PairTables
from pymc_polyaeppli.report.checks._source import FitSource, Source

INNER_DRAWS = 20
"""Data sets that show what one refit expects. The observed data get as many, so the test is fair
at any number; 20 add a twentieth to each statistic's variance."""


class _Features:
    """Maps a data set to its statistics, followed by the cells of its tables."""

    def __init__(self, source: Source) -> None:
        names = source.names
        self.tables = PairTables(source.counts, names, source.upper)
        self.pairs = np.triu_indices(len(names), 1)
        each = [
            f"{kind}[{name}]"
            for kind in ("zeros", "ones", "dispersion", "maximum")
            for name in names
        ]
        self.labels = [
            "all_zero",
            *each,
            *(f"correlation[{a}, {b}]" for a, b in combinations(names, 2)),
            "gdi",
        ]

    def __call__(self, counts: Ints, frequencies: Ints) -> Floats:
        mean, cov = sample_moments(counts, frequencies)
        with np.errstate(invalid="ignore", divide="ignore"):
            shares = [
                frequencies @ (counts == n) / (frequencies @ (counts != MISSING)) for n in (0, 1)
            ]
            dispersion = cov.diagonal() / mean
        all_zero = frequencies @ (counts <= 0).all(axis=1) / frequencies.sum()
        largest = np.where(np.isnan(mean), np.nan, counts.max(axis=0))
        statistics = [
            all_zero,
            *shares,
            dispersion,
            largest,
            correlation(cov)[self.pairs],
            dispersion_index(mean, cov),
        ]
        return np.hstack([*statistics, self.tables.count(counts, frequencies)])

    def of_each(self, data_sets: Iterable[tuple[Any, ...]]) -> Floats:
        return np.array([self(*data[:2]) for data in data_sets])

    def compare(self, found: Floats, expected: Floats) -> Floats:
        """Return the Freeman-Tukey discrepancy of the tables, then each statistic's residual."""
        n = len(self.labels)
        gaps = np.sqrt(found[..., n:]) - np.sqrt(expected[n:])
        table = 4 * (gaps**2).sum(axis=-1, keepdims=True)
        return np.concatenate([table, found[..., :n] - expected[:n]], axis=-1)


def _mean(values: Floats) -> Floats:
    """Average each column over the rows in which it is defined."""
    with np.errstate(invalid="ignore"):
        return np.nansum(values, axis=0) / (~np.isnan(values)).sum(axis=0)


def _misfit(features: _Features, source: FitSource, rng: np.random.Generator) -> Floats:
    """Compare an estimate's own data with what it expects."""
    expected = _mean(features.of_each(source.draw(rng) for _ in range(INNER_DRAWS)))
    return features.compare(features(source.counts, source.frequencies), expected)


def _refit(
    features: _Features, source: FitSource, solution: Solution, rng: np.random.Generator
) -> tuple[Floats, Floats] | None:
    data = source.draw(rng)
    sample = source.sample.with_counts(*data)
    try:
        found = refit(solution, sample)
        if found.converged:
            misfit = _misfit(features, FitSource(to_predict(found, {}), sample, 1), rng)
            return misfit, features(*data[:2])[: len(features.labels)]
    except NoMomentEstimate:
        pass
    return None


def _p_values(observed: Floats, replicated: Floats) -> Floats:
    """Return an upper-tail p-value for the first column and two-sided ones for the rest."""
    defined = (~np.isnan(replicated)).sum(axis=0)
    above, below = (
        (1 + tail.sum(axis=0)) / (1 + defined)
        for tail in (replicated >= observed, replicated <= observed)
    )
    p_values = np.append(above[0], np.minimum(2 * np.minimum(above, below), 1)[1:])
    return np.where(np.isnan(observed) | (defined == 0), np.nan, p_values)


def goodness_of_fit(
    result: Any,
    *,
    model: Any = None,
    var_name: str | None = None,
    group: str = "posterior",
    replications: int | None = None,
    random_seed: Any = None,
    n_jobs: int | None = None,
    progressbar: bool = True,
) -> pd.DataFrame:
    """Test whether the model could have given the data's table, zeros, spread and dependence.

    A posterior gives posterior predictive p-values. A fit gives those of a parametric bootstrap
    that refits each replicate, since sparse cells make the chi-square law unsafe.

    Parameters
    ----------
    result : Fit, Posterior or DataTree
        The result of `fit`, or of `pm.sample`.
    model : Model, optional
        For a posterior: its model. The default is the model in context.
    var_name : str, optional
        Which variable, if the model observes several.
    group : {"posterior", "prior"}
        Which draws to check. Those of `pm.sample_prior_predictive` give a prior predictive check.
    replications : int, optional
        For a fit: the size of the bootstrap, 500 by default.
    random_seed : int or Generator, optional
        The seed of the replicates.
    n_jobs : int, optional
        The bootstrap's joblib workers, -1 for all cores. The result does not depend on it.
    progressbar : bool
        Whether long work shows its progress.

    Returns
    -------
    DataFrame
        ``observed``, ``expected`` and ``p_value`` for each statistic; a small p-value is a miss.
        ``table`` is the Freeman-Tukey discrepancy of the tables of `predictive_frequencies`, and
        is tested in its upper tail. The others are two-sided: the shares ``all_zero``, ``zeros``
        and ``ones``, ``dispersion`` (variance over mean), ``maximum``, ``correlation`` and ``gdi``.

    Examples
    --------
    >>> fit = pa.fit(pa.datasets.australian_health())
    >>> float(pa.goodness_of_fit(fit, replications=99, random_seed=1).loc["table", "p_value"])
    0.01
    """
    source = read_source(result, model, var_name, group, replications, 500)
    features, rng = _Features(source), np.random.default_rng(random_seed)
    observed, n = features(source.counts, source.frequencies), len(features.labels)
    if isinstance(source, FitSource):
        misfit = _misfit(features, source, rng)
        task = partial(_refit, features, source, result._solution)
        (results,) = replicate(
            [task],
            source.samples[1],
            "Bootstrap",
            random_seed=rng,
            n_jobs=n_jobs,
            progressbar=progressbar,
        )
        if failed := results.count(None):
            if failed == len(results):
                raise ValueError("No bootstrap refit converged, so there are no p-values.")
            warn(
                f"{failed} of {len(results)} bootstrap refits failed. The p-values leave them out."
            )
        misfits, values = map(np.array, zip(*filter(None, results), strict=True))
    else:
        check_grid(
            float(np.prod(source.samples)) * len(observed), "These tables", "Thin the draws."
        )
        values = features.of_each(source.replicates(rng, progressbar))
        # Averaging over the data too makes them exchangeable with the replicates.
        expected = _mean(np.vstack([values, observed]))
        misfit, misfits = features.compare(observed, expected), features.compare(values, expected)
    return pd.DataFrame(
        {
            "observed": np.append(misfit[0], observed[:n]),
            "expected": np.append(misfits[:, 0].mean(), _mean(values[:, :n])),
            "p_value": _p_values(misfit, misfits),
        },
        pd.Index(["table", *features.labels], name="statistic"),
    )
