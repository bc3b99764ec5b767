"""The likelihood of a layer's clicks (equation 3), filters (4) and purchases (6), given each lane's (β, η).

Only the winner's utility u* is kept between sweeps. The losers' are drawn afresh, which makes the likelihood Gaussian,
or integrated out: a loser with mean utility v then adds log Φ(u* - v), and a winner -(u* - v)²/2. A `score` is the
gradient in (β, η), and a `gram` the negated Hessian's lower triangle, packed by rows.
"""

from typing import NamedTuple

from sojourn.kernels.distributions import below, cdf, log_cdf, log_cdf_terms, quantile, uniform
from sojourn.kernels.jit import at, members, signed
from sojourn.kernels.journey.filters import add_filter, filter_mean
from sojourn.kernels.journey.layout import Singles, Tiles, Unsigned
from sojourn.kernels.lanes import (
    Lanes,
    allocating,
    clear,
    fill,
    lanes,
    lanewise,
    maximum,
    minimum,
    routine,
    where,
    zeros,
)

ABSENT = 1e4  # how far below the winner a lane lies that holds no alternative


class StepWorkspace(NamedTuple):
    """The tiles as lanes, with scratch arrays that hold a number for each alternative of one slot."""

    tiles: Tiles
    winner_utility: Lanes
    filters: Singles
    stream: Lanes
    margins: Lanes  # u* - v
    gradients: Lanes  # of each alternative's log density, in its mean utility v
    curvatures: Lanes  # the negated second derivatives
    weighted: Lanes  # the curvatures times one column of X


@allocating
def step_workspace(tiles: Tiles, winner_utility: Singles, filters: Singles, seeds: Unsigned) -> StepWorkspace:
    """A `StepWorkspace` whose lanes are views of these arrays."""
    as_lanes = Tiles(
        tiles.layers,
        tiles.slots,
        tiles.lines,
        lanes(tiles.customer),
        lanes(tiles.journey),
        lanes(tiles.rows),
        lanes(tiles.intercept),
        lanes(tiles.side),
        lanes(tiles.winner),
        lanes(tiles.x),
        lanes(tiles.query_slot),
        lanes(tiles.query_value),
        lanes(tiles.filtered),
        lanes(tiles.controls),
    )
    spare = zeros((4, largest_group(tiles.lines) + 1))
    return StepWorkspace(as_lanes, lanes(winner_utility), filters, lanes(seeds), spare[0], spare[1], spare[2], spare[3])


@routine
def largest_group(offsets: Unsigned) -> int:
    """The size of the largest group, given the groups' offsets."""
    largest = 0
    for group in range(len(offsets) - 1):
        largest = max(largest, len(members(offsets, group)))
    return largest


@lanewise
def _fill_margins(workspace: StepWorkspace, slot: int, beta: Lanes) -> int:
    """Set the margin u* - v of each alternative of a slot. Returns the number of alternatives."""
    tiles = workspace.tiles
    margins = workspace.margins
    x = tiles.x[signed(tiles.lines[slot]) : signed(tiles.lines[slot + 1])]
    intercepts = len(beta) - x.shape[1]
    winner_utility = workspace.winner_utility[slot]
    rows = tiles.rows[slot]
    base_margin = winner_utility
    side_margin = fill(ABSENT)
    slopes = beta[intercepts:]
    for i in range(intercepts):
        base_margin = where(tiles.intercept[slot] == i, winner_utility - beta[i], base_margin)
        side_margin = where(tiles.side[slot] == i, winner_utility - beta[i], side_margin)
    for row in range(len(x)):
        margin = base_margin
        for a in range(x.shape[1]):
            margin -= slopes[a] * x[row, a]
        margins[row] = where(rows > row, margin, ABSENT)
    margins[len(x)] = side_margin
    return len(x) + 1


@lanewise
def _add_slot(workspace: StepWorkspace, slot: int, score: Lanes, gram: Lanes) -> None:
    """Add X'r to the score and X'WX to the gram, where r and W are the workspace's gradients and curvatures."""
    tiles = workspace.tiles
    gradients = workspace.gradients
    curvatures = workspace.curvatures
    weighted = workspace.weighted
    x = tiles.x[signed(tiles.lines[slot]) : signed(tiles.lines[slot + 1])]
    intercepts = len(score) - x.shape[1]
    intercept = tiles.intercept[slot]
    side = tiles.side[slot]
    gradient = fill(0.0)
    curvature = fill(0.0)
    for row in range(len(x)):
        gradient += gradients[row]
        curvature += curvatures[row]
    for i in range(intercepts):
        score[i] += where(intercept == i, gradient, where(side == i, gradients[len(x)], 0.0))
        gram[at(i * (i + 3) >> 1)] += where(intercept == i, curvature, where(side == i, curvatures[len(x)], 0.0))
    for a in range(x.shape[1] if len(x) else 0):
        gradient = fill(0.0)
        curvature = fill(0.0)
        diagonal = fill(0.0)
        for row in range(len(x)):
            weighted[row] = curvatures[row] * x[row, a]
            gradient += gradients[row] * x[row, a]
            curvature += weighted[row]
            diagonal += weighted[row] * x[row, a]
        gram_row = gram[(intercepts + a) * (intercepts + a + 1) >> 1 :]
        score[at(intercepts + a)] += gradient
        gram_row[at(intercepts + a)] += diagonal
        for i in range(intercepts):
            gram_row[i] += where(intercept == i, curvature, 0.0)
        for b in range(0, a, 2):
            first = fill(0.0)
            second = fill(0.0)
            for row in range(len(x)):
                first += weighted[row] * x[row, at(b)]
                second += weighted[row] * x[row, at(b + 1)]
            gram_row[at(intercepts + b)] += first
            if b + 1 < a:
                gram_row[at(intercepts + b + 1)] += second


