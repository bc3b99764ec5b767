"""Customers' hidden chains and the distributions that they come from: the paper's steps 8 and 10 to 15.

The global draws integrate the customers' own rates and chances out, with the table counts of a Chinese restaurant
process (Zhou and Carin 2015). So they are all conjugate, and a customer with no history to speak of slows none.
"""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from sojourn.kernels.paths.jumps import FASTEST
from sojourn.kernels.paths.layout import Singles
from sojourn.kernels.paths.states import set_transitions
from sojourn.models.paths.state import RATE_PRIOR, Params, Structure
from sojourn.statistics.arrays import Floats

_LEAST = 1e-7  # of a chance or a rate, so that no path is impossible in single precision


class OwnChains(NamedTuple):
    """The last axis is the lane."""

    paces: Floats  # (tiles, states) λ_is / θ_s
    rates: Singles  # (tiles, states, states) λ_is P_i
    moves: Singles  # (tiles, states + 1, states) exp(Q_i), then ν_i


class ChainSums(NamedTuple):
    exits: Floats  # (states,)
    exposure: Floats  # (states,) pace times time
    log_exposure: Floats  # (states,) log(1 + θ·time)
    exit_tables: Floats  # (states,)
    tables: Floats  # (states + 1, states)
    repeats: Floats  # (states + 1,) tables beyond each customer's first
    log_fractions: Floats  # (states + 1,) of the Beta draws that make the concentration conjugate


def draw_own_chains(structure: Structure, params: Params, counts: Singles, time: Singles, rng: Generator) -> OwnChains:
    """Given what each customer's chain has done; with zeros, from the prior."""
    scale, paces = params.rate_scale[:, None], np.ones(time.shape)
    moves = np.broadcast_to(params.shares[..., None], counts.shape).astype(np.float32, order="C")
    if structure.spec.heterogeneity and structure.states > 1:
        paces = rng.standard_gamma(params.rate_shape[:, None] + counts[:, :-1].sum(axis=2)) / (1 + scale * time)
        rows = slice(-1 if structure.states == 2 else 0, None)  # of two states, a jump has only one to go to
        weights = rng.standard_gamma((params.concentration[:, None] * params.shares)[rows, :, None] + counts[:, rows])
        weights += 1e-300
        moves[:, rows] = weights / weights.sum(axis=2, keepdims=True)
    np.maximum(moves, _LEAST, out=moves)
    rates = moves[:, :-1] * structure.possible[:-1, :, None] * np.clip(scale * paces, _LEAST, FASTEST)[:, :, None]
    chains = OwnChains(paces, rates.astype(np.float32, order="C"), moves)
    set_transitions(chains.rates, moves)
    return chains


def sum_chains(params: Params, paces: Floats, counts: Singles, time: Singles, rng: Generator) -> ChainSums:
    totals = counts.sum(axis=2)
    tables, repeats, log_fractions = np.zeros(params.shares.shape), *np.zeros((2, len(params.shares)))
    for row, concentration in enumerate(params.concentration):
        tables[row] = [
            _tables(counts[:, row, s], concentration * share, rng) for s, share in enumerate(params.shares[row])
        ]
        repeats[row] = tables[row].sum() - np.count_nonzero(totals[:, row])
        log_fractions[row] = np.log(rng.beta(concentration + 1, totals[:, row][totals[:, row] > 1] - 1)).sum()
    return ChainSums(
        exits=totals[:, :-1].sum(axis=(0, 2), dtype=float),
        exposure=(paces * time).sum(axis=(0, 2)),
        log_exposure=np.log1p(params.rate_scale[:, None] * time).sum(axis=(0, 2)),
        exit_tables=np.array([_tables(totals[:, s], shape, rng) for s, shape in enumerate(params.rate_shape)]),
        tables=tables,
        repeats=repeats,
        log_fractions=log_fractions,
    )


def sum_common_chain(counts: Singles, time: Singles) -> ChainSums:
    """Where all customers have the same chain."""
    tables, unused = counts.sum(axis=(0, 3), dtype=float), np.zeros(1)
    exits, exposure = tables[:-1].sum(axis=1), time.sum(axis=(0, 2), dtype=float)
    return ChainSums(exits, exposure, unused, unused, tables, unused, unused)


def _tables(counts: Singles, weight: float, rng: Generator) -> int:
    """Summed over customers: each one's event number j + 1 opens a table with the chance weight / (weight + j)."""
    beyond = np.bincount(counts[counts > 0].astype(np.int64))[:0:-1].cumsum()[::-1]
    return int(rng.binomial(beyond, weight / (weight + np.arange(len(beyond)))).sum())


def draw_switching(structure: Structure, params: Params, sums: ChainSums, rng: Generator) -> Params:
    if structure.states == 1:
        return params
    weights = rng.standard_gamma((1 + sums.tables) * structure.possible)
    params = params._replace(shares=weights / weights.sum(axis=1, keepdims=True))
    firmness = structure.firmness
    if structure.spec.heterogeneity:
        rate = firmness / structure.possible.sum(axis=1) - sums.log_fractions
        params = params._replace(concentration=rng.standard_gamma(firmness + sums.repeats) / rate)
        # The shape's draw leaves the paces stale and the scale's needs them, so a sweep makes one or the other.
        if rng.random() < 0.5:
            shape = rng.standard_gamma(firmness + sums.exit_tables) / (firmness + sums.log_exposure)
            return params._replace(rate_shape=shape)
    return params._replace(rate_scale=rng.standard_gamma(RATE_PRIOR[0] + sums.exits) / (RATE_PRIOR[1] + sums.exposure))
