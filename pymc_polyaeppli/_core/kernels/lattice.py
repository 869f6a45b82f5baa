"""The sum over continuous latent variables u, by a rule that adapts to each unit of rows.

The log multipliers are u @ L - |L|² / 2 for normal factors, and σu for a gamma multiplier of
variance σ². The rule is the trapezoid's, on a lattice that is centred at the posterior mode and
whitens the curvature there. For an error of e^-depth, a step h along a whitened axis must resolve
both the peak and the fall of exp(-λm), where the log multipliers move by up to l along that axis:

    2π / h = sqrt(2 depth) + STRIP · depth · l

The lattice is cut into tiles of one node for each lane. Tiles are added outward from the mode
until the integrand is negligible, so a skewed or heavy tail is covered too.
"""

import math
from typing import Any

import numba
import numpy as np
from numba import uint64

from pymc_polyaeppli._core.arrays import Floats, Ints
from pymc_polyaeppli._core.kernels.at_nodes import (
    OPEN,
    SEPARATE,
    TIED,
    kind_of_row,
    open_row,
    separate_row,
    tied_row,
)
from pymc_polyaeppli._core.kernels.elementary import added, exp, largest, log
from pymc_polyaeppli._core.kernels.gamma_density import (
    MIN_VARIANCE,
    exp_remainder,
    stirling_error,
    variance_score,
)
from pymc_polyaeppli._core.kernels.jit import expanded, floats, helper, ints, kernel
from pymc_polyaeppli._core.kernels.lanes import (
    WIDTH,
    Lanes,
    any_lane,
    lane,
    maximum,
    minimum,
    spread,
    vectors_at,
    where,
    with_lane,
)
from pymc_polyaeppli._core.kernels.margin import clear, table_size
from pymc_polyaeppli._core.kernels.open_counts import open_arrays
from pymc_polyaeppli._core.kernels.rows import at, check_shapes
from pymc_polyaeppli._core.kernels.series import block_size
from pymc_polyaeppli._core.limits import AT_LEAST, LAST_CODE, MISSING

MAX_LOADING = 5.0  # One standard deviation then multiplies a rate by 150, and nodes grow many.
NUDGE = 0.02  # The step of the differences that give the curvature.
LONGEST_STEP = 2.0  # Of the search for the mode, in any log rate.
MAX_ITERATIONS = 100  # A mode that is farther off than this is of a hopelessly improbable unit.
NEAR = 0.5  # The search for the mode ends when a step promises half this gain.

# By the number of dimensions and the axis: a tile's side, and the side of the grid of tiles.
TILE = np.array([[0, 0, 0], [8, 1, 1], [4, 2, 1], [2, 2, 2]])
GRID_BITS = (0, 13, 8, 6)

# The rows of a unit's small matrices. Those from LOADINGS on have a column for each rate.
MODE, STEP, PREVIOUS, SLOPE = range(4)
CURVATURE, AXES, LOADINGS = 4, 7, 10
OFFSETS, SHARPNESS, SMALL = 13, 14, 15

# The first vectors in a kernel's memory. Those for the rates and the rows follow.
POINT, PATTERN, PRIOR_SLOPE, FIRST_FREE = 0, 3, 6, 9


@helper
def _inflate(counts: Ints, j: int, psi: float, value: Lanes, out: Any) -> Lanes:
    """Return a row's log-probability with extra zeros, and scale its scores to match."""
    value += math.log(psi)
    for i in range(counts.shape[1]):
        if counts[j, i] != 0 and counts[j, i] != MISSING:
            return value
    top = maximum(value, math.log1p(-psi))
    own = exp(value - top)
    whole = own + exp(math.log1p(-psi) - top)
    for i in range(3 * counts.shape[1] + 1):
        out[i] *= own / whole
    return top + log(whole)


