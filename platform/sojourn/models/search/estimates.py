"""A solution on the user's scale, as estimates.csv and posterior.nc, and starting values from an earlier run's."""

import math

import numpy as np
import pandas as pd
import xarray as xr

from sojourn.modelling.estimates import from_interval, joined, posterior_tree
from sojourn.models.search.encoding.encoding import Encoding
from sojourn.models.search.estimation.parameter_space import MAX_WEIGHT_ENTRY, StartValues
from sojourn.models.search.estimation.solution import Solution
from sojourn.statistics import intervals
from sojourn.statistics.arrays import Floats
from sojourn.statistics.intervals import Interval
from sojourn.statistics.streams import generator

NORMAL_DRAWS = 1000
PARAMETER_ORDER = ["utility", "cost", "weight", "utility_sd", "cost_sd"]


def estimates_table(solution: Solution, replicates: Floats | None = None) -> pd.DataFrame:
    """The rows of estimates.csv. Errors come from bootstrap `replicates` of the entries, or from the covariance."""
    encoding = solution.encoding
    interval = _wald_interval(solution) if replicates is None else _bootstrap_interval(solution, replicates)
    parameters = [parameter for parameter, _ in encoding.all_labels]
    terms = [term for _, term in encoding.all_labels]
    tables = [from_interval(parameters, interval, terms)]
    if encoding.cost and encoding.weight is not None:
        unknown = np.array([np.nan])
        fixed = Interval(np.array([encoding.weight], float), unknown, unknown, unknown)
        tables.append(from_interval("weight", fixed, ["weight"]))
    return joined(tables).sort_values(
        "parameter", key=lambda names: names.map(PARAMETER_ORDER.index), kind="stable", ignore_index=True
    )


def posterior(solution: Solution, replicates: Floats | None) -> xr.DataTree:
    """The content of posterior.nc: one chain of bootstrap replicates, or of draws from the normal approximation."""
    kind = "normal approximation" if replicates is None else "bootstrap"
    entries = _normal_draws(solution) if replicates is None else replicates
    draws = to_user_scale(solution.encoding, entries)[None]
    labels = solution.encoding.all_labels
    arrays = {}
    for parameter in dict.fromkeys(parameter for parameter, _ in labels):
        positions = {term: number for number, (own, term) in enumerate(labels) if own == parameter}
        axis = f"{parameter}_term"
        array = xr.DataArray(draws[..., list(positions.values())], {axis: list(positions)}, ("chain", "draw", axis))
        arrays[parameter] = array.squeeze(axis, drop=True) if parameter == "weight" else array
    coords = {"chain": [0], "draw": np.arange(draws.shape[1])}
    return posterior_tree(xr.Dataset(arrays, coords, {"draws": kind}))


def posterior_entries(encoding: Encoding, tree: xr.DataTree) -> Floats:
    """The draws of posterior.nc, with shape (draws, `Encoding.all_labels`) and the weight as −log(1 − w)."""
    draws = tree["posterior"].to_dataset().isel(chain=0)
    columns = {}
    for parameter in dict.fromkeys(parameter for parameter, _ in encoding.all_labels):
        values = draws[parameter].to_numpy()
        # Terms are stored in the order of the labels.
        columns[parameter] = iter([-np.log1p(-values)] if parameter == "weight" else values.T)
    return np.column_stack([next(columns[parameter]) for parameter, _ in encoding.all_labels])


def to_user_scale(encoding: Encoding, entries: Floats) -> Floats:
    """Coefficients within their ranges, and the weight as w. The last axis follows `Encoding.all_labels`."""
    parameters = pd.Index([parameter for parameter, _ in encoding.all_labels])
    entries = np.where(parameters.str.endswith("_sd"), np.maximum(entries, 0), entries)
    return np.where(parameters == "weight", -np.expm1(-np.clip(entries, 0, MAX_WEIGHT_ENTRY)), entries)


def start_values(estimates: pd.DataFrame) -> StartValues:
    """An earlier run's estimates, as entries of the optimiser's vector."""
    values = {}
    for parameter, term, estimate in zip(estimates["parameter"], estimates["term"], estimates["estimate"], strict=True):
        values[parameter, term] = -math.log1p(-estimate) if parameter == "weight" else estimate
    return values


def _wald_interval(solution: Solution) -> Interval:
    """Normal intervals. That of the weight is normal in −log(1 − w), and its error is by the delta method."""
    encoding = solution.encoding
    se = np.sqrt(np.diag(solution.covariance))
    interval = intervals.wald(solution.entries, se)
    estimate = to_user_scale(encoding, solution.entries)
    if encoding.weight is None:
        se[-1] *= 1 - estimate[-1]
    return Interval(estimate, se, to_user_scale(encoding, interval.lower), to_user_scale(encoding, interval.upper))


def _bootstrap_interval(solution: Solution, replicates: Floats) -> Interval:
    """Bootstrap intervals. A coefficient that has no error by the covariance has none here.

    They are taken in the optimiser's entries and then brought to the user's scale, so they keep within its bounds.
    """
    encoding = solution.encoding
    interval = intervals.bootstrap(solution.entries, replicates)
    has_error = ~np.isnan(np.diag(solution.covariance))
    return Interval(
        estimate=to_user_scale(encoding, solution.entries),
        se=np.where(has_error, to_user_scale(encoding, replicates).std(axis=0, ddof=1), np.nan),
        lower=np.where(has_error, to_user_scale(encoding, interval.lower), np.nan),
        upper=np.where(has_error, to_user_scale(encoding, interval.upper), np.nan),
    )


def _normal_draws(solution: Solution) -> Floats:
    """Draws of the entries, made from their correlation matrix so that the units of a column cost no digits."""
    covariance = np.nan_to_num(solution.covariance)
    se = np.sqrt(np.diag(covariance))
    correlation = covariance / np.maximum(np.outer(se, se), 1e-300)
    rng = generator(solution.encoding.seed)
    noise = rng.multivariate_normal(np.zeros(len(se)), correlation, NORMAL_DRAWS, check_valid="ignore")
    return np.asarray(solution.entries + noise * se)
