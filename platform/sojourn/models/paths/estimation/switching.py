"""Customers' hidden chains and the distributions that they come from: the paper's steps 8 and 10 to 15.

The global draws integrate the customers' own rates and probabilities out, with the table counts of a Chinese
restaurant process (Zhou and Carin 2015). So they are all conjugate, and customers with short histories slow none.
"""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from sojourn.kernels.paths.jumps import MAX_RATE
from sojourn.kernels.paths.layout import Singles
from sojourn.kernels.paths.states import set_transitions
from sojourn.models.paths.estimation import priors
from sojourn.models.paths.estimation.state import Params
from sojourn.models.paths.estimation.structure import Structure
from sojourn.statistics.arrays import Floats

_FLOOR = 1e-7  # of a probability or a rate, so that no path is impossible in single precision


class CustomerChains(NamedTuple):
    """The parameters of each customer's hidden chain. Each array also has a last axis for the lane."""

    relative_rates: Floats  # (tiles, states) λ_is / θ_s
    rates: Singles  # (tiles, states, states) λ_is P_i
    transitions: Singles  # (tiles, states + 1, states) exp(Q_i), then ν_i


class SwitchingSums(NamedTuple):
    """The sufficient statistics of the global switching parameters. Those of shards add up."""

    exits: Floats  # (states,) jumps out of each state
    exposure: Floats  # (states,) relative rate times time
    log_exposure: Floats  # (states,) log(1 + θ·time)
    exit_tables: Floats  # (states,) the table counts of the exits
    tables: Floats  # (states + 1, states) those of the jumps, then of the starts
    extra_tables: Floats  # (states + 1,) tables beyond each customer's first
    log_fractions: Floats  # (states + 1,) of the Beta draws that make the concentration conjugate


def draw_customer_chains(
    structure: Structure, params: Params, counts: Singles, time: Singles, rng: Generator
) -> CustomerChains:
    """Draw λ_is, P_i and ν_i given each customer's `counts` and `time`; with zeros, from the prior."""
    scale = params.rate_scale[:, None]
    relative_rates = np.ones(time.shape)
    probabilities = np.broadcast_to(params.shares[..., None], counts.shape).astype(np.float32, order="C")
    if structure.spec.heterogeneity and structure.states > 1:
        exits = counts[:, :-1].sum(axis=2)
        relative_rates = rng.standard_gamma(params.rate_shape[:, None] + exits) / (1 + scale * time)
        rows = slice(-1 if structure.states == 2 else 0, None)  # of two states, a jump has only one to go to
        dirichlet = params.concentration[:, None] * params.shares
        gammas = rng.standard_gamma(dirichlet[rows, :, None] + counts[:, rows])
        gammas += 1e-300  # all may underflow
        probabilities[:, rows] = gammas / gammas.sum(axis=2, keepdims=True)
    np.maximum(probabilities, _FLOOR, out=probabilities)

    leaving = np.clip(scale * relative_rates, _FLOOR, MAX_RATE)
    rates = probabilities[:, :-1] * structure.reachable[:-1, :, None] * leaving[:, :, None]
    chains = CustomerChains(relative_rates, rates.astype(np.float32, order="C"), transitions=probabilities)
    set_transitions(chains.rates, chains.transitions)  # exp(Q_i) takes the place of P_i
    return chains


def sum_customer_chains(
    params: Params, relative_rates: Floats, counts: Singles, time: Singles, rng: Generator
) -> SwitchingSums:
    """A shard's sums where each customer has their own chain, with the auxiliary variables drawn afresh."""
    totals = counts.sum(axis=2)
    tables = np.zeros(params.shares.shape)
    extra_tables = np.zeros(len(params.shares))
    log_fractions = np.zeros(len(params.shares))
    for row, concentration in enumerate(params.concentration):
        for state, share in enumerate(params.shares[row]):
            tables[row, state] = _draw_tables(counts[:, row, state], concentration * share, rng)
        events = totals[:, row]
        extra_tables[row] = tables[row].sum() - np.count_nonzero(events)
        log_fractions[row] = np.log(rng.beta(concentration + 1, events[events > 1] - 1)).sum()
    exit_tables = [_draw_tables(totals[:, state], shape, rng) for state, shape in enumerate(params.rate_shape)]
    return SwitchingSums(
        exits=totals[:, :-1].sum(axis=(0, 2), dtype=float),
        exposure=(relative_rates * time).sum(axis=(0, 2)),
        log_exposure=np.log1p(params.rate_scale[:, None] * time).sum(axis=(0, 2)),
        exit_tables=np.array(exit_tables),
        tables=tables,
        extra_tables=extra_tables,
        log_fractions=log_fractions,
    )


def sum_common_chain(counts: Singles, time: Singles) -> SwitchingSums:
    """A shard's sums where all customers have the same chain, so that the counts themselves are sufficient."""
    totals = counts.sum(axis=(0, 3), dtype=float)
    unused = np.zeros(1)
    return SwitchingSums(
        exits=totals[:-1].sum(axis=1),
        exposure=time.sum(axis=(0, 2), dtype=float),
        log_exposure=unused,
        exit_tables=unused,
        tables=totals,
        extra_tables=unused,
        log_fractions=unused,
    )


def draw_switching(structure: Structure, params: Params, sums: SwitchingSums, rng: Generator) -> Params:
    """Draw the global parameters of the hidden chains: the paper's steps 12 to 15."""
    if structure.states == 1:
        return params
    gammas = rng.standard_gamma((priors.SHARES_CONCENTRATION + sums.tables) * structure.reachable)
    params = params._replace(shares=gammas / gammas.sum(axis=1, keepdims=True))
    if structure.spec.heterogeneity:
        prior_shape = priors.hyperprior_shape(structure)
        rate = prior_shape / structure.reachable.sum(axis=1) - sums.log_fractions
        params = params._replace(concentration=rng.standard_gamma(prior_shape + sums.extra_tables) / rate)
        # The shape's draw leaves the relative rates stale and the scale's needs them, so a sweep makes only one.
        if rng.random() < 0.5:
            shape = rng.standard_gamma(prior_shape + sums.exit_tables) / (prior_shape + sums.log_exposure)
            return params._replace(rate_shape=shape)
    scale = rng.standard_gamma(priors.RATE_SCALE_SHAPE + sums.exits) / (priors.RATE_SCALE_RATE + sums.exposure)
    return params._replace(rate_scale=scale)


def _draw_tables(counts: Singles, concentration: float, rng: Generator) -> int:
    """The tables of all customers, where each one's event j + 1 opens one with probability α / (α + j)."""
    customers_by_count = np.bincount(counts[counts > 0].astype(np.int64))
    with_more_than = customers_by_count[:0:-1].cumsum()[::-1]  # j events, for j from 0
    probabilities = concentration / (concentration + np.arange(len(with_more_than)))
    return int(rng.binomial(with_more_than, probabilities).sum())
