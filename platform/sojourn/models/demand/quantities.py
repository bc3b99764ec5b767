"""Rows of estimates.csv, and their draws, on the scale of the user's columns."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from numpy.random import Generator

from sojourn.modelling.names import set_apart
from sojourn.models.demand.cells import label
from sojourn.models.demand.curves import Profile
from sojourn.models.demand.encoding import Encoding
from sojourn.models.demand.parameters import Parameters
from sojourn.models.demand.spread import Spread
from sojourn.schemas.run import ESTIMATE_COLUMNS
from sojourn.statistics.arrays import Floats

LABELS = ESTIMATE_COLUMNS[:3]
Part = tuple[str, int | str, Sequence[str], Floats]  # parameter, segment, terms, values of shape (points, terms)


class Estimates(NamedTuple):
    table: pd.DataFrame
    draws: Floats  # (chain, draw, row of the table)


def of_fit(group: str, encoding: Encoding, spread: Spread, sums: Profile, rng: Generator) -> Estimates:
    parts = [*_responses(encoding, spread.points, sums), *_coefficients(encoding, spread.points)]
    return _estimates(group, parts, spread, rng)


def of_uncorrected(group: str, encoding: Encoding, spread: Spread, sums: Profile, rng: Generator) -> Estimates:
    responses = _responses(encoding, spread.points, sums)
    parts = [(f"{part[0]}_uncorrected", *part[1:]) for part in responses if part[0] != "share"]
    return _estimates(group, parts, spread, rng)


def dataset(parts: Sequence[Estimates]) -> xr.Dataset:
    """A variable for each parameter, labelled group/term. Where one part has fewer draws, the rest are NaN."""
    most = max(part.draws.shape[1] for part in parts)
    padded = [np.pad(one, [(0, 0), (0, most - one.shape[1]), (0, 0)], constant_values=np.nan) for _, one in parts]
    table, draws = pd.concat([part.table for part in parts], ignore_index=True), np.concatenate(padded, axis=2)
    variables, coordinates = {}, {"chain": list[object](range(len(draws))), "draw": list[object](range(most))}
    for name, rows in table.groupby("parameter", sort=False):
        variables[name] = (("chain", "draw", f"{name}_term"), draws[..., rows.index])
        coordinates[f"{name}_term"] = list(map(label, rows["group"], rows["term"]))
    return xr.Dataset(variables, coordinates)


def _estimates(group: str, parts: Sequence[Part], spread: Spread, rng: Generator) -> Estimates:
    labels = [(name, label(group, segment), term) for name, segment, terms, _ in parts for term in terms]
    values = np.column_stack([values for *_, values in parts])
    table = pd.DataFrame(labels, columns=LABELS).assign(**spread.interval(values)._asdict())
    return Estimates(table.reindex(columns=ESTIMATE_COLUMNS), spread.draws(values, rng)[None])


def _responses(encoding: Encoding, points: Sequence[Parameters], sums: Profile) -> Iterator[Part]:
    price = np.array([point.price for point in points]) / encoding.mean_price
    yield "elasticity", "", ["price"], sums.elasticity()
    for k in range(points[0].segments):
        yield "price", k + 1, ["price"], price[:, k]
        if points[0].segments > 1:
            yield "elasticity", k + 1, ["price"], sums.segment_elasticities()[:, k]
            yield "share", k + 1, ["bookings"], sums.shares()[:, k]


def _coefficients(encoding: Encoding, points: Sequence[Parameters]) -> Iterator[Part]:
    stacked = Parameters._make(map(np.array, zip(*points, strict=True)))
    for k, control in enumerate(stacked.control.T):
        yield "control", k + 1, ["residual"], control / encoding.mean_price
    yield "baseline", "", encoding.baseline.terms, stacked.baseline @ encoding.baseline.to_user_scale().T
    for k, mix in enumerate(stacked.mix.swapaxes(0, 1)):
        yield "mix", k + 1, encoding.mix.terms, mix @ encoding.mix.to_user_scale().T
    if encoding.instrument:
        width = encoding.controls.width
        instrument = stacked.first[:, width:-1] @ encoding.instrument.to_user_scale()[:, 1:].T
        controls = stacked.first[:, :width] @ encoding.controls.to_user_scale().T
        controls[:, 0] += instrument[:, 0] + np.log(encoding.mean_price)
        terms = set_apart([*encoding.instrument.terms[1:], *encoding.controls.terms], ["sigma"])
        yield "first_stage", "", terms, np.hstack([instrument[:, 1:], controls])
        yield "first_stage", "", ["sigma"], np.sqrt(stacked.first[:, -1])
