"""Rows of estimates.csv, and their draws, on the scale of the user's columns."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from numpy.random import Generator
from scipy import special

from sojourn.modelling.estimates import from_interval, joined
from sojourn.modelling.names import set_apart
from sojourn.models.demand.data.groups import label
from sojourn.models.demand.encoding.encoding import Encoding
from sojourn.models.demand.estimates.curves import BinnedSums
from sojourn.models.demand.estimates.uncertainty import Uncertainty, log_odds, share_interval
from sojourn.models.demand.estimation.first_stage import coefficients
from sojourn.models.demand.estimation.parameters import Parameters
from sojourn.statistics.arrays import Floats


class Estimates(NamedTuple):
    """Rows of estimates.csv, with draws of each."""

    table: pd.DataFrame
    draws: Floats  # (chain, draw, row of the table)


class _Quantity(NamedTuple):
    """Some rows of estimates, worked out at each point of an `Uncertainty`."""

    parameter: str
    segment: int | str  # from 1, or "" for all segments together
    terms: Sequence[str]
    values: Floats  # (points, terms), or (points,) for one term


def of_fit(group: str, encoding: Encoding, uncertainty: Uncertainty, sums: BinnedSums, rng: Generator) -> Estimates:
    """The estimates of a group's chosen fit: its responses to price, and its coefficients."""
    quantities = _price_responses(encoding, uncertainty.points, sums) + _coefficients(encoding, uncertainty.points)
    return _estimates(group, quantities, uncertainty, rng)


def of_uncorrected(
    group: str, encoding: Encoding, uncertainty: Uncertainty, sums: BinnedSums, rng: Generator
) -> Estimates:
    """The price effects and elasticities of the fit that leaves the instrument out."""
    quantities = [
        quantity._replace(parameter=f"{quantity.parameter}_uncorrected")
        for quantity in _price_responses(encoding, uncertainty.points, sums)
        if quantity.parameter != "share"
    ]
    return _estimates(group, quantities, uncertainty, rng)


def dataset(parts: Sequence[Estimates]) -> xr.Dataset:
    """The draws as a variable for each parameter, labelled group/term. Where a part has fewer, the rest are NaN."""
    most_draws = max(part.draws.shape[1] for part in parts)
    padded = []
    for part in parts:
        lacking = most_draws - part.draws.shape[1]
        padded.append(np.pad(part.draws, [(0, 0), (0, lacking), (0, 0)], constant_values=np.nan))
    draws = np.concatenate(padded, axis=2)

    variables = {}
    coordinates: dict[str, list[object]] = {"chain": list(range(len(draws))), "draw": list(range(most_draws))}
    for name, rows in joined(part.table for part in parts).groupby("parameter", sort=False):
        variables[name] = (("chain", "draw", f"{name}_term"), draws[..., rows.index])
        coordinates[f"{name}_term"] = list(map(label, rows["group"], rows["term"]))
    return xr.Dataset(variables, coordinates)


def _estimates(group: str, quantities: Sequence[_Quantity], uncertainty: Uncertainty, rng: Generator) -> Estimates:
    parameters = [quantity.parameter for quantity in quantities for _ in quantity.terms]
    groups = [label(group, quantity.segment) for quantity in quantities for _ in quantity.terms]
    terms = [term for quantity in quantities for term in quantity.terms]
    values = np.column_stack([quantity.values for quantity in quantities])
    table = from_interval(parameters, uncertainty.interval(values), terms, groups)

    is_share = np.equal(parameters, "share")
    of_shares = share_interval(uncertainty, values[:, is_share])
    table.loc[is_share, "lower"] = of_shares.lower
    table.loc[is_share, "upper"] = of_shares.upper
    values[:, is_share] = log_odds(values[:, is_share])
    draws = uncertainty.draws(values, rng)
    draws[:, is_share] = special.expit(draws[:, is_share])
    return Estimates(table, draws[None])


def _price_responses(encoding: Encoding, points: Sequence[Parameters], sums: BinnedSums) -> list[_Quantity]:
    """The overall elasticity, and each segment's α for one unit of currency, elasticity and share."""
    segments = points[0].segments
    price = np.array([point.price for point in points]) / encoding.mean_price
    quantities = [_Quantity("elasticity", "", ["price"], sums.elasticity())]
    for k in range(segments):
        quantities.append(_Quantity("price", k + 1, ["price"], price[:, k]))
        if segments > 1:
            quantities.append(_Quantity("elasticity", k + 1, ["price"], sums.segment_elasticities()[:, k]))
            quantities.append(_Quantity("share", k + 1, ["bookings"], sums.shares()[:, k]))
    return quantities


def _coefficients(encoding: Encoding, points: Sequence[Parameters]) -> list[_Quantity]:
    """γ, β, μ and the first stage. Absorbed effects leave the baseline's intercept with no meaning."""
    quantities = []
    for segment, control in enumerate(np.transpose([point.control for point in points]), 1):
        quantities.append(_Quantity("control", segment, ["residual"], control / encoding.mean_price))
    baseline = np.array([point.baseline for point in points]) @ encoding.baseline.to_user_scale().T
    first = 1 if encoding.absorbed else 0
    quantities.append(_Quantity("baseline", "", encoding.baseline.terms[first:], baseline[:, first:]))
    for segment, mix in enumerate(np.stack([point.mix for point in points], axis=1), 1):
        quantities.append(_Quantity("mix", segment, encoding.mix.terms, mix @ encoding.mix.to_user_scale().T))
    return quantities + _first_stage(
        encoding, np.array([coefficients(encoding, point.first_stage) for point in points])
    )


def _first_stage(encoding: Encoding, first_stage: Floats) -> list[_Quantity]:
    """The effects on the log of the user's price, and σ, from first stages of shape (points, parameters)."""
    if not encoding.instrument:
        return []
    width = encoding.controls.width
    instrument = first_stage[:, width:-1] @ encoding.instrument.to_user_scale()[:, 1:].T
    controls = first_stage[:, :width] @ encoding.controls.to_user_scale().T
    # The intercept takes up the instrument's centring and the unit of price.
    controls[:, 0] += instrument[:, 0] + np.log(encoding.mean_price)
    terms = set_apart([*encoding.instrument.terms[1:], *encoding.controls.terms], ["sigma"])
    return [
        _Quantity("first_stage", "", terms, np.hstack([instrument[:, 1:], controls])),
        _Quantity("first_stage", "", ["sigma"], np.sqrt(first_stage[:, -1])),
    ]
