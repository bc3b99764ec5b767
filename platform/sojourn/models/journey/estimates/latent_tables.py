"""The stored tables of customers and journeys, made from the chains' latent traces."""

import numpy as np
import pandas as pd

from sojourn.models.journey.data.index import JourneyIndex
from sojourn.models.journey.data.log import as_times
from sojourn.models.journey.data.subsample import Subsample
from sojourn.models.journey.encoding.encoding import Encoding
from sojourn.models.journey.estimation.state import Latent
from sojourn.models.journey.predict.history import history_table
from sojourn.statistics.arrays import Floats, Integers
from sojourn.statistics.relabelling import Order


def effect_moments(latents: list[Latent]) -> Floats:
    """The posterior means of μ, of μ², and of μ² on the user's scale, of shape (3, β, customers)."""
    count = sum(int(latent.trace.records[0]) for latent in latents)
    moments: Floats = np.sum([latent.trace.effect_sums for latent in latents], axis=0, dtype=float) / count
    return moments


def summaries_table(sample: Subsample, covariance: Floats, index: JourneyIndex, latents: list[Latent]) -> pd.DataFrame:
    """The history of the customers whom `sample` does not follow: μ's posterior mean and sd, with Σ's correlations."""
    wanted = ~sample.follows(index)[index.first_journeys]
    mean, square, _ = effect_moments(latents)[..., wanted]
    relative_sd = np.sqrt(np.clip((square - mean**2).T / np.diag(covariance), 1e-4, 1))
    rows, columns = np.tril_indices(len(covariance))
    roots = relative_sd[:, rows] * np.linalg.cholesky(covariance)[rows, columns]
    packed = np.hstack([mean.T, roots]).astype("<f4")
    finished_at = np.maximum.reduceat(index.finished_at, index.first_journeys)
    customers = index.customer_ids[index.first_journeys]
    return history_table(customers[wanted], finished_at[wanted], [one.tobytes() for one in packed])


def customer_table(encoding: Encoding, index: JourneyIndex, latents: list[Latent]) -> pd.DataFrame:
    """The posterior mean and sd of each customer's μ."""
    mean, _, square = effect_moments(latents)
    mean = encoding.to_user_scale[:-1, :-1] @ mean
    sd = np.sqrt(np.maximum(square - mean**2, 0))
    columns = dict(zip(encoding.moment_columns(["customer"]), [*mean, *sd], strict=True))
    return pd.DataFrame({"customer": pd.array(index.customer_ids[index.first_journeys], "str")} | columns)


def journey_table(order: Order, sweeps: Integers, index: JourneyIndex, latents: list[Latent]) -> pd.DataFrame:
    """Each journey's most probable context. `order` (chain, draw, label) aligns the draws taken at `sweeps`."""
    votes = np.zeros((order.shape[2], len(index.began)))
    for chain, latent in enumerate(latents):
        for contexts, sweep in zip(latent.trace.contexts, latent.trace.sweeps, strict=True):
            if sweep >= 0:
                label = np.argsort(order[chain, np.abs(sweeps - sweep).argmin()])
                votes[label[contexts], np.arange(len(contexts))] += 1
    table = pd.DataFrame({"customer": pd.array(index.customer_ids, "str"), "began": as_times(index.began)})
    return table.assign(context=votes.argmax(axis=0) + 1, context_probability=votes.max(axis=0) / votes.sum(axis=0))
