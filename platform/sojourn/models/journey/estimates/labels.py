"""Undo label switching, so that a context has one label in all draws and chains, and from one fit to the next."""

import numpy as np

from sojourn.models.journey.encoding.encoding import Encoding
from sojourn.statistics.arrays import Array, Arrays, Draws, Floats
from sojourn.statistics.relabelling import Order, align, match

BY_CONTEXT = ("share", "journeys", "theta", "omega")


def label_order(encoding: Encoding, draws: Draws, earlier: Arrays | None = None) -> Order:
    """The context that takes each label, of shape (chain, draw, label). Labels go by size, or as in `earlier`."""
    shares = draws["share"].reshape(-1, draws["share"].shape[-1])
    features = _features(draws).reshape(*shares.shape, -1)
    centre = np.einsum("dc,dcf->df", shares, features)[:, None]
    # Preferences are in units of their spread over contexts. A floor keeps what hardly varies from counting as much.
    spread = np.sqrt(np.einsum("dc,dcf->f", shares, (features - centre) ** 2) / len(shares))
    unit = np.maximum(spread, 0.1) * np.sqrt(len(encoding.terms))
    order = align(shares, (features - centre) / unit)
    if earlier:
        aligned_features = np.take_along_axis(features, order[..., None], 1) / unit
        new_shares, new_centres = _centres(np.take_along_axis(shares, order, 1), aligned_features)
        old_shares, old_centres = _centres(earlier["share"], _features(earlier) / unit)
        permutations, _ = match(new_shares[None], new_centres[None], old_shares, old_centres)
        order = order[:, permutations[0]]
    return order.reshape(draws["share"].shape)


def _features(draws: Draws) -> Floats:
    """What tells contexts apart: θ, and the signed square root of ω."""
    return np.concatenate([draws["theta"], np.sign(draws["omega"]) * np.sqrt(np.abs(draws["omega"]))], axis=-1)


def _centres(shares: Floats, features: Floats) -> tuple[Floats, Floats]:
    """Each context's mean share over the draws, and its mean features weighted by that share."""
    return shares.mean(axis=0), np.einsum("dc,dcf->cf", shares / shares.sum(axis=0), features)


def relabel(draws: Draws, order: Order) -> Draws:
    """The draws with their contexts in the given order."""

    def permuted(values: Array) -> Array:
        return np.take_along_axis(values, order.reshape(order.shape + (1,) * (values.ndim - 3)), axis=2)

    return {name: permuted(values) if name in BY_CONTEXT else values for name, values in draws.items()}
