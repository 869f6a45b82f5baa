"""A weighted subsample of many rows, on which starts are compared quickly.

A simple random sample would miss a rare level, or the few events of a rare margin, and its maximum
could then be arbitrarily far off. So each row's chance of being kept follows its leverage, and a
kept row is weighted by the inverse of that chance (Horvitz and Thompson, 1952).
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from pymc_polyaeppli._core.arrays import Flags, Floats
from pymc_polyaeppli._core.cells import may_be_shared
from pymc_polyaeppli._core.matrices import Matrix, leverages
from pymc_polyaeppli.model._sample import Sample
from pymc_polyaeppli.objectives._likelihood import Likelihood


def _strata(likelihood: Likelihood) -> Iterator[tuple[Matrix, Flags]]:
    """Yield each set of rows that must be well represented, with the terms that it determines."""
    counts = likelihood.sample.counts
    has_event = counts > 0
    constant = np.ones((len(counts), 1))
    terms_of_rate = {x.column: likelihood.matrices[x.source] for x in likelihood.inputs.regressed}

    for terms in likelihood.matrices or [constant]:
        yield terms, np.ones(len(counts), dtype=bool)
    for margin, rows in enumerate(has_event.T):
        yield terms_of_rate.get(margin, constant), rows
    if likelihood.spec.shares_clusters:
        yield terms_of_rate.get(likelihood.spec.k, constant), may_be_shared(counts)


def _importance(likelihood: Likelihood) -> Floats:
    """Return each row's largest share of the leverage in any stratum."""
    importance = np.zeros(len(likelihood.row_weights))
    for terms, is_member in _strata(likelihood):
        leverage = leverages(terms, likelihood.row_weights * is_member)
        importance = np.maximum(importance, leverage / max(leverage.sum(), 1.0))
    return importance


def _uniform_by_unit(sample: Sample) -> Floats:
    """Return a uniform number for each unit, which depends on its rows and not on their order."""
    keys = [*sample.counts.T, *(sample.covariates.keys if sample.covariates else ())]
    columns = pd.DataFrame(dict(enumerate(keys)), copy=False)
    hashes = pd.util.hash_pandas_object(columns, index=False)
    by_unit = np.add.reduceat(hashes.to_numpy(), sample.units.edges[:-1])
    # Units with the same rows must not all stand or fall together.
    copy_number = pd.Series(by_unit).groupby(by_unit).cumcount().to_numpy(np.uint64)
    return pd.util.hash_array(by_unit + copy_number) / 2.0**64


def subsample(likelihood: Likelihood, n_rows: int) -> Sample:
    """Return about so many of the rows, in whole units."""
    sample = likelihood.sample
    importance = np.add.reduceat(_importance(likelihood), sample.units.edges[:-1])
    chance = np.minimum(n_rows * importance / (importance @ sample.units.sizes), 1.0)

    uniform = _uniform_by_unit(sample)
    is_kept = uniform < chance
    is_kept[np.argmax(chance - uniform)] = True  # A few very long units could all be missed.

    rows = sample.units.rows_of(np.flatnonzero(is_kept))[0]
    kept = sample.take(rows)
    weights = 1 / np.repeat(chance, sample.units.sizes)[rows]
    return replace(kept, weights=weights if kept.weights is None else weights * kept.weights)