@helper
def _joint(problem: Any, general: Any, first: int, last: int, d: int, alpha: float) -> Any:
    """Return the log density at POINT less its constant, and the log-probability of some rows.

    The rows' scores go to their places, and their sums in the log multipliers to `by_log`.
    `general` is None unless rows may have open counts or extra zeros, so Numba drops that code.
    """
    inputs, kinds, small, tables, memory, has_shared, block = problem
    counts, lam, lam_shared = inputs[0], inputs[1], inputs[2]
    k, vectors, prior = counts.shape[1], vectors_at(memory, 0), spread(0.0)
    scale, by_log = vectors_at(memory, FIRST_FREE), vectors_at(memory, FIRST_FREE + k + 1)
    for i in range(k + 1):
        logs = spread(small[OFFSETS, i])
        for a in range(d):
            logs += vectors[POINT + a] * small[LOADINGS + a, i]
        is_needed = (i < k or has_shared or general is not None) and (i == 0 or alpha == 0.0)
        scale[i], by_log[i] = exp(minimum(logs, 200.0)) if is_needed else scale[0], spread(0.0)
    for a in range(d):
        prior -= 0.5 * vectors[POINT + a] * vectors[POINT + a]
        vectors[PRIOR_SLOPE + a] = -1.0 * vectors[POINT + a]
    if alpha > 0.0:
        t = vectors[POINT] * small[LOADINGS, 0]
        remainder = exp_remainder(t, scale[0])
        prior -= alpha * remainder
        vectors[PRIOR_SLOPE] -= math.sqrt(alpha) * (0.5 * t * t + remainder)
        vectors[PRIOR_SLOPE + 1] = remainder
    given = spread(0.0)
    for j in range(uint64(first), uint64(last)):
        row = np.int64(j) - first
        out, value = vectors_at(memory, FIRST_FREE + 5 * (k + 1) + 2 * row * (3 * k + 1)), given
        if kinds[row] == SEPARATE:
            value = separate_row(inputs, j, scale, tables, out)
        elif kinds[row] == TIED:
            value = tied_row(inputs, j, scale, tables, block, out)
        if general is not None:
            psi, open_work = general
            if kinds[row] == OPEN:
                value = open_row(inputs, j, scale, tables, open_work, out)
            if psi.size:
                value = _inflate(counts, j, psi[at(j, psi.size)], value, out)
        if has_shared or general is not None:
            by_log[k] += out[k] * lam_shared[at(j, lam_shared.size)]
        given += value
        for i in range(k):
            by_log[i] += out[i] * lam[at(j, lam.shape[0]), i]
    return prior, given


@helper
def _whiten(small: Floats, d: int) -> None:
    """Set AXES to rows along which CURVATURE is 1, taking it to be at least the prior's."""
    for a in range(d):
        for c in range(d):
            small[AXES + a, c] = 1.0 * (a == c)
        left = small[CURVATURE + a, a]
        for b in range(a):
            overlap = 0.0
            for c in range(d):
                overlap += (small[CURVATURE + a, c] + small[CURVATURE + c, a]) * small[AXES + b, c]
            overlap = overlap / 2 if abs(overlap) < 1e150 else 0.0
            left -= overlap * overlap
            for c in range(d):
                small[AXES + a, c] -= overlap * small[AXES + b, c]
        length = 0.0
        for c in range(d):
            length += small[AXES + a, c] * small[AXES + a, c]
        shrink = 1.0 / math.sqrt(min(left, 1e300) if left > length else length)
        for c in range(d):
            small[AXES + a, c] *= shrink


@helper
def _largest_move(small: Floats, row: int, d: int, n_rates: int) -> float:
    """Return how far a step in u moves any log multiplier."""
    result = 0.0
    for i in range(n_rates):
        move = 0.0
        for a in range(d):
            move += small[row, a] * small[LOADINGS + a, i]
        result = max(result, abs(move))
    return result


@helper
def newton_step(small: Floats, memory: Floats, d: int, k: int, limit: float) -> tuple[float, float]:
    """Move MODE, from the scores there and at a nudge along each axis. Return twice the gain that
    the step promised, and the limit on the next one."""
    vectors, by_log = vectors_at(memory, 0), vectors_at(memory, FIRST_FREE + k + 1)
    for a in range(d):
        slopes = vectors[PRIOR_SLOPE + a]
        for i in range(k + 1):
            slopes += by_log[i] * small[LOADINGS + a, i]
        slopes = where((slopes > -1e300) & (slopes < 1e300), slopes, 0.0)
        small[SLOPE, a], small[STEP, a] = lane(slopes, 0), 0.0
        for b in range(d):
            small[CURVATURE + b, a] = (lane(slopes, 0) - lane(slopes, b + 1)) * (1 / NUDGE)
    _whiten(small, d)
    gain = turn = 0.0
    for a in range(d):
        along = 0.0
        for c in range(d):
            along += small[AXES + a, c] * small[SLOPE, c]
        gain += along * along
        for c in range(d):
            small[STEP, c] += along * small[AXES + a, c]
    for a in range(d):
        turn, small[PREVIOUS, a] = turn + small[STEP, a] * small[PREVIOUS, a], small[STEP, a]
    limit = limit / 2 if turn < 0.0 else limit
    shrink = 1.0 / max(_largest_move(small, STEP, d, k + 1) / limit, 1.0)
    for a in range(d):
        small[MODE, a] += small[STEP, a] * shrink
    return gain, limit


