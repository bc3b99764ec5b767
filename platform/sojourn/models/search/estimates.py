"""A fit as estimates.csv and posterior.nc, and back."""

import math

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

from sojourn.models.search.climbing import CEILING, Values
from sojourn.models.search.fitting import Fitted
from sojourn.schemas.run import ESTIMATE_COLUMNS
from sojourn.statistics.arrays import Floats
from sojourn.statistics.streams import generator

NORMAL_DRAWS = 1000
ORDER = ["utility", "cost", "weight", "utility_sd", "cost_sd"]


def to_estimates(fitted: Fitted, replicates: Floats | None) -> pd.DataFrame:
    """Intervals are the bootstrap's percentiles, or else normal; the weight's is normal in −log(1 − w)."""
    terms, entries = fitted.terms, np.append(fitted.linear, fitted.point)
    estimate = _for_users(fitted, entries)
    if replicates is None:
        se = np.sqrt(np.diag(fitted.covariance))
        lower, upper = _for_users(fitted, entries + np.outer([-1, 1], se * stats.norm.ppf(0.975)))
        if terms.weight is None:
            se[-1] *= 1 - estimate[-1]
    else:
        draws = _for_users(fitted, replicates)
        spread = [draws.std(axis=0, ddof=1), *np.quantile(draws, [0.025, 0.975], axis=0)]
        se, lower, upper = np.where(np.isnan(np.diag(fitted.covariance)), np.nan, spread)
    table = pd.DataFrame(terms.all_labels, columns=["parameter", "term"])
    table = table.assign(estimate=estimate, se=se, lower=lower, upper=upper)
    if terms.cost and terms.weight is not None:
        table = pd.concat([table, pd.DataFrame([{"parameter": "weight", "term": "weight", "estimate": terms.weight}])])
    table = table.sort_values("parameter", key=lambda names: names.map(ORDER.index), kind="stable", ignore_index=True)
    return table.assign(group="").reindex(columns=ESTIMATE_COLUMNS)


def to_posterior(fitted: Fitted, replicates: Floats | None) -> xr.DataTree:
    """One chain of bootstrap replicates, or else of draws from the estimates' normal approximation."""
    kind = "bootstrap"
    if replicates is None:
        kind, covariance = "normal approximation", np.nan_to_num(fitted.covariance)
        se = np.sqrt(np.diag(covariance))
        correlation = covariance / np.maximum(np.outer(se, se), 1e-300)
        noise = generator(fitted.terms.seed).multivariate_normal(
            0 * se, correlation, NORMAL_DRAWS, check_valid="ignore"
        )
        replicates = np.append(fitted.linear, fitted.point) + noise * se
    draws, labels = _for_users(fitted, replicates)[None], fitted.terms.all_labels
    arrays = {}
    for parameter in dict.fromkeys(parameter for parameter, _ in labels):
        columns = {term: number for number, (own, term) in enumerate(labels) if own == parameter}
        axis = f"{parameter}_term"
        array = xr.DataArray(draws[..., list(columns.values())], {axis: list(columns)}, ("chain", "draw", axis))
        arrays[parameter] = array.squeeze(axis, drop=True) if parameter == "weight" else array
    coords = {"chain": [0], "draw": np.arange(draws.shape[1])}
    return xr.DataTree.from_dict({"posterior": xr.Dataset(arrays, coords, {"draws": kind})})


def values_of(estimates: pd.DataFrame) -> Values:
    """An earlier run's estimates, as entries of the optimiser's vector."""
    rows = zip(estimates["parameter"], estimates["term"], estimates["estimate"], strict=True)
    return {(name, term): -math.log1p(-value) if name == "weight" else value for name, term, value in rows}


def _for_users(fitted: Fitted, entries: Floats) -> Floats:
    parameters = pd.Index([parameter for parameter, _ in fitted.terms.all_labels])
    entries = np.where(parameters.str.endswith("_sd"), np.maximum(entries, 0), entries)
    return np.where(parameters == "weight", -np.expm1(-np.clip(entries, 0, CEILING)), entries)
