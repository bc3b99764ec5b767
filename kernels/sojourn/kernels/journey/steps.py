"""The likelihood of a layer's clicks, purchases and filters, given each lane's (β, η).

Only the winner's utility is kept between sweeps, in `top`. The losers' are drawn afresh, which makes the likelihood
Gaussian, or integrated out: a loser then adds log Φ(top - v), and a winner -(top - v)²/2. A `score` is the gradient
in (β, η), and a `gram` the negated Hessian's lower triangle, packed by rows.
"""

from typing import NamedTuple

from sojourn.kernels.distributions import below, cdf, log_cdf, log_cdf_terms, quantile, uniform
from sojourn.kernels.jit import at, members, signed
from sojourn.kernels.journey.filters import add_filter, filter_mean
from sojourn.kernels.journey.layout import Index, Singles, Tiles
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


class Desk(NamedTuple):
    """The tiles as lanes, and room for a number for each alternative of a slot."""

    tiles: Tiles
    top: Lanes
    filters: Singles
    stream: Lanes
    rooms: Lanes  # top - v
    slopes: Lanes
    curvatures: Lanes
    weighted: Lanes


@allocating
def desk_for(tiles: Tiles, top: Singles, filters: Singles, seeds: Index) -> Desk:
    layers, slots, lines, customer, journey, rows, intercept, side, winner, x, slot, value, filtered, controls = tiles
    steps = lanes(rows), lanes(intercept), lanes(side), lanes(winner), lanes(x)
    journeys = lanes(slot), lanes(value), lanes(filtered), lanes(controls)
    seen = Tiles(layers, slots, lines, lanes(customer), lanes(journey), *(steps + journeys))
    room = zeros((4, largest_group(lines) + 1))
    return Desk(seen, lanes(top), filters, lanes(seeds), room[0], room[1], room[2], room[3])


@routine
def largest_group(offsets: Index) -> int:
    largest = 0
    for group in range(len(offsets) - 1):
        largest = max(largest, len(members(offsets, group)))
    return largest


@lanewise
def _fill_rooms(desk: Desk, slot: int, beta: Lanes) -> int:
    """Returns the number of alternatives."""
    tiles, rooms = desk.tiles, desk.rooms
    x = tiles.x[signed(tiles.lines[slot]) : signed(tiles.lines[slot + 1])]
    intercepts, top, rows = len(beta) - x.shape[1], desk.top[slot], tiles.rows[slot]
    level, side, slopes = top, fill(ABSENT), beta[intercepts:]
    for i in range(intercepts):
        level = where(tiles.intercept[slot] == i, top - beta[i], level)
        side = where(tiles.side[slot] == i, top - beta[i], side)
    for row in range(len(x)):
        room = level
        for a in range(x.shape[1]):
            room -= slopes[a] * x[row, a]
        rooms[row] = where(rows > row, room, ABSENT)
    rooms[len(x)] = side
    return len(x) + 1


@lanewise
def _add_slot(desk: Desk, slot: int, score: Lanes, gram: Lanes) -> None:
    """Add X'r and X'WX, where r and W are the desk's slopes and curvatures."""
    tiles, slopes, curvatures, weighted = desk.tiles, desk.slopes, desk.curvatures, desk.weighted
    x = tiles.x[signed(tiles.lines[slot]) : signed(tiles.lines[slot + 1])]
    intercepts, intercept, side = len(score) - x.shape[1], tiles.intercept[slot], tiles.side[slot]
    slope, curvature = fill(0.0), fill(0.0)
    for row in range(len(x)):
        slope += slopes[row]
        curvature += curvatures[row]
    for i in range(intercepts):
        score[i] += where(intercept == i, slope, where(side == i, slopes[len(x)], 0.0))
        gram[at(i * (i + 3) >> 1)] += where(intercept == i, curvature, where(side == i, curvatures[len(x)], 0.0))
    for a in range(x.shape[1] if len(x) else 0):
        slope, curvature, own = fill(0.0), fill(0.0), fill(0.0)
        for row in range(len(x)):
            weighted[row] = curvatures[row] * x[row, a]
            slope += slopes[row] * x[row, a]
            curvature += weighted[row]
            own += weighted[row] * x[row, a]
        line = gram[(intercepts + a) * (intercepts + a + 1) >> 1 :]
        score[at(intercepts + a)] += slope
        line[at(intercepts + a)] += own
        for i in range(intercepts):
            line[i] += where(intercept == i, curvature, 0.0)
        for b in range(0, a, 2):
            first, second = fill(0.0), fill(0.0)
            for row in range(len(x)):
                first += weighted[row] * x[row, at(b)]
                second += weighted[row] * x[row, at(b + 1)]
            line[at(intercepts + b)] += first
            if b + 1 < a:
                line[at(intercepts + b + 1)] += second