@helper
def _set_axes(small: Floats, d: int, n_rates: int, depth: float, strip: float) -> float:
    """Set AXES to the lattice's steps, and return the log of a cell's volume."""
    for i in range(n_rates):
        for a in range(d if small[SHARPNESS, i] > 0.0 else 0):
            for b in range(d):
                both = small[LOADINGS + a, i] * small[LOADINGS + b, i]
                small[CURVATURE + a, b] += both * small[SHARPNESS, i]
    _whiten(small, d)
    volume = 1.0
    for a in range(d):
        steepest = _largest_move(small, AXES + a, d, n_rates)
        step = 2 * math.pi / (math.sqrt(2 * depth) + strip * depth * steepest)
        for c in range(d):
            small[AXES + a, c] *= step
        volume *= small[AXES + a, a]
    return math.log(volume)


@helper
def _load_unit(
    problem: Any, first: int, last: int, loadings: Floats, unit: int, is_gamma: bool, sizes: Floats
) -> tuple[bool, float]:
    """Start a unit's small matrices. Return if its parameters are valid, and any gamma shape."""
    counts, small = problem[0][0], problem[2]
    k, unit, valid, alpha = counts.shape[1], at(uint64(unit), loadings.shape[0]), True, 0.0
    if is_gamma:
        valid = 0.0 <= loadings[unit, 0, 0] <= 1e4
        alpha = 1.0 / max(loadings[unit, 0, 0], MIN_VARIANCE)
    least = np.inf
    for i in range(k + 1):
        small[OFFSETS, i] = sharpness = 0.0
        for a in range(loadings.shape[1]):
            small[MODE, a] = small[PREVIOUS, a] = 0.0
            if is_gamma:
                small[LOADINGS, i] = 1.0 / math.sqrt(alpha)
            else:
                small[LOADINGS + a, i] = loading = loadings[unit, a, i]
                small[OFFSETS, i] -= 0.5 * loading * loading
                valid &= abs(loading) <= MAX_LOADING
        # The chance of "n or more" is a step in u, as steep as the peak of the count n.
        for j in range(first, last if i < k else first):
            sharpness += counts[j, i] - AT_LEAST if AT_LEAST < counts[j, i] <= LAST_CODE else 0
        sharpness += sizes[i] if sizes.size else 0.0
        small[SHARPNESS, i], least = sharpness + (least if i == k else 0.0), min(least, sharpness)
    return valid, alpha


@helper
def _add_neighbours(
    memory: Floats, d: int, matters: Lanes, tile: int, stamp: int, grid: Any, queued: int
) -> int:
    """Queue the new tiles beyond each face of this one on which a node matters."""
    (stamps, queue), bits, vectors = grid, GRID_BITS[d], vectors_at(memory, 0)
    for a in range(d):
        place, edge = (tile >> (a * bits)) & ((1 << bits) - 1), 0.5 * (TILE[d, a] - 1)
        for side in (-1, 1):
            other = tile + side * (1 << (a * bits))
            inside = 0 <= place + side < 1 << bits
            if inside and any_lane(matters & (vectors[PATTERN + a] == side * edge)):  # noqa: SIM102
                if stamps[other] != stamp:
                    stamps[other], queue[queued], queued = stamp, other, queued + 1
    return queued


