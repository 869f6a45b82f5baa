"""Whether each count lies in its predictive interval, and its ranked probability score.

Small counts at one point have their probabilities listed. Otherwise the counts are simulated.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pymc_polyaeppli._core.arrays import Flags, Floats, Ints
from pymc_polyaeppli._core.progress import progress
from pymc_polyaeppli.report._prediction import Prediction
from pymc_polyaeppli.stats._view import View

MOST_LISTED = 512  # Counts of one margin in one row.
LEFT_OUT = 1e-7  # The mass beyond the listed counts.
COUNTS = 20_000_000  # So many are drawn in all, within the two limits below.
LEAST_DRAWS, MOST_DRAWS = 400, 20_000
CHUNK = 2**20  # Probabilities, or draws, that are held at one time.


class ForecastScores(NamedTuple):
    """Each is by row and margin."""

    coverage: Floats
    """1 where the count lies in its interval, and otherwise 0."""
    rps: Floats


class _Outcomes(NamedTuple):
    """A law for each row: rising values on the first axis, and their chances."""

    values: Ints
    chances: Floats
    is_sample: bool

    def scores(self, counts: Ints, level: float) -> tuple[Flags, Floats]:
        """The score is E|X - y| - E|X - X'| / 2, which equals the sum of (F(t) - [y <= t])^2."""
        values, chances = self.values, self.chances
        tail = (1 - level) / 2
        below = (chances * (values < counts)).sum(axis=0)
        reached = (chances * (values <= counts)).sum(axis=0)
        is_covered = (reached >= tail) & (below < 1 - tail)

        distance = (chances * np.abs(values - counts)).sum(axis=0)
        half_spread = (chances * values * (2 * chances.cumsum(axis=0) - chances - 1)).sum(axis=0)
        if self.is_sample:  # A draw is no distance from itself.
            half_spread *= len(values) / (len(values) - 1)
        return is_covered, distance - half_spread


def _listed(margin: View) -> _Outcomes | None:
    """Return None if some row's counts reach too far."""
    chances = np.empty((0, *margin.batch_shape))
    end = MOST_LISTED if margin.upper[0] is None else min(margin.upper[0] + 1, MOST_LISTED)
    if margin.mean().max() > MOST_LISTED / 4:
        return None
    rows = np.arange(chances.shape[1])
    while len(rows) and len(chances) < end:
        values = np.arange(len(chances), min(2 * len(chances) + 8, end))
        more = np.zeros((len(values), chances.shape[1]))
        more[:, rows] = np.exp(margin.take(rows).logpmf(values[:, None, None]))
        chances = np.vstack([chances, more])
        rows = np.flatnonzero(1 - chances.sum(axis=0) > LEFT_OUT)
    if len(rows):
        return None
    return _Outcomes(np.arange(len(chances))[:, None], chances / chances.sum(axis=0), False)


def _simulated(draws: Ints) -> _Outcomes:
    return _Outcomes(np.sort(draws, axis=0), np.full((len(draws), 1), 1 / len(draws)), True)


def _outcomes(view: View, can_list: bool, n: int, rng: np.random.Generator) -> Iterator[_Outcomes]:
    """Yield each margin's. The rows are the last axis of the view's batch."""
    draws = None
    for i in range(view.k):
        if can_list and (listed := _listed(view.select([i]))) is not None:
            yield listed
            continue
        if draws is None:
            *samples, n_rows = view.batch_shape
            repeats = -(-n // int(np.prod(samples)))
            draws = view.draws((repeats, *view.batch_shape), rng).reshape(-1, n_rows, view.k)
        yield _simulated(draws[..., i])


def _views(prediction: Prediction, step: int) -> Iterator[tuple[slice, View]]:
    """Yield some rows at a time, with the law of their recorded counts."""
    for rows, part in prediction.parts():
        view = part.view(recorded=True)
        for start in range(0, part.n_rows, step):
            stop = min(start + step, part.n_rows)
            at = *[slice(None)] * (len(view.batch_shape) - 1), slice(start, stop)
            yield slice(rows.start + start, rows.start + stop), view.take(at)


def forecast_scores(prediction: Prediction, counts: Ints, level: float) -> ForecastScores:
    """The seed is fixed. A missing count's results mean nothing."""
    n_draws = int(np.clip(COUNTS // counts.size, LEAST_DRAWS, MOST_DRAWS))
    fitted = prediction.fitted.thinned(n_draws)
    can_list = not (fitted.samples or fitted.conditional.is_costly)
    step = max(CHUNK // (n_draws * counts.shape[1]), 1)
    rng = np.random.default_rng(0)
    counts = np.maximum(counts, 0)
    found = ForecastScores(np.zeros(counts.shape), np.zeros(counts.shape))
    with progress("Forecasts", len(counts)) as advance:
        for rows, view in _views(replace(prediction, fitted=fitted), step):
            for i, outcomes in enumerate(_outcomes(view, can_list, n_draws, rng)):
                found.coverage[rows, i], found.rps[rows, i] = outcomes.scores(
                    counts[rows, i], level
                )
            advance(rows.stop - rows.start)
    return found
