"""What a mixture's Hessian needs of each node, for rows whose margins are independent given it.

A node's score has these entries: each rate's terms, each margin's rho and then its variance, each
column of the nodes' design for each rate, and the node's own `extra` entries.
"""

import math
from typing import Any

import numpy as np
from numba import uint64

from pymc_polyaeppli._core.arrays import Floats, Ints
from pymc_polyaeppli._core.kernels.at_nodes import separate_row
from pymc_polyaeppli._core.kernels.elementary import added, exp
from pymc_polyaeppli._core.kernels.jit import floats, helper, ints, kernel
from pymc_polyaeppli._core.kernels.lanes import (
    WIDTH,
    Lanes,
    lane,
    minimum,
    spread,
    vectors_at,
    where,
    with_lane,
)
from pymc_polyaeppli._core.kernels.margin import clear, table_size
from pymc_polyaeppli._core.kernels.rows import at

PAIRS = ((0, 0), (0, 1), (0, 2), (1, 1), (1, 2), (2, 2))
"""A margin's second derivatives, in its log rate (0), its rho (1) and its variance (2)."""


@helper
def _load(values: Floats, start: int, stop: int) -> Lanes:
    result = spread(0.0)
    for j in range(WIDTH):
        result = with_lane(result, j, values[min(start + j, stop - 1)])
    return result


@helper
def _store(array: Floats, row: int, start: int, values: Lanes) -> None:
    for j in range(uint64(WIDTH)):
        array[uint64(row), uint64(start) + j] = lane(values, j)


@helper
def _add_row(rows: Any, j: int, steps: Floats, weight: Lanes, vectors: Any, sums: Any) -> None:
    """Evaluate a row as it is and with each of the three inputs moved, and add up its results."""
    counts, lam, lam_shared, rho, variance, terms, spans, tables = rows
    design, scale, out, score, by_log, second, m = vectors
    k, n_rates = counts.shape[1], len(spans)
    width, constants = 3 * k + 1, spans[n_rates - 1, 2]
    for moved in range(4):
        if moved < 2 or steps[moved - 1, 0] != 0.0:
            inputs = counts, lam, lam_shared, rho[moved], variance[moved]
            theirs = vectors_at(scale, (k + 1) * (moved == 1))
            separate_row(inputs, j, theirs, tables[moved], vectors_at(out, moved * width))
    base, by_rate = vectors_at(out, 0), vectors_at(out, width)
    by_rho, by_phi, counted = vectors_at(out, 2 * width), vectors_at(out, 3 * width), weight > 0.0
    for i in range(n_rates):
        rate = lam[j, i] if i < k else lam_shared[at(j, lam_shared.size)]
        own, first = where(counted, base[i] * rate, 0.0), spans[i, 2] - spans[i, 1]
        by_log[i] += own
        for column in range(spans[i, 1]):
            score[first + column] += own * terms[j, spans[i, 0] + column]
        change = where(counted, (by_rate[i] - base[i]) * weight, 0.0) * (rate / steps[0, 0])
        second[6 * i] += change
        sums[(3 + m) * i] += change
        for a in range(m):
            sums[(3 + m) * i + 3 + a] += change * design[a]
        for kind in range(1, 3 if i < k else 1):
            if steps[kind, 0] != 0.0:
                place, theirs = kind * k + 1 + i, by_rho if kind == 1 else by_phi
                score[constants + (kind - 1) * k + i] += where(counted, base[place], 0.0)
                change = where(counted, (by_rate[place] - base[place]) * weight, 0.0)
                second[6 * i + kind] += change * (1.0 / steps[0, 0])
                sums[(3 + m) * i + kind] += change * (1.0 / steps[0, 0])
                for other in range(kind, 3):
                    place = other * k + 1 + i
                    change = where(counted, (theirs[place] - base[place]) * weight, 0.0)
                    second[6 * i + 1 + kind + other] += change * (1.0 / steps[kind, i])


