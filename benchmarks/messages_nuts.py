"""Stage II of the messages model against NumPyro's NUTS, on a simulated campaign with its true segments.

NUTS gets the same priors, non-centred effects, single precision and one constant for each (segment, message) cell.
"""

import jax.numpy as jnp
import numpy as np
import numpyro
from benchmarks import peers
from benchmarks.messages import campaigns, packed_campaigns, sampler_for
from jax.nn import softplus
from numpyro import distributions

from sojourn.modelling.sweeps import chain
from sojourn.models.messages.simulate.truth import SHARES
from sojourn.statistics.streams import generator

CUSTOMERS = 3000


def mean_effects(effects):
    """Of each feature at each stage, over segments."""
    return np.einsum("skf,k->sf", effects.coefficients(), SHARES).ravel()


def model_of(cells):
    structure, prior, shapes = cells.structure, cells.structure.prior, cells.structure.zeros()
    stages, fixed, varying = structure.stages, structure.first_covariate, structure.varying
    cell = np.repeat(np.arange(len(cells.bounds) - 1), np.diff(cells.bounds))
    ends = cells.bounds[:: structure.segments * structure.messages]

    def noise(name, shape):
        return numpyro.sample(name, distributions.Normal().expand(shape))

    def model():
        sd = np.broadcast_to(structure.common_precision**-0.5, shapes.common.shape)
        common = numpyro.sample("common", distributions.Normal(0, sd))
        scales = numpyro.sample("scales", distributions.HalfNormal(prior.scale).expand([stages, 4]))
        scale = np.eye(stages) / ((prior.extra_df - 1) * prior.variance)
        root = numpyro.sample("root", distributions.WishartCholesky(stages + prior.extra_df, scale_matrix=scale))
        raw = noise("raw", shapes.segment.shape)
        parts = [jnp.linalg.solve(root.T, raw[..., 0])[..., None], raw[..., 1:fixed] * scales[:, 0, None, None]]
        segment = jnp.concatenate([*parts, raw[..., fixed:] * scales[:, 1, None, None]], axis=-1)
        numpyro.deterministic("segment", segment)
        constants = (common[:, None, :fixed] + segment[..., :fixed]) @ structure.message_features.T
        constants += (noise("message", shapes.message.shape) * scales[:, 2, None])[:, None]
        constants += noise("cell", shapes.cell.shape) * scales[:, 3, None, None]
        log_odds = jnp.concatenate([common[s, fixed:] @ cells.x[:, ends[s] : ends[s + 1]] for s in range(stages)])
        own = segment[..., fixed:].reshape(-1, varying)[cell // structure.messages]
        log_odds += constants.ravel()[cell] + (own * cells.x[:varying].T).sum(axis=1) + cells.offset
        numpyro.factor("likelihood", -softplus(jnp.where(cells.passed, -log_odds, log_odds)).sum())

    return model


def main():
    peers.one_core()
    job, parts = campaigns(CUSTOMERS)
    encoding, packed_shards, memory = packed_campaigns(job, parts)
    segments = [part.customers["true_segment"].to_numpy() - 1 for part in parts]
    (cells,), sampler = sampler_for(
        encoding.structure(len(SHARES), memory, residuals=True), memory, packed_shards, segments
    )
    print(f"{CUSTOMERS:,} customers, {len(packed_shards[0].customer):,} sends, {len(SHARES)} segments")
    states = chain(sampler, [cells], generator(0))
    ours = peers.timed_draws(states, lambda one: mean_effects(one.state.effects), 50, 20)
    start = {"common": ours[0].mean(axis=0).reshape(cells.structure.stages, -1), "root": 2 * np.eye(2)}
    start["scales"] = np.full((cells.structure.stages, 4), 0.1)
    draws, seconds = peers.nuts(model_of(cells), start, max_tree_depth=(7, 10))
    blank = cells.structure.zeros()
    theirs = [
        mean_effects(blank._replace(common=c, segment=s))
        for c, s in zip(draws["common"], draws["segment"], strict=True)
    ]
    peers.compare("Mean effects", ours, (np.array(theirs), seconds))


if __name__ == "__main__":
    main()
