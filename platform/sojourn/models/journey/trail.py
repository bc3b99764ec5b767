"""What the chains remember of each customer and journey, and the tables made from it."""

import numpy as np
import pandas as pd

from sojourn.kernels.journey.layout import Tiles
from sojourn.models.journey.encoding import Encoding
from sojourn.models.journey.log import as_times
from sojourn.models.journey.prediction.memory import as_table
from sojourn.models.journey.roster import Roster
from sojourn.models.journey.samples import Sample
from sojourn.models.journey.state import Latent, Structure, Trail
from sojourn.models.journey.tiles import from_lanes
from sojourn.statistics.arrays import Floats
from sojourn.statistics.relabelling import Order

EVERY = 16  # sweeps between two looks
RING = 24  # how many of a journey's latest contexts are kept


def empty_trail(structure: Structure, tiles: Tiles) -> Trail:
    customers = int((tiles.customer >= 0).sum()) * structure.customer_effects
    return Trail(
        effect_sums=np.zeros((3, structure.size, customers), np.float32),
        visits=np.zeros(1, np.int64),
        contexts=np.zeros((RING, int((tiles.journey >= 0).sum())), np.uint8),
        sweeps=np.full(RING, -1),
    )


def remember(structure: Structure, tiles: Tiles, latent: Latent, sweep: int) -> None:
    looks, between = divmod(sweep - structure.tuning, EVERY)
    if looks < 0 or between:
        return
    trail = latent.trail
    trail.contexts[looks % RING], trail.sweeps[looks % RING] = from_lanes(latent.own.context, tiles.journey), sweep
    if structure.customer_effects:
        effects = from_lanes(latent.own.effects, tiles.customer)
        trail.effect_sums[:] += [effects, effects**2, (structure.to_user_scale @ effects) ** 2]
        trail.visits[0] += 1


def _moments(latents: list[Latent]) -> Floats:
    visits = sum(int(latent.trail.visits[0]) for latent in latents)
    moments: Floats = np.sum([latent.trail.effect_sums for latent in latents], axis=0, dtype=float) / visits
    return moments


def belief_table(sample: Sample, covariance: Floats, roster: Roster, latents: list[Latent]) -> pd.DataFrame:
    """For customers whom `sample` does not follow: μ's posterior mean and sd, with the prior's correlations."""
    wanted = ~sample.follows(roster)[roster.firsts]
    mean, square, _ = _moments(latents)[..., wanted]
    shrunk = np.sqrt(np.clip((square - mean**2).T / np.diag(covariance), 1e-4, 1))
    rows, columns = np.tril_indices(len(covariance))
    beliefs = np.hstack([mean.T, shrunk[:, rows] * np.linalg.cholesky(covariance)[rows, columns]]).astype("<f4")
    over = np.maximum.reduceat(roster.over, roster.firsts)
    return as_table(roster.names[roster.firsts][wanted], over[wanted], [belief.tobytes() for belief in beliefs])


def customer_table(encoding: Encoding, roster: Roster, latents: list[Latent]) -> pd.DataFrame:
    """The posterior mean and sd of each customer's μ."""
    mean, _, square = _moments(latents)
    mean = encoding.to_user_scale[:-1, :-1] @ mean
    sd = np.sqrt(np.maximum(square - mean**2, 0))
    columns = dict(zip(encoding.moment_columns(["customer"]), [*mean, *sd], strict=True))
    return pd.DataFrame({"customer": pd.array(roster.names[roster.firsts], "str")} | columns)


def journey_table(order: Order, sweeps: np.ndarray, roster: Roster, latents: list[Latent]) -> pd.DataFrame:
    """Each journey's likeliest context. `order` (chain, draw, label) aligns the draws taken at `sweeps`."""
    votes = np.zeros((order.shape[2], len(roster.began)))
    for chain, latent in enumerate(latents):
        for contexts, sweep in zip(latent.trail.contexts, latent.trail.sweeps, strict=True):
            if sweep >= 0:
                label = np.argsort(order[chain, np.abs(sweeps - sweep).argmin()])
                votes[label[contexts], np.arange(len(contexts))] += 1
    table = pd.DataFrame({"customer": pd.array(roster.names, "str"), "began": as_times(roster.began)})
    return table.assign(context=votes.argmax(axis=0) + 1, context_probability=votes.max(axis=0) / votes.sum(axis=0))
