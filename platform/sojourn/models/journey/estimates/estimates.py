"""From the sampler's draws to the posterior and the estimates, on the scale of the user's columns."""

import numpy as np
import pandas as pd
import xarray as xr

from sojourn.modelling.estimates import from_draws, joined
from sojourn.modelling.names import set_apart
from sojourn.models.journey.data.filters import CONTROLS, FILTER_CONTROLS, FILTER_SLOPES
from sojourn.models.journey.encoding.encoding import Encoding
from sojourn.models.journey.encoding.query import QueryVariable, slot_ranges
from sojourn.statistics.arrays import Array, Draws, Floats

MIN_SHARE = 0.01  # of a context that is reported


def population_means(encoding: Encoding, draws: Draws) -> Floats:
    """The mean of (β, η) over journeys on the user's scale, of shape (chain, draw, β and η).

    It does not depend on the contexts' labels, so convergence is judged on it.
    """
    mean = np.einsum("hdc,hdck->hdk", draws["share"], draws["theta"])
    means: Floats = np.concatenate([mean, draws["eta"][..., None]], axis=-1) @ encoding.to_user_scale.T
    return means


def to_posterior(encoding: Encoding, draws: Draws) -> xr.Dataset:
    """The posterior on the user's scale, from relabelled draws."""
    spec = encoding.spec
    means = population_means(encoding, draws)
    to_user = encoding.to_user_scale
    chains, count, contexts = draws["share"].shape
    coords = {"chain": range(chains), "draw": range(count), "term": encoding.terms, "context": range(1, contexts + 1)}
    eta = np.broadcast_to(draws["eta"][..., None, None], (chains, count, contexts, 1))
    variables: dict[str, tuple[tuple[str, ...], Array]] = {}
    if encoding.first_rank is not None:
        variables["rank"] = (), means[..., -1]
    variables["preference"] = ("term",), means[..., :-1]
    if spec.customer_effects:
        of_beta = to_user[:-1, :-1]
        variance = np.einsum("ka,hdab,kb->hdk", of_beta, draws["covariance"], of_beta, optimize=True)
        variables["customer_sd"] = ("term",), np.sqrt(variance)
    variables["context_share"] = ("context",), draws["share"]
    by_context = np.concatenate([draws["theta"], eta], axis=-1) @ to_user[:-1].T
    variables["context_preference"] = ("context", "term"), by_context
    if encoding.query:
        described = _query_on_user_scale(encoding.query, draws["omega"])
        coords["query_term"] = list(described)
        variables["context_query"] = ("context", "query_term"), np.stack(list(described.values()), axis=-1)
    if encoding.filter_levels:
        coords["level"] = [f"{column}={value}" for column, value in encoding.filter_levels]
        coords["filter_term"] = ["Intercept", *CONTROLS, *set_apart(encoding.design.terms, CONTROLS)]
        variables["filter"] = ("level", "filter_term"), _filters_on_user_scale(encoding, draws["alpha"])
    if contexts > 1:
        variables |= {name: ((), draws[name]) for name in ("strength", "discount")}
    return xr.Dataset({name: (("chain", "draw", *dims), values) for name, (dims, values) in variables.items()}, coords)


def _filters_on_user_scale(encoding: Encoding, alpha: Floats) -> Floats:
    """α for the user's controls and attributes, from α for the standardised ones."""
    controls = alpha[..., FILTER_CONTROLS] * encoding.control_weight
    intercept = alpha[..., 0] - (controls * encoding.control_centre).sum(axis=-1)
    return np.concatenate([intercept[..., None], controls, alpha[..., FILTER_SLOPES] * encoding.scale[:-1]], axis=-1)


def contexts_in_use(posterior: xr.Dataset) -> list[int]:
    """The contexts, numbered from 1, whose mean share is at least `MIN_SHARE`. The largest always counts."""
    share = posterior["context_share"].mean(["chain", "draw"])
    return [int(context) for context in share["context"].values[share.values >= min(MIN_SHARE, float(share.max()))]]


def to_estimates(posterior: xr.Dataset) -> pd.DataFrame:
    """The rows of estimates.csv, for the contexts in use."""
    reported = posterior.sel(context=contexts_in_use(posterior)).drop_vars(["strength", "discount"], errors="ignore")
    tables = []
    for name, variable in reported.data_vars.items():
        group_axis = next((axis for axis in variable.dims if axis in ("context", "level")), None)
        term_axis = next((axis for axis in variable.dims if str(axis).endswith("term")), None)
        if term_axis:
            terms = [str(term) for term in variable[term_axis].values]
        else:
            terms = ["log(rank)" if name == "rank" else ""]
        blocks = {"": variable}
        if group_axis:
            blocks = {str(group): variable.sel({group_axis: group}) for group in variable[group_axis].values}
        for group, block in blocks.items():
            draws = block.values.reshape(*block.shape[:2], -1).astype(float)
            tables.append(from_draws(str(name), draws, terms, group))
    estimates = joined(tables)
    # A filter control that never varies has no effect to report.
    return estimates[(estimates["parameter"] != "filter") | (estimates["se"] > 0)].reset_index(drop=True)


def _query_on_user_scale(variables: list[QueryVariable], location: Floats) -> dict[str, Floats]:
    """By term, the probability of a query level or the mean of a query number. `location` is ω, slots last."""
    terms: list[str] = []
    values: list[Floats] = []
    for variable, span in slot_ranges(variables):
        omega = location[..., span]
        if variable.kind == "categorical":
            terms += [f"{variable.name}[{level}]" for level in variable.levels]
            values += list(np.moveaxis(omega, -1, 0))
        else:
            mean = 1 / omega[..., 0] if variable.kind == "positive" else omega[..., -1]
            terms.append(variable.name)
            values.append(variable.centre + variable.scale * mean)
    return dict(zip(set_apart(terms, ()), values, strict=True))
