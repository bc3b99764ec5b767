"""The posterior on the scale of the user's columns, its rows of estimates.csv, and the table of customers."""

from functools import partial

import numpy as np
import pandas as pd
import xarray as xr

from sojourn.kernels.paths.layout import MOVE
from sojourn.modelling.estimates import from_posterior
from sojourn.models.paths.data.shard import links, pack
from sojourn.models.paths.data.visits import Visits
from sojourn.models.paths.encoding import Encoding
from sojourn.models.paths.estimates.labels import state_names
from sojourn.models.paths.estimation.state import Latent
from sojourn.models.paths.estimation.structure import Structure
from sojourn.statistics.arrays import Draws, Floats, Integers

Variables = dict[str, tuple[tuple[str, ...], Floats]]  # name -> its dimensions after chain, draw and state; its draws


def to_posterior(encoding: Encoding, draws: Draws) -> xr.Dataset:
    """The labelled posterior. Every variable's first dimensions are chain, draw and state."""
    variables = _utility_variables(encoding, draws) | _switching_variables(encoding, draws)
    variables["flows"] = (("category", "choice"), draws["flows"])
    dataset = xr.Dataset(
        {name: (("chain", "draw", "state", *axes), values) for name, (axes, values) in variables.items()}
    )
    states = state_names(encoding.spec.states)
    labels = {
        "state": states,
        "to": states,
        "category": encoding.categories,
        "lagged": encoding.categories,
        "other": encoding.categories,
        "choice": encoding.choices,
        "term": encoding.terms + encoding.page_terms,
        "covariate": encoding.terms,
        "trait": encoding.demographics.terms,
        "block": Structure.of(encoding).block_names,
    }
    return dataset.assign_coords({axis: labels.get(str(axis), np.arange(size)) for axis, size in dataset.sizes.items()})


def to_estimates(posterior: xr.Dataset) -> pd.DataFrame:
    """The rows of estimates.csv for the model's parameters."""
    categories = posterior["category"].values.tolist()
    return from_posterior(posterior.drop_vars("flows"), partial(_label, categories))


def customer_table(encoding: Encoding, order: Integers, visits: Visits, latents: list[Latent]) -> pd.DataFrame:
    """Each customer's views and visits, and the share of their steps in each state, over all chains.

    `order` has shape (chain, label), and says which of a chain's states takes each label.
    """
    customer = visits.is_first.cumsum() - 1
    table = pd.DataFrame({"customer": pd.array(visits.customers, "str")})
    table["views"] = np.bincount(customer)
    table["visits"] = np.bincount(customer[visits.is_landing])
    states = encoding.spec.states
    if states > 1:
        by_chain = [latent.occupancy[:, labels] for latent, labels in zip(latents, order, strict=True)]
        by_lane = np.sum(by_chain, axis=0).transpose(1, 0, 2).reshape(states, -1)
        steps = by_lane[:, pack(encoding, visits).customer_lane]
        shares = steps / np.where(steps.any(axis=0), steps.sum(axis=0), np.nan)
        for name, share in zip(state_names(states), shares, strict=True):
            table[f"state_{name}"] = share
    return table


def _utility_variables(encoding: Encoding, draws: Draws) -> Variables:
    """Γ and Λ, Π, Φ, Σ, and the standard deviations between customers."""
    structure = Structure.of(encoding)
    weights = draws["weights"]
    # As a matrix, the change of scale serves both Γ and Π.
    scale = np.array([1, *encoding.covariates.scale])
    to_user_scale = np.diag(1 / scale)
    to_user_scale[1:, 0] = -np.array(encoding.covariates.centre) / scale[1:]

    coefficients = weights[..., : structure.covariates] @ to_user_scale
    utility = np.concatenate([coefficients, weights[..., structure.pages]], axis=-1)
    variables: Variables = {"utility": (("category", "term"), utility)}
    if structure.demographics:
        effects = to_user_scale.T @ structure.demographic(weights) / encoding.demographics.scale
        variables["demographic"] = (("category", "covariate", "trait"), effects)
    if encoding.spec.lag:
        variables["lag"] = (("category", "lagged"), weights[..., structure.lags])
    variables["covariance"] = (("category", "other"), draws["covariance"])
    if encoding.spec.heterogeneity:
        variables["customer_sd"] = (("category", "block"), np.linalg.norm(structure.loadings(weights), axis=-1).mT)
    return variables


def _switching_variables(encoding: Encoding, draws: Draws) -> Variables:
    """The states' shares of the steps, and the means of ν, λ and P where the model has them."""
    spec = encoding.spec
    if spec.states == 1:
        return {}
    steps = draws["flows"].sum(axis=(3, 4))
    variables: Variables = {
        "state_share": ((), steps / steps.sum(axis=2, keepdims=True)),
        "start": ((), draws["shares"][:, :, -1]),
    }
    if MOVE in links(spec):
        variables["switch_rate"] = ((), draws["rate_shape"] * draws["rate_scale"])
        if spec.states > 2:
            variables["jump"] = (("to",), draws["shares"][:, :, :-1])
    return variables


def _label(categories: list[str], parameter: str, cell: tuple[str, ...]) -> tuple[str, str] | None:
    """The group and term of one cell. Jumps to the same state and Σ's upper triangle have none."""
    if parameter in ("state_share", "start", "switch_rate"):
        return cell[0], ""
    if parameter == "jump":
        state, destination = cell
        return None if destination == state else (state, destination)
    state, category, *term = cell
    if parameter == "covariance" and categories.index(term[0]) > categories.index(category):
        return None
    return f"{state}/{category}", ":".join(term).removeprefix("Intercept:")
