"""Where a regression goes without its default share. A default is never refused."""

from dataclasses import replace

import numpy as np

from pymc_polyaeppli._core.cells import records_two_margins
from pymc_polyaeppli._core.limits import MISSING
from pymc_polyaeppli.model import _compatibility as table
from pymc_polyaeppli.model._design import Design
from pymc_polyaeppli.model._options import respecify

ROWS_FOR_A_COEFFICIENT = 10
"""With fewer, a margin's residuals are too few to show how it moves with the others. The share then
fits their noise, and predicts worse than none."""

LARGEST_TYPICAL_COUNT = 1000
"""A row's cost grows with its least count, since each of those events may be of a shared cluster.
Among such counts, shared clusters are also too small a part of the variance to matter."""


def without_share(design: Design, reason: str) -> Design:
    """Return the design with no shared clusters, and with a note that says why."""
    note = f"Shared clusters are left out, since {reason}."
    spec = respecify(design.spec, shared=False)
    return replace(design, spec=spec, notes=(*design.notes, note))


IMPOSSIBLE = {
    table.ONE_MARGIN: "there is one margin only",
    table.NO_PAIRS: "no row records two margins",
}
"""The reason that a note gives, by the feature of the data."""


def _obstacle(design: Design) -> str:
    """Return the feature of the data that rules a share out, if there is one."""
    if design.spec.k == 1:
        return table.ONE_MARGIN
    return "" if records_two_margins(design.rows.counts[design.informative]) else table.NO_PAIRS


def _why_unwise(design: Design) -> str:
    plain = design.spec.predictors["lam"].plain_terms
    n_coefficients = sum(max(len(terms.labels) for terms in x.covariates) for x in plain)
    frequencies = design.rows.frequencies[design.informative]
    if (n := int(frequencies.sum())) < ROWS_FOR_A_COEFFICIENT * n_coefficients:
        return (
            f"{n} rows are too few to estimate them beside the coefficients; shared=True adds them"
        )
    counts = design.rows.counts[design.informative]
    least = counts.min(axis=1, where=counts != MISSING, initial=counts.max())
    if np.average(least, weights=frequencies) > LARGEST_TYPICAL_COUNT:
        return "they are slow to fit among such large counts; shared=True adds them"
    return ""


def with_checked_share(design: Design, is_asked_for: bool) -> Design:
    """Leave out a default share that the rows cannot support, and refuse one that was asked for."""
    if not design.spec.has_share:
        return design
    obstacle = _obstacle(design)
    if is_asked_for:
        table.require_compatible({}, table.SHARE, obstacle)
        return design
    reason = IMPOSSIBLE.get(obstacle) or _why_unwise(design)
    return without_share(design, reason) if reason else design