@helper
def _sum_units(
    problem: Any, general: Any, edges: Ints, loadings: Floats, rule: Any, grid: Any, results: Any
) -> None:
    inputs, kinds, small, _, memory, has_shared, _ = problem
    is_gamma, depth, strip, sizes = rule
    logp, d_lam, d_shared, d_rho, d_variance, d_loadings, nodes, node_edges = results
    k, d, vectors, queue = inputs[0].shape[1], loadings.shape[1], vectors_at(memory, 0), grid[1]
    by_log = vectors_at(memory, FIRST_FREE + k + 1)
    moments, first_row = vectors_at(memory, FIRST_FREE + 2 * (k + 1)), FIRST_FREE + 5 * (k + 1)
    width, bits, centre, stride, n_nodes, nudges = 3 * k + 1, GRID_BITS[d], 0, 1, 0, spread(0.0)
    for j in range(WIDTH):
        nudges = with_lane(nudges, j, j - 1)
    for a in range(d):
        for j in range(WIDTH):
            offset = j // stride % TILE[d, a] - 0.5 * (TILE[d, a] - 1)
            vectors[PATTERN + a] = with_lane(vectors[PATTERN + a], j, offset)
        centre, stride = centre + (1 << (a * bits + bits - 1)), stride * TILE[d, a]

    for unit in range(len(logp)):
        first, last = (edges[unit], edges[unit + 1]) if edges.size else (unit, unit + 1)
        valid, alpha = _load_unit(problem, first, last, loadings, unit, is_gamma, sizes)
        for j in range(first, last):
            kinds[j - first] = kind = kind_of_row(inputs, uint64(j), has_shared)
            valid &= kind >= SEPARATE and (kind != OPEN or general is not None)
        # One loop serves the search for the mode and then the tiles, so it is compiled once.
        searches, limit, queued, done, grows = (
            MAX_ITERATIONS * valid,
            LONGEST_STEP,
            int(valid),
            0,
            True,
        )
        top, constant, mass, queue[0], grid[0][centre] = -1e300, 0.0, spread(0.0), centre, unit + 1
        while done < queued:
            tile = queue[done]
            for c in range(d):
                point = spread(small[MODE, c])
                for a in range(0 if searches else d):
                    place = ((tile >> (a * bits)) & ((1 << bits) - 1)) - (1 << (bits - 1))
                    point += (vectors[PATTERN + a] + place * TILE[d, a]) * small[AXES + a, c]
                vectors[POINT + c] = point + where(nudges == c, NUDGE * (searches > 0), 0.0)
            prior, given = _joint(problem, general, first, last, d, alpha)
            if searches:
                gain, limit = newton_step(small, memory, d, k, limit)
                grows = gain < NEAR
                searches = 0 if grows else searches - 1
                if not searches:
                    constant = _set_axes(small, d, k + 1, depth, strip)
                    constant -= 0.5 * d * math.log(2 * math.pi)
                    constant -= stirling_error(alpha)[0] if is_gamma else 0.0
                continue

            joint, kept = prior + given, 1.0 if done else 0.0
            if any_lane(joint > top):
                higher = largest(joint)
                kept, top = kept * math.exp(top - higher) if done else 0.0, higher
            weight, done = exp(joint - top), done + 1
            mass = mass * kept + weight
            for row in range(last - first):
                own = vectors_at(memory, first_row + 2 * row * width)
                for i in range(width if len(d_variance) else 2 * k + 1):
                    own[width + i] = own[width + i] * kept + weight * own[i]
            if is_gamma:
                total, t = spread(0.0), vectors[POINT] * small[LOADINGS, 0]
                for i in range(k + 1):
                    total += by_log[i]
                score = variance_score(alpha, t, vectors[PRIOR_SLOPE + 1], total)
                moments[0] = moments[0] * kept + weight * score
            for a in range(0 if is_gamma else d):
                for i in range(k + 1):
                    moved = (vectors[POINT + a] - small[LOADINGS + a, i]) * by_log[i]
                    moments[a * (k + 1) + i] = moments[a * (k + 1) + i] * kept + weight * moved
            for j in range(WIDTH if n_nodes + WIDTH <= nodes.shape[1] else 0):
                nodes[0, n_nodes + j] = lane(prior, j) + constant
                nodes[1, n_nodes + j] = lane(given, j)
                for a in range(d):
                    nodes[2 + a, n_nodes + j] = lane(vectors[POINT + a], j)
            n_nodes += WIDTH
            farther = spread(0.0)  # A further row's second moments lie where multipliers are large.
            for i in range(k + 1 if sizes.size else 0):
                move = spread(0.0)
                for a in range(d):
                    move += (vectors[POINT + a] - small[MODE, a]) * small[LOADINGS + a, i]
                farther = maximum(farther, 2.0 * move)
            if grows:
                matters = joint + farther > top - depth + 1.0
                matters &= joint > -np.inf
                queued = _add_neighbours(memory, d, matters, tile, unit + 1, grid, queued)

        whole = added(mass)
        inverse = 1.0 / whole if whole > 0.0 else 0.0
        logp[unit], node_edges[unit + 1] = top + math.log(whole) + constant, n_nodes
        for j in range(first, last):
            sums = vectors_at(memory, first_row + (2 * (j - first) + 1) * width)
            d_shared[j] = added(sums[k]) * inverse if has_shared or general is not None else 0.0
            for i in range(k):
                d_lam[j, i], d_rho[j, i] = (
                    added(sums[i]) * inverse,
                    added(sums[k + 1 + i]) * inverse,
                )
                if len(d_variance):
                    d_variance[j, i] = added(sums[2 * k + 1 + i]) * inverse
        for a in range(d):
            for i in range(d_loadings.shape[2]):
                d_loadings[unit, a, i] = added(moments[a * (k + 1) + i]) * inverse
        if is_gamma and inverse > 0.0:
            d_loadings[unit, 0, 0] += alpha * alpha * stirling_error(alpha)[1]


