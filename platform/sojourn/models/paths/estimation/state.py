"""The changing state of a chain: the global parameters, and each shard's latent variables."""

from typing import NamedTuple

import numpy as np

from sojourn.kernels.paths.layout import Population, Singles
from sojourn.models.paths.estimation.structure import Structure
from sojourn.statistics.arrays import Draws, Floats, Integers


class Params(NamedTuple):
    """The global parameters. The first axis is the state; `shares` and `concentration` have a last row for starts.

    The names of the fields up to `flows` are those of the stored draws.
    """

    weights: Floats  # (states, categories, columns) Γ, Φ, Λ, Π and A; see `Structure`
    covariance: Floats  # (states, categories, categories) Σ
    rate_shape: Floats  # (states,) λ_is ~ Gamma(shape, scale θ). With no heterogeneity the shape is 1 and λ is θ
    rate_scale: Floats  # (states,) θ
    shares: Floats  # (states + 1, states) the means of P_i and ν_i
    concentration: Floats  # (states + 1,) times the shares, it gives τ and α
    flows: Floats  # (states, categories, categories + 1) the latest sweep's steps by state, page and choice
    sweeps: int = 0
    rescale: Floats = np.ones(1)  # (states,) what the next step must first multiply the utilities by


class Latent(NamedTuple):
    """The latent variables of a shard's customers. Each array also has a last axis for the lane."""

    utilities: Singles  # (slots, categories) or, for most of a sweep and between sweeps, their ranks
    states: Singles  # (slots,)
    deviations: Singles  # (tiles, states, categories, varying) η
    counts: Singles  # (tiles, states + 1, states) the hidden chain's jumps, then its starts
    time: Singles  # (tiles, states) that it spent in each state while it could jump
    occupancy: Singles  # (tiles, states) steps in each state, summed over the sweeps after warm-up


def to_population(structure: Structure, params: Params) -> Population:
    """The parameters as the kernels take them: in single precision, and with the factorisations that they need."""
    root = np.linalg.cholesky(params.covariance)
    precision = np.linalg.inv(params.covariance)
    loadings = structure.loadings(params.weights)
    weighted_loadings = loadings.mT @ precision[:, None]  # A'Σ⁻¹
    eigenvalues, eigenvectors = np.linalg.eigh(weighted_loadings @ loadings)
    place_effects = params.weights[..., structure.pages] @ structure.place_flags
    arrays = {
        "coefficients": params.weights[..., : structure.lags.stop],
        "place_effects": np.hstack(list(place_effects)),
        "place_flags": structure.place_flags,
        "demographic": structure.demographic(params.weights),
        "loadings": loadings,
        "eigenvectors": eigenvectors,
        "eigenvalues": np.maximum(eigenvalues, 0),
        "projection": eigenvectors.mT @ weighted_loadings,
        "root": root,
        "precision": precision,
        "log_scale": np.log(np.diagonal(root, 0, 1, 2)).sum(axis=1),
        "difference_roots": np.moveaxis(np.vstack(list(structure.difference_roots(params.covariance))), 0, -1),
    }
    singles = {name: np.ascontiguousarray(array, np.float32) for name, array in arrays.items()}
    return Population(lags=structure.lags.stop - structure.lags.start, blocks=structure.blocks, **singles)


def each_draw(draws: Draws) -> list[Params]:
    """The parameters of every draw, chain by chain."""
    places = np.ndindex(draws["weights"].shape[:2])
    return [Params(sweeps=0, **{name: values[place] for name, values in draws.items()}) for place in places]


def thin(draws: Draws, count: int) -> Draws:
    """At most `count` draws of each chain, evenly spaced and ending with the last."""
    length = draws["weights"].shape[1]
    kept: Integers = np.unique(length - 1 - np.arange(count) * length // count)
    return {name: values[:, kept] for name, values in draws.items()}
