"""The holdout, beside a constant rate, and the validation loss for the nightly gate."""

import numpy as np
import pandas as pd

from sojourn.modelling import holdout
from sojourn.modelling.model import Stored
from sojourn.modelling.shards import Partition, Shards
from sojourn.modelling.summary import Sizes
from sojourn.schemas.tables import NEW
from sojourn.statistics.metrics import BinaryScores, groups_of
from sojourn_conversion.fitted import FITTED, Fitted
from sojourn_conversion.inputs import ConversionJob


def visits_of(job: ConversionJob, shard: Partition, held_out: bool) -> pd.DataFrame:
    """A shard's visits by the held-out customers, or by the others."""
    visits = shard["visits"]
    side = holdout.is_held_out(visits["customer"], job.holdout.fraction, job.seed)
    return visits[side if held_out else ~side]


def score_holdout(
    fitted: Fitted, training: Shards[pd.DataFrame], held_out: Shards[pd.DataFrame], sizes: Sizes
) -> holdout.Holdout:
    """The log loss and AUC of the model, and of giving every visit the fitted visits' rate."""
    rate = training.total(lambda visits: visits["converted"].sum()) / sizes.fitted

    def scores(visits: pd.DataFrame) -> dict[str, BinaryScores]:
        forecasts = {holdout.MODEL: fitted.probability(visits), "constant": np.full(len(visits), rate)}
        groups = groups_of(visits["customer"])
        return {name: BinaryScores.of(forecast, visits["converted"], groups) for name, forecast in forecasts.items()}

    metrics = {name: sums.replicated() for name, sums in held_out.total(scores).items()}
    return holdout.summarise(metrics, sizes.held_out)


def validation_losses(job: ConversionJob, run: Stored, shard: Partition) -> pd.DataFrame:
    """The log loss of each new visit by a held-out customer."""
    visits = visits_of(job, shard, held_out=True)
    probability = FITTED.read(run.result.files).probability(visits)
    loss = -np.log(np.where(visits["converted"], probability, 1 - probability))
    return pd.DataFrame({"unit": visits["customer"], "loss": loss})[visits[NEW]]