@routine
def log_density(workspace: StepWorkspace, layer: int, beta: Lanes) -> Lanes:
    """The log density of a layer's choices, winners' utilities and filter decisions."""
    tiles = workspace.tiles
    value = fill(0.0)
    for slot in members(tiles.slots, layer):
        winner = tiles.winner[slot]
        for k in range(_fill_margins(workspace, slot, beta)):
            margin = workspace.margins[k]
            value += where(winner == k, -0.5 * margin * margin, log_cdf(margin))
    for level in range(len(workspace.filters)):
        sign = tiles.filtered[layer, level]
        value += abs(sign) * log_cdf(sign * filter_mean(workspace.filters[level], tiles.controls[layer, level], beta))
    return value


@routine
def integrate_losers(workspace: StepWorkspace, layer: int, beta: Lanes, score: Lanes, gram: Lanes) -> Lanes:
    """`log_density`, with its score and gram. Rare clicks hold β far less tightly here than their utilities would."""
    tiles = workspace.tiles
    value = fill(0.0)
    clear(score)
    clear(gram)
    for slot in members(tiles.slots, layer):
        winner = tiles.winner[slot]
        for k in range(_fill_margins(workspace, slot, beta)):
            margin = workspace.margins[k]
            term, gradient, curvature = log_cdf_terms(margin)
            value += where(winner == k, -0.5 * margin * margin, term)
            workspace.gradients[k] = where(winner == k, margin, -gradient)
            workspace.curvatures[k] = where(winner == k, 1.0, curvature)
        _add_slot(workspace, slot, score, gram)
    for level in range(len(workspace.filters)):
        alpha = workspace.filters[level]
        sign = tiles.filtered[layer, level]
        term, gradient, curvature = log_cdf_terms(sign * filter_mean(alpha, tiles.controls[layer, level], beta))
        value += abs(sign) * term
        add_filter(alpha, sign * gradient, abs(sign) * curvature, score, gram)
    return value


@routine
def draw_utilities(workspace: StepWorkspace, layer: int, beta: Lanes, score: Lanes, gram: Lanes) -> None:
    """Draw each step's losers given its winner, and then the winner (steps 1 to 3 of Appendix C).

    The score becomes X'(u - Xβ), and the gram X'X.
    """
    tiles = workspace.tiles
    errors = workspace.gradients
    stream = workspace.stream
    clear(score)
    clear(gram)
    for slot in members(tiles.slots, layer):
        winner = tiles.winner[slot]
        count = _fill_margins(workspace, slot, beta)
        lead = workspace.winner_utility[slot]  # over the runner-up
        winner_error = fill(0.0)
        for k in range(count):  # two short loops keep more of the processor busy than one long one
            errors[k] = cdf(workspace.margins[k]) * uniform(stream)
        for k in range(count):
            margin = workspace.margins[k]
            errors[k] = where(margin < ABSENT, minimum(quantile(errors[k]), margin), 0.0)
            workspace.curvatures[k] = where(margin < ABSENT, 1.0, 0.0)
            lead = where((winner == k) | (lead < margin - errors[k]), lead, margin - errors[k])
            winner_error = where(winner == k, margin, winner_error)
        error = -below(lead - winner_error, stream)[0]
        workspace.winner_utility[slot] = where(
            winner < 0.0, 0.0, maximum(workspace.winner_utility[slot] - winner_error + error, 0.0)
        )
        for k in range(count):
            errors[k] = where(winner == k, error, errors[k])
        _add_slot(workspace, slot, score, gram)
    for level in range(len(workspace.filters)):
        alpha = workspace.filters[level]
        sign = tiles.filtered[layer, level]
        error = -sign * below(sign * filter_mean(alpha, tiles.controls[layer, level], beta), stream)[0]
        add_filter(alpha, error, abs(sign), score, gram)