@routine
def log_density(desk: Desk, layer: int, beta: Lanes) -> Lanes:
    """Of the choices, the winners' utilities and the filter decisions."""
    tiles, value = desk.tiles, fill(0.0)
    for slot in members(tiles.slots, layer):
        winner = tiles.winner[slot]
        for k in range(_fill_rooms(desk, slot, beta)):
            room = desk.rooms[k]
            value += where(winner == k, -0.5 * room * room, log_cdf(room))
    for level in range(len(desk.filters)):
        sign = tiles.filtered[layer, level]
        value += abs(sign) * log_cdf(sign * filter_mean(desk.filters[level], tiles.controls[layer, level], beta))
    return value


@routine
def integrate_losers(desk: Desk, layer: int, beta: Lanes, score: Lanes, gram: Lanes) -> Lanes:
    """The same, with its derivatives. Rare clicks then hold β far less tightly than their utilities would."""
    tiles, value = desk.tiles, fill(0.0)
    clear(score)
    clear(gram)
    for slot in members(tiles.slots, layer):
        winner = tiles.winner[slot]
        for k in range(_fill_rooms(desk, slot, beta)):
            room = desk.rooms[k]
            term, slope, curvature = log_cdf_terms(room)
            value += where(winner == k, -0.5 * room * room, term)
            desk.slopes[k], desk.curvatures[k] = where(winner == k, room, -slope), where(winner == k, 1.0, curvature)
        _add_slot(desk, slot, score, gram)
    for level in range(len(desk.filters)):
        alpha, sign = desk.filters[level], tiles.filtered[layer, level]
        term, slope, curvature = log_cdf_terms(sign * filter_mean(alpha, tiles.controls[layer, level], beta))
        value += abs(sign) * term
        add_filter(alpha, sign * slope, abs(sign) * curvature, score, gram)
    return value


@routine
def draw_utilities(desk: Desk, layer: int, beta: Lanes, score: Lanes, gram: Lanes) -> None:
    """Draw each step's losers given its winner, then the winner. The score is X'(u - Xβ), and the gram X'X."""
    tiles, errors, stream = desk.tiles, desk.slopes, desk.stream
    clear(score)
    clear(gram)
    for slot in members(tiles.slots, layer):
        winner, count = tiles.winner[slot], _fill_rooms(desk, slot, beta)
        lead, own = desk.top[slot], fill(0.0)  # of the winner over the runner-up, and over its own mean
        for k in range(count):  # two short loops keep more of the processor busy than one long one
            errors[k] = cdf(desk.rooms[k]) * uniform(stream)
        for k in range(count):
            room = desk.rooms[k]
            errors[k] = where(room < ABSENT, minimum(quantile(errors[k]), room), 0.0)
            desk.curvatures[k] = where(room < ABSENT, 1.0, 0.0)
            lead = where((winner == k) | (lead < room - errors[k]), lead, room - errors[k])
            own = where(winner == k, room, own)
        error = -below(lead - own, stream)[0]
        desk.top[slot] = where(winner < 0.0, 0.0, maximum(desk.top[slot] - own + error, 0.0))
        for k in range(count):
            errors[k] = where(winner == k, error, errors[k])
        _add_slot(desk, slot, score, gram)
    for level in range(len(desk.filters)):
        alpha, sign = desk.filters[level], tiles.filtered[layer, level]
        error = -sign * below(sign * filter_mean(alpha, tiles.controls[layer, level], beta), stream)[0]
        add_filter(alpha, error, abs(sign), score, gram)
