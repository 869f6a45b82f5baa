"""Where a regression goes without its default share. A default is never refused."""

from dataclasses import replace

import numpy as np

from pymc_polyaeppli._core.cells import records_two_margins
from pymc_polyaeppli._core.errors import Unsupported
from pymc_polyaeppli._core.limits import MISSING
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


def _why_impossible(design: Design) -> str:
    if design.spec.k == 1:
        return "there is one margin only"
    counts = design.rows.counts[design.informative]
    return "" if records_two_margins(counts) else "no row records two margins"


def _why_unwise(design: Design) -> str:
    fixed = design.spec.predictors["lam"].fixed
    assert fixed is not None
    n_coefficients = max(len(terms.labels) for terms in fixed.formulas.values())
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
    impossible = _why_impossible(design)
    if impossible and is_asked_for:
        raise Unsupported(f"A share cannot be estimated, since {impossible}. Write shared=False.")
    reason = "" if is_asked_for else impossible or _why_unwise(design)
    return without_share(design, reason) if reason else design
