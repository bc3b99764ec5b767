"""From the sampler's draws to the posterior and the estimates, on the scale of the user's columns."""

import numpy as np
import pandas as pd
import xarray as xr

from sojourn.modelling.estimates import from_draws
from sojourn.modelling.names import set_apart
from sojourn.models.journey import query
from sojourn.models.journey.encoding import Encoding
from sojourn.models.journey.filters import CONTROLS, OF_CONTROLS, SLOPES
from sojourn.statistics.arrays import Arrays, Draws, Floats
from sojourn.statistics.relabelling import Order, align, match

MIN_SHARE = 0.01  # of a context that is reported
BY_CONTEXT = ("share", "journeys", "theta", "omega")


def population_means(encoding: Encoding, draws: Draws) -> Floats:
    """Shape (chain, draw, β and η). These do not depend on labels, so convergence is judged on them."""
    mean = np.einsum("hdc,hdck->hdk", draws["share"], draws["theta"])
    means: Floats = np.concatenate([mean, draws["eta"][..., None]], axis=-1) @ encoding.to_user_scale.T
    return means


def label_order(encoding: Encoding, draws: Draws, earlier: Arrays | None = None) -> Order:
    """Shape (chain, draw, label): the context that takes each label. Labels go by size, or follow `earlier` draws."""
    shares = draws["share"].reshape(-1, draws["share"].shape[-1])
    features = _features(draws).reshape(*shares.shape, -1)
    centre = np.einsum("dc,dcf->df", shares, features)[:, None]
    # Preferences are in units of their spread over contexts. A floor keeps what hardly varies from counting as much.
    spread = np.sqrt(np.einsum("dc,dcf->f", shares, (features - centre) ** 2) / len(shares))
    unit = np.maximum(spread, 0.1) * np.sqrt(len(encoding.terms))
    order = align(shares, (features - centre) / unit)
    if earlier:
        now = _typical(np.take_along_axis(shares, order, 1), np.take_along_axis(features, order[..., None], 1) / unit)
        order = order[
            :, match(now[0][None], now[1][None], *_typical(earlier["share"], _features(earlier) / unit))[0][0]
        ]
    return order.reshape(draws["share"].shape)


def _features(draws: Draws) -> Floats:
    return np.concatenate([draws["theta"], np.sign(draws["omega"]) * np.sqrt(np.abs(draws["omega"]))], axis=-1)


def _typical(shares: Floats, features: Floats) -> tuple[Floats, Floats]:
    return shares.mean(axis=0), np.einsum("dc,dcf->cf", shares / shares.sum(axis=0), features)


def relabel(draws: Draws, order: Order) -> Draws:
    def permuted(values: np.ndarray) -> np.ndarray:
        return np.take_along_axis(values, order.reshape(order.shape + (1,) * (values.ndim - 3)), axis=2)

    return {name: permuted(values) if name in BY_CONTEXT else values for name, values in draws.items()}


def to_posterior(encoding: Encoding, draws: Draws) -> xr.Dataset:
    """From relabelled draws."""
    spec, means, to_user = encoding.spec, population_means(encoding, draws), encoding.to_user_scale
    chains, count, contexts = draws["share"].shape
    coords = {"chain": range(chains), "draw": range(count), "term": encoding.terms, "context": range(1, contexts + 1)}
    eta = np.broadcast_to(draws["eta"][..., None, None], (chains, count, contexts, 1))
    variables: dict[str, tuple[tuple[str, ...], np.ndarray]] = {}
    if encoding.first_rank is not None:
        variables["rank"] = (), means[..., -1]
    variables["preference"] = ("term",), means[..., :-1]
    if spec.customer_effects:
        variance = np.einsum(
            "ka,hdab,kb->hdk", to_user[:-1, :-1], draws["covariance"], to_user[:-1, :-1], optimize=True
        )
        variables["customer_sd"] = ("term",), np.sqrt(variance)
    variables["context_share"] = ("context",), draws["share"]
    variables["context_preference"] = (
        ("context", "term"),
        np.concatenate([draws["theta"], eta], axis=-1) @ to_user[:-1].T,
    )
    if encoding.query:
        described = query.describe(encoding.query, draws["omega"])
        coords["query_term"] = list(described)
        variables["context_query"] = ("context", "query_term"), np.stack(list(described.values()), axis=-1)
    if encoding.filter_levels:
        coords["level"] = [f"{column}={value}" for column, value in encoding.filter_levels]
        coords["filter_term"] = ["Intercept", *CONTROLS, *set_apart(encoding.design.terms, CONTROLS)]
        variables["filter"] = ("level", "filter_term"), _filters(encoding, draws["alpha"])
    if contexts > 1:
        variables |= {name: ((), draws[name]) for name in ("strength", "discount")}
    return xr.Dataset({name: (("chain", "draw", *dims), values) for name, (dims, values) in variables.items()}, coords)


def _filters(encoding: Encoding, alpha: Floats) -> Floats:
    controls = alpha[..., OF_CONTROLS] * encoding.control_weight
    intercept = alpha[..., 0] - (controls * encoding.control_centre).sum(axis=-1)
    return np.concatenate([intercept[..., None], controls, alpha[..., SLOPES] * encoding.scale[:-1]], axis=-1)


def contexts_in_use(posterior: xr.Dataset) -> list[int]:
    share = posterior["context_share"].mean(["chain", "draw"])
    return [int(context) for context in share["context"].values[share.values >= min(MIN_SHARE, float(share.max()))]]


def to_estimates(posterior: xr.Dataset) -> pd.DataFrame:
    used = posterior.sel(context=contexts_in_use(posterior))
    tables = []
    for name, values in used.data_vars.items():
        if name in ("strength", "discount"):
            continue
        group = next((dim for dim in values.dims if dim in ("context", "level")), None)
        term = next((dim for dim in values.dims if str(dim).endswith("term")), None)
        for label in values[group].values if group else [""]:
            block = values.sel({group: label}) if group else values
            terms = [str(text) for text in values[term].values] if term else ["" if group else "log(rank)"]
            tables.append(
                from_draws(str(name), block.values.reshape(*block.shape[:2], -1).astype(float), terms, str(label))
            )
    estimates = pd.concat(tables, ignore_index=True)
    # A filter control that never varies has no effect to report.
    return estimates[(estimates["parameter"] != "filter") | (estimates["se"] > 0)].reset_index(drop=True)
