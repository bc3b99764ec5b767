"""How surprising a run finds new bookings, for the nightly gate."""

import numpy as np
import pandas as pd
from scipy import special

from sojourn.modelling.holdout import is_held_out
from sojourn.modelling.model import Stored
from sojourn.modelling.shards import Partition
from sojourn.models.demand.predict import UNSEEN_GROUP, predictor
from sojourn.schemas.demand import DemandJob
from sojourn.schemas.tables import NEW


def outcomes(job: DemandJob) -> dict[str, list[str]]:
    return {"bookings": ["bookings"]}


def losses(job: DemandJob, stored: Stored, given: Partition) -> pd.DataFrame:
    """The Poisson deviance of each new row of the held-out flights."""
    rows = given["bookings"]
    rows = rows[rows[NEW] & is_held_out(rows["flight"], job.holdout.fraction, job.seed)]
    if rows.empty:
        return pd.DataFrame(columns=["unit", "loss"])
    answer = predictor(job, stored).questions["predict"]({"bookings": rows})
    expected = answer["expected_bookings"] if (answer["note"] != UNSEEN_GROUP).any() else np.nan
    return pd.DataFrame({"unit": answer["flight"], "loss": 2 * special.kl_div(answer["bookings"], expected)})