@helper
def _add_units(rows: Any, steps: Floats, units: Any, nodes: Any, memory: Any, results: Any) -> None:
    edges, node_edges, unit_weights = units
    design, extra, posterior, coefficients = nodes
    scores, means, by_row, by_node = results
    small, scale, out, sums = memory
    k, n_rates, m, size = rows[0].shape[1], len(rows[6]), len(design), len(scores)
    here, score, mean = vectors_at(small, 0), vectors_at(small, m), vectors_at(small, m + size)
    by_log, second = vectors_at(small, m + 2 * size), vectors_at(small, m + 2 * size + n_rates)
    scales, row_size = vectors_at(scale, 0), n_rates * (3 + m)
    vectors, first_natural = (
        (here, scale, out, score, by_log, second, m),
        size - len(extra) - m * n_rates,
    )
    for unit in range(len(unit_weights)):
        first, last, stop = edges[unit], edges[unit + 1], node_edges[unit + 1]
        for place in range(size):
            mean[place] = spread(0.0)
        for place in range((last - first) * row_size):
            vectors_at(sums, 0)[place] = spread(0.0)
        for start in range(node_edges[unit], stop, WIDTH):
            share = root = spread(0.0)
            for j in range(min(WIDTH, stop - start)):
                share = with_lane(share, j, posterior[start + j])
                root = with_lane(root, j, math.sqrt(posterior[start + j] * unit_weights[unit]))
            for a in range(m):
                here[a] = _load(design[a], start, stop)
            for i in range(n_rates):
                logs = spread(0.0)
                for a in range(m):
                    logs += here[a] * coefficients[a, i]
                scales[i] = exp(minimum(logs, 200.0))
                scales[k + 1 + i], by_log[i] = scales[i] * math.exp(steps[0, 0]), spread(0.0)
            for place in range(first_natural):
                score[place] = spread(0.0)
            for place in range(6 * n_rates):
                second[place] = spread(0.0)
            for j in range(first, last):
                own = vectors_at(sums, (j - first) * row_size)
                _add_row(rows, uint64(j), steps, share * unit_weights[unit], vectors, own)
            for a in range(m):
                for i in range(n_rates):
                    score[first_natural + a * n_rates + i] = here[a] * by_log[i]
            for a in range(len(extra)):
                score[size - len(extra) + a] = _load(extra[a], start, stop)
            for place in range(size):
                mean[place] += share * score[place]
                _store(scores, place, start, root * score[place])
            for place in range(6 * n_rates):
                _store(by_node, place, start, second[place])
        for place in range(size):
            means[unit, place] = added(mean[place])
        for j in range(first, last):
            for place in range(row_size):
                by_row[j, place] = added(vectors_at(sums, (j - first) * row_size)[place])


@kernel(
    *(ints(2), floats(2), floats(1), floats(3), floats(3), floats(2), floats(2), ints(2)),
    *(ints(1), ints(1), floats(1), floats(2), floats(2), floats(1), floats(2)),
)
def curvature_kernel(
    counts: Ints,
    lam: Floats,
    lam_shared: Floats,
    rho: Floats,
    variance: Floats,
    steps: Floats,
    terms: Floats,
    spans: Ints,
    edges: Ints,
    node_edges: Ints,
    unit_weights: Floats,
    design: Floats,
    extra: Floats,
    posterior: Floats,
    coefficients: Floats,
) -> tuple[Floats, Floats, Floats, Floats]:
    """Return the nodes' scores times the roots of their weights; each unit's mean score; and the
    weighted second derivatives, summed for each row and for each node.

    `rho` and `variance` are given for four passes: as they are, twice, and then with each moved by
    its `steps`, which are zero for one that is held. The first row of steps is for the log rates.
    A rate's `spans` are its first column in `terms`, their number, and their end in the score.

    For each rate a row has the first three `PAIRS`, and then the first times each column of the
    design. A node has all six.
    """
    k, n_rates, m, longest = counts.shape[1], len(spans), len(design), 0
    size = spans[n_rates - 1, 2] + 2 * k + m * n_rates + len(extra)
    for unit in range(len(unit_weights)):
        longest = max(longest, edges[unit + 1] - edges[unit])
    tables = np.empty((4, k, table_size(counts)))
    for moved in range(4):
        clear(tables[moved])
    memory = (
        np.zeros(WIDTH * (m + 2 * size + 7 * n_rates + 1)),
        np.zeros(WIDTH * (2 * k + 3)),
        np.zeros(WIDTH * (12 * k + 5)),
        np.zeros(WIDTH * (longest * n_rates * (3 + m) + 1)),
    )
    room = (len(posterior) // WIDTH + 1 | 1) * WIDTH + 2 * WIDTH  # Rows must not share cache sets.
    scores, by_node = np.empty((size, room)), np.empty((6 * n_rates, room))
    means, by_row = np.empty((len(unit_weights), size)), np.empty((len(counts), n_rates * (3 + m)))
    rows = counts, lam, lam_shared, rho, variance, terms, spans, tables
    units, nodes = (edges, node_edges, unit_weights), (design, extra, posterior, coefficients)
    _add_units(rows, steps, units, nodes, memory, (scores, means, by_row, by_node))
    return scores, means, by_row, by_node