@expanded
def _run(
    inputs: Any, has_shared: bool, general: Any, edges: Ints, loadings: Floats, rule: Any, room: int
) -> tuple[Any, ...]:
    counts, lam, lam_shared, rho, variance = inputs
    check_shapes(counts, lam, lam_shared, rho)
    (n_rows, k), d, longest = counts.shape, loadings.shape[1], 1
    n_units = len(edges) - 1 if edges.size else n_rows
    if 1 != loadings.shape[0] != n_units or 1 < variance.shape[0] != n_rows:
        raise ValueError("The counts and the parameters differ in their number of rows.")
    if not 1 <= d <= 3 or loadings.shape[2] != (1 if rule[0] else k + 1) or variance.shape[1] != k:
        raise ValueError("The counts and the parameters differ in their number of margins.")
    for unit in range(len(edges) - 1):
        longest = max(longest, edges[unit + 1] - edges[unit])
    tables, small = np.empty((k, table_size(counts))), np.empty((SMALL, k + 3))
    clear(tables)
    memory = np.zeros(WIDTH * (FIRST_FREE + 5 * (k + 1) + 2 * longest * (3 * k + 1) + 1))
    cells, node_edges = 1 << (d * GRID_BITS[d]), np.zeros(n_units + 1, np.int64)
    grid = np.zeros(cells, np.int64), np.empty(cells, np.int64)
    results = (
        np.empty(n_units),
        np.empty((n_rows, k)),
        np.empty(n_rows),
        np.empty((n_rows, k)),
        np.empty((n_rows if variance.shape[0] else 0, k)),
        np.empty((n_units, d, loadings.shape[2])),
        np.empty((2 + d, room)),
        node_edges,
    )
    kinds, block = np.empty(longest, np.int64), np.zeros(block_size(k))
    problem = inputs, kinds, small, tables, memory, has_shared, block
    _sum_units(problem, general, edges, loadings, rule, grid, results)
    return results


_COMMON = (
    *(ints(2), floats(2), floats(1), floats(2), floats(2), floats(3), ints(1)),
    *(numba.boolean, numba.float64, numba.float64, floats(1), numba.int64, numba.boolean),
)


@kernel(*_COMMON)
def lattice_kernel(
    counts: Ints,
    lam: Floats,
    lam_shared: Floats,
    rho: Floats,
    variance: Floats,
    loadings: Floats,
    edges: Ints,
    is_gamma: bool,
    depth: float,
    strip: float,
    sizes: Floats,
    room: int,
    has_shared: bool,
) -> tuple[Any, ...]:
    """Sum over the latent variables of rows with no open counts or extra zeros.

    A gamma multiplier gives its variance as its one loading. With no `edges`, each row is a unit.
    `sizes` is empty, or the counts of a further row that the nodes must serve for too.

    Return each unit's log-probability; each row's four scores; each unit's score in the loadings;
    up to `room` nodes, as their log weight, log-probability and point; and each unit's first node.
    """
    inputs = counts, lam, lam_shared, rho, variance
    return _run(inputs, has_shared, None, edges, loadings, (is_gamma, depth, strip, sizes), room)


@kernel(*_COMMON, floats(1))
def general_lattice_kernel(
    counts: Ints,
    lam: Floats,
    lam_shared: Floats,
    rho: Floats,
    variance: Floats,
    loadings: Floats,
    edges: Ints,
    is_gamma: bool,
    depth: float,
    strip: float,
    sizes: Floats,
    room: int,
    has_shared: bool,
    psi: Floats,
) -> tuple[Any, ...]:
    """The same for any rows. It takes longer to compile. `psi` may be empty, and gets no score."""
    inputs, k = (counts, lam, lam_shared, rho, variance), counts.shape[1]
    each = np.empty((3, WIDTH, k))
    at_nodes = np.empty((WIDTH, k), np.int64), each[0], np.empty(WIDTH), each[1], each[2]
    open_results, open_tables = open_arrays(counts, WIDTH)
    general = psi, (at_nodes, open_results, open_tables)
    return _run(inputs, has_shared, general, edges, loadings, (is_gamma, depth, strip, sizes), room)
