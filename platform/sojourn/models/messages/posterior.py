"""Stage II's draws and decay rates, labelled and on the scale of the user's columns."""

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import softmax

from sojourn.modelling.estimates import from_draws
from sojourn.models.messages.campaign import Integers
from sojourn.models.messages.effects import SPREADS
from sojourn.models.messages.encoding import Encoding
from sojourn.models.messages.memory import EARLIER_PURCHASE, Memory, fitted_traces
from sojourn.statistics.arrays import Draws, Floats

DRAW = ("chain", "draw", "stage")


def to_user_scale(encoding: Encoding, memory: Memory, coefficients: Floats) -> Floats:
    """The last axis has the features."""
    parts, traces = (encoding.components, encoding.covariates), fitted_traces(memory)
    centre = [0.0, *(value for part in parts for value in part.centre), *(trace.centre for trace in traces)]
    scale = [1.0, *(value for part in parts for value in part.scale), *(trace.scale for trace in traces)]
    values: Floats = coefficients / np.array(scale)
    values[..., 0] -= values @ np.array(centre) + sum(trace.centre for trace in memory if trace.is_offset)
    return values


def mean_effects(encoding: Encoding, memory: Memory, customers: Integers, draws: Draws) -> Floats:
    """Over customers, with shape (chain, draw, stage, feature)."""
    mean = draws["common"].copy()
    mean[..., : draws["segment"].shape[-1]] += customers / customers.sum() @ draws["segment"]
    return to_user_scale(encoding, memory, mean)


def to_posterior(encoding: Encoding, memory: Memory, customers: Integers, draws: Draws) -> xr.Dataset:
    """`customers` counts those in each segment. Segments that have none are left out."""
    terms, used = encoding.terms(memory), np.flatnonzero(customers)
    varying = 1 + len(encoding.components.terms) + encoding.covariates.varying
    by_segment = np.repeat(draws["common"][..., None, :], len(used), axis=-2)
    by_segment[..., : draws["segment"].shape[-1]] += draws["segment"][..., used, :]
    posterior = xr.Dataset(
        {
            "effect": ((*DRAW, "term"), mean_effects(encoding, memory, customers, draws)),
            "segment_effect": (
                (*DRAW, "segment", "segment_term"),
                to_user_scale(encoding, memory, by_segment)[..., :varying],
            ),
        },
        {"stage": encoding.stages, "term": terms, "segment": used + 1, "segment_term": terms[:varying]},
    )
    several, residuals = len(customers) > 1, draws["message"].shape[-1] > 0
    if residuals:
        posterior["message_residual"] = (*DRAW, "message"), draws["message"]
        posterior.coords["message"] = list(encoding.messages)
    deviations = np.sqrt(np.diagonal(draws["intercepts"], axis1=-2, axis2=-1))
    exists = [
        several,
        several and encoding.components.terms,
        several and encoding.covariates.varying,
        residuals,
        several and residuals,
    ]
    if parts := [part for part, there in enumerate(exists) if there]:
        posterior["spread"] = (
            (*DRAW, "part"),
            np.concatenate([deviations[..., None], draws["scales"]], axis=-1)[..., parts],
        )
        posterior.coords["part"] = [("intercepts", *SPREADS)[part] for part in parts]
    if several:
        correlation = draws["intercepts"] / deviations[..., None] / deviations[..., None, :]
        posterior["intercept_correlation"] = (*DRAW, "other_stage"), correlation
        posterior.coords["other_stage"] = encoding.stages
    return posterior.assign_coords({name: np.arange(posterior.sizes[name]) for name in ("chain", "draw")})


def to_estimates(posterior: xr.Dataset) -> pd.DataFrame:
    frames = []
    for name, values in posterior.data_vars.items():
        labels = values.isel(chain=0, draw=0, drop=True).to_series().index.to_frame(index=False).astype(str)
        rows = np.arange(len(labels))
        if name == "intercept_correlation":
            rows = np.flatnonzero(np.triu(np.ones(values.shape[2:]), 1))
        groups = ["/".join(parts) for parts in labels.iloc[rows, :-1].itertuples(index=False)]
        draws = values.values.reshape(*values.shape[:2], -1)[..., rows]
        frames.append(from_draws(str(name), draws, labels.iloc[rows, -1].tolist(), groups))
    return pd.concat(frames, ignore_index=True)


def decay_estimates(grid: list[Memory], profile: Floats) -> pd.DataFrame:
    """The best rates. For their spread, each point of the grid shares its weight among the rates nearest to it."""
    rows = []
    for number, best in enumerate(grid[int(profile.argmax())]):
        if best.name != EARLIER_PURCHASE:
            rates, position = np.unique([memory[number].rate for memory in grid], return_inverse=True)
            weight = np.bincount(position, softmax(profile))
            edges = np.concatenate([rates[:1], (rates[1:] + rates[:-1]) / 2, rates[-1:]])
            lower, upper = np.interp([0.025, 0.975], np.append(0, weight.cumsum()), edges)
            se = np.sqrt(weight @ ((rates - weight @ rates) ** 2 + np.diff(edges) ** 2 / 12))
            rows.append(("decay", "", best.name, best.rate, se, min(lower, best.rate), max(upper, best.rate)))
    return pd.DataFrame(rows, columns=["parameter", "group", "term", "estimate", "se", "lower", "upper"])
