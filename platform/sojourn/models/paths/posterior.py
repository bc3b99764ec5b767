"""From the sampler's draws to labelled ones on the scale of the user's columns."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import xarray as xr

from sojourn.kernels.paths.layout import MOVE, Index
from sojourn.modelling.estimates import from_draws
from sojourn.models.paths.encoding import Encoding
from sojourn.models.paths.pack import links
from sojourn.models.paths.start import shared
from sojourn.models.paths.state import Structure
from sojourn.models.paths.stored import Fitted
from sojourn.statistics import relabelling
from sojourn.statistics.arrays import Draws, Floats

_SAMPLE = ("chain", "draw")


def state_order(encoding: Encoding, flows: Floats, earlier: Fitted | None) -> Index:
    """For each chain and draw, the state that takes each label.

    States keep the labels of an earlier fit. Without one, the last is the likeliest to lead to the conversion page,
    or if there is none, to another page.
    """
    pooled = flows.reshape(-1, *flows.shape[2:])
    order = relabelling.align(*_profile(pooled))
    typical = np.take_along_axis(pooled, order[..., None, None], axis=1).mean(axis=0)
    if earlier:
        ours, theirs = shared(encoding.choices, earlier.encoding.choices)
        before = earlier.draws["flows"].mean(axis=(0, 1))[:, *np.ix_(theirs[:-1], theirs)]
        ranking = relabelling.match(*_profile(typical[None, :, *np.ix_(ours[:-1], ours)]), *_profile(before))[0][0]
    else:
        chosen = typical.sum(axis=1) / np.maximum(typical.sum(axis=(1, 2)), 1)[:, None]
        ranking = np.argsort(chosen[:, encoding.target] if encoding.conversion else -chosen[:, -1], kind="stable")
    return order[:, ranking].reshape(flows.shape[:3])


def _profile(flows: Floats) -> tuple[Floats, Floats]:
    """Each state's share of the steps, and features whose distance is Hellinger's between states' flows."""
    steps = flows.sum(axis=(-2, -1)) + 1e-9
    return steps / steps.sum(axis=-1, keepdims=True), 3 * np.sqrt(flows.reshape(*steps.shape, -1) / steps[..., None])


def relabel(draws: Draws, order: Index) -> Draws:
    with_start = np.insert(order, order.shape[2], order.shape[2], axis=2)
    relabelled = {}
    for name, values in draws.items():
        rows = with_start if name in ("shares", "concentration") else order
        relabelled[name] = np.take_along_axis(values, np.expand_dims(rows, tuple(range(3, values.ndim))), axis=2)
    return relabelled | {"shares": np.take_along_axis(relabelled["shares"], order[:, :, None], axis=3)}


def state_names(states: int) -> list[str]:
    return [str(number + 1) for number in range(states)]


def to_posterior(encoding: Encoding, draws: Draws) -> xr.Dataset:
    structure, spec, weights = Structure.of(encoding), encoding.spec, draws["weights"]
    scale = np.array([1, *encoding.covariates.scale])
    to_user_scale = np.diag(1 / scale)
    to_user_scale[1:, 0] = -np.array(encoding.covariates.mean) / scale[1:]
    utility = [weights[..., : structure.covariates] @ to_user_scale, weights[..., structure.pages]]
    steps = draws["flows"].sum(axis=(3, 4))

    variables: dict[str, tuple[tuple[str, ...], Floats]] = {}
    variables["utility"] = (("category", "term"), np.concatenate(utility, axis=-1))
    if structure.demographics:
        effects = to_user_scale.T @ structure.demographic(weights) / encoding.demographics.scale
        variables["demographic"] = (("category", "covariate", "trait"), effects)
    if spec.lag:
        variables["lag"] = (("category", "lagged"), weights[..., structure.lags])
    variables["covariance"] = (("category", "other"), draws["covariance"])
    if spec.heterogeneity:
        variables["customer_sd"] = (("category", "block"), np.linalg.norm(structure.loadings(weights), axis=-1).mT)
    if spec.states > 1:
        variables["state_share"] = ((), steps / steps.sum(axis=2, keepdims=True))
        variables["start"] = ((), draws["shares"][:, :, -1])
    if spec.states > 1 and MOVE in links(spec):
        variables["switch_rate"] = ((), draws["rate_shape"] * draws["rate_scale"])
    if spec.states > 2 and MOVE in links(spec):
        variables["jump"] = (("to",), draws["shares"][:, :, :-1])
    variables["flows"] = (("category", "choice"), draws["flows"])

    states = state_names(spec.states)
    names = dict.fromkeys(["category", "lagged", "other"], encoding.categories) | {
        "state": states,
        "to": states,
        "choice": encoding.choices,
        "term": encoding.terms + encoding.page_terms,
        "covariate": encoding.terms,
        "trait": encoding.demographics.design.terms,
        "block": encoding.blocks,
    }
    dataset = xr.Dataset({name: ((*_SAMPLE, "state", *axes), values) for name, (axes, values) in variables.items()})
    return dataset.assign_coords({axis: names.get(str(axis), np.arange(size)) for axis, size in dataset.sizes.items()})


def to_estimates(posterior: xr.Dataset) -> pd.DataFrame:
    return pd.concat(_rows(posterior.drop_vars("flows")), ignore_index=True)


def _rows(posterior: xr.Dataset) -> Iterator[pd.DataFrame]:
    for name, values in posterior.data_vars.items():
        places = pd.MultiIndex.from_product([values[axis].values for axis in values.dims[2:]])
        flat, depth = values.values.reshape(*values.shape[:2], -1), 2 if "category" in values.dims else 1
        kept = np.ptp(flat, axis=(0, 1)) > 0 if name == "jump" else np.ones(len(places), bool)
        if name == "covariance":
            kept = np.broadcast_to(np.tri(values.shape[-1], dtype=bool), values.shape[2:]).ravel()
        groups = ["/".join(place[:depth]) for place in places[kept]]
        terms = [":".join(place[depth:]).removeprefix("Intercept:") for place in places[kept]]
        yield from_draws(str(name), flat[..., kept], terms, groups)
