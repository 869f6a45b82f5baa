"""The choice between Laplace's method and expectation propagation, and the latter's limits."""

import numpy as np

from pymc_polyaeppli._core.limits import MAX_GRID
from pymc_polyaeppli._core.mixing.mixture import Mixture
from pymc_polyaeppli.integration._integral import Integral
from pymc_polyaeppli.integration._laplace import Laplace
from pymc_polyaeppli.integration._pieces import PIECE_NODES, piece_rule
from pymc_polyaeppli.integration._propagation import Propagation
from pymc_polyaeppli.integration._rows import EffectRows
from pymc_polyaeppli.model import _compatibility as table

FEW_EVENTS = 0.15  # From this mean of 1 / (1 + the events in a row's level), Laplace's is poor.

TIED_ROWS_IN_A_LEVEL = 3
"""With tied margins, one row's likelihood need not be log-concave, however many events it has. So
Laplace's method needs that many rows in a level."""

VAGUE_ROWS_IN_A_LEVEL = 20
"""The same under a mixture, or for effects on the shared rate. A row says less of those."""

MOST_NODE_SCORES = 4 * MAX_GRID  # Held at all nodes of the tied rows.
MOST_QUICK_RATES = 4  # A tied row has 256 nodes for so many rates, and each further one triples it.


def _has_few_events(rows: EffectRows) -> bool:
    """Whether some term's levels have too few events, or rows, for Laplace's method."""
    k = rows.counts.shape[1]
    counts = np.maximum(rows.counts, 0)
    events = np.column_stack([counts, counts.min(axis=1)]) * rows.weights[:, None]
    is_mixed = any(isinstance(layer, Mixture) for layer in rows.law.layers)
    for part, columns in zip(rows.design.parts, rows.design.columns, strict=True):
        if not part.term.has_levels:
            continue
        if not rows.are_independent:
            is_vague = is_mixed or k in part.rates
            least_rows = VAGUE_ROWS_IN_A_LEVEL if is_vague else TIED_ROWS_IN_A_LEVEL
            if rows.copies.sum() < least_rows * part.term.n_levels:
                return True
        for rate in part.rates:
            in_own_level = np.bincount(columns.levels, events[:, rate])[columns.levels]
            if np.average(1 / (1 + in_own_level), weights=rows.weights) > FEW_EVENTS:
                return True
    return False


def _why_too_large(rows: EffectRows) -> str:
    """Say which limit of expectation propagation the tied rows are past, if any."""
    n_tied = int((~rows.is_separate).sum())
    n_rates = len(rows.rates)
    if n_tied == 0:
        return ""
    if n_rates > max(PIECE_NODES):
        return f"they have effects on {n_rates} rates; the limit is {max(PIECE_NODES)}"
    scores_of_node = 3 * rows.counts.shape[1] + 2
    size = n_tied * len(piece_rule(n_rates)[1]) * scores_of_node
    if size > MOST_NODE_SCORES:
        return f"they need {size:,} numbers; the limit is {MOST_NODE_SCORES:,}"
    return ""


def most_accurate_rule(rows: EffectRows) -> type[Integral]:
    return Laplace if _why_too_large(rows) else Propagation


def is_slow_when_tied(rows: EffectRows) -> bool:
    """Whether rows whose margins are tied need more nodes than a default should spend."""
    is_large = len(rows.rates) > MOST_QUICK_RATES or bool(_why_too_large(rows))
    return is_large and _has_few_events(rows)


def rule_for(rows: EffectRows) -> type[Integral]:
    """Return expectation propagation if some term's levels need it."""
    if not _has_few_events(rows):
        return Laplace
    if rows.has_shared and (reason := _why_too_large(rows)):  # Laplace's method would be useless.
        named = {table.MANY_SPARSE_EFFECTS: f"groups with few events ({reason})"}
        table.require_compatible(named, table.SHARED_CLUSTERS)
    return most_accurate_rule(rows)
