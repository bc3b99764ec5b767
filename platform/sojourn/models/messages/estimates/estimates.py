"""The table of estimates, and Stage II's draws and decay rates on the scale of the user's columns."""

from functools import partial

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import softmax

from sojourn.modelling.estimates import from_interval, from_posterior, joined, last_as_term
from sojourn.models.messages.data.timeline import EARLIER_PURCHASE
from sojourn.models.messages.encoding.encoding import Encoding
from sojourn.models.messages.encoding.memory import Memory, with_coefficients
from sojourn.models.messages.estimates.history import history_estimates
from sojourn.models.messages.estimation.decay import ResponseFit
from sojourn.models.messages.estimation.parameters import SPREADS
from sojourn.statistics.arrays import Arrays, Draws, Floats, Integers
from sojourn.statistics.intervals import TAILS, Interval

LEADING_AXES = ("chain", "draw", "stage")  # of every variable in the posterior


def estimates_table(
    encoding: Encoding, posterior: xr.Dataset, response: ResponseFit, clustering: Arrays
) -> pd.DataFrame:
    """The rows of estimates.csv: Stage II's posterior, the decay rates, and Stage I's mode."""
    return joined(
        [
            from_posterior(posterior, partial(_label, encoding.stages)),
            *_decay_estimates(response.grid, response.profile),
            history_estimates(encoding, clustering),
        ]
    )


def to_user_scale(encoding: Encoding, memory: Memory, coefficients: Floats) -> Floats:
    """Coefficients of the user's own columns, from those of the scaled features, which lie along the last axis."""
    terms = with_coefficients(memory)
    centre = [0.0, *encoding.components.centre, *encoding.covariates.centre, *(term.centre for term in terms)]
    scale = [1.0, *encoding.components.scale, *encoding.covariates.scale, *(term.scale for term in terms)]
    offset_centre = sum(term.centre for term in memory if term.is_offset)
    converted: Floats = coefficients / np.array(scale)
    converted[..., 0] -= converted @ np.array(centre) + offset_centre
    return converted


def mean_effects(encoding: Encoding, memory: Memory, customers: Integers, draws: Draws) -> Floats:
    """The effects averaged over the `customers` of each segment, with shape (chain, draw, stage, feature)."""
    shares = customers / customers.sum()
    mean = draws["common"].copy()
    mean[..., : draws["segment"].shape[-1]] += shares @ draws["segment"]
    return to_user_scale(encoding, memory, mean)


def to_posterior(encoding: Encoding, memory: Memory, customers: Integers, draws: Draws) -> xr.Dataset:
    """The labelled draws. `customers` counts those in each segment, and segments that have none are left out."""
    terms = encoding.terms(memory)
    occupied = np.flatnonzero(customers)
    varying = 1 + len(encoding.components.terms) + encoding.covariates.varying
    by_segment = np.repeat(draws["common"][..., None, :], len(occupied), axis=-2)
    by_segment[..., : draws["segment"].shape[-1]] += draws["segment"][..., occupied, :]
    segment_effects = to_user_scale(encoding, memory, by_segment)[..., :varying]
    posterior = xr.Dataset(
        {
            "effect": ((*LEADING_AXES, "term"), mean_effects(encoding, memory, customers, draws)),
            "segment_effect": ((*LEADING_AXES, "segment", "segment_term"), segment_effects),
        },
        {"stage": encoding.stages, "term": terms, "segment": occupied + 1, "segment_term": terms[:varying]},
    )

    is_segmented = len(customers) > 1
    has_residuals = draws["message"].shape[-1] > 0
    if has_residuals:
        posterior["message_residual"] = (*LEADING_AXES, "message"), draws["message"]
        posterior.coords["message"] = list(encoding.messages)

    intercept_sd = np.sqrt(np.diagonal(draws["intercepts"], axis1=-2, axis2=-1))
    is_in_model = {
        "intercepts": is_segmented,
        "components": is_segmented and len(encoding.components.terms) > 0,
        "slopes": is_segmented and encoding.covariates.varying > 0,
        "messages": has_residuals,
        "messages_by_segment": is_segmented and has_residuals,
    }
    all_parts = ["intercepts", *SPREADS]
    if parts := [part for part in all_parts if is_in_model[part]]:
        spreads = np.concatenate([intercept_sd[..., None], draws["scales"]], axis=-1)
        posterior["spread"] = (*LEADING_AXES, "part"), spreads[..., [all_parts.index(part) for part in parts]]
        posterior.coords["part"] = parts
    if is_segmented and len(encoding.stages) > 1:
        correlation = draws["intercepts"] / intercept_sd[..., None] / intercept_sd[..., None, :]
        posterior["intercept_correlation"] = (*LEADING_AXES, "other_stage"), correlation
        posterior.coords["other_stage"] = encoding.stages
    return posterior.assign_coords({name: np.arange(posterior.sizes[name]) for name in ("chain", "draw")})


def _label(stages: list[str], parameter: str, place: tuple[str, ...]) -> tuple[str, str] | None:
    """The group and term of one cell of the posterior. Of the correlations, only the upper triangle has rows."""
    if parameter == "intercept_correlation" and stages.index(place[0]) >= stages.index(place[1]):
        return None
    return last_as_term(parameter, place)


def _decay_estimates(grid: list[Memory], profile: Floats) -> list[pd.DataFrame]:
    """A row for each best rate. For its spread, each point of the grid shares its weight among the nearest rates."""
    rows = []
    for number, best in enumerate(grid[int(profile.argmax())]):
        if best.name == EARLIER_PURCHASE:  # it does not decay
            continue
        rates, position = np.unique([memory[number].rate for memory in grid], return_inverse=True)
        weight = np.bincount(position, softmax(profile))
        edges = np.concatenate([rates[:1], (rates[1:] + rates[:-1]) / 2, rates[-1:]])
        lower, upper = np.interp(TAILS, np.append(0, weight.cumsum()), edges)
        within_bins = np.diff(edges) ** 2 / 12  # the variance of a uniform distribution
        se = np.sqrt(weight @ ((rates - weight @ rates) ** 2 + within_bins))
        interval = Interval(*np.array([[best.rate], [se], [min(lower, best.rate)], [max(upper, best.rate)]]))
        rows.append(from_interval("decay", interval, [best.name]))
    return rows
