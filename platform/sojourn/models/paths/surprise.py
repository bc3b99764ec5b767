"""For the nightly gate: how badly a run predicts the held-out views that are new."""

import numpy as np
import pandas as pd

from sojourn.inference.compute import Partition
from sojourn.inference.holdout import is_held_out
from sojourn.inference.metrics import SMALLEST_CHANCE
from sojourn.inference.model import Stored
from sojourn.kernels.paths.layout import UNKNOWN
from sojourn.models.paths.forecasting import Asked, forecasters
from sojourn.models.paths.outcomes import Outcomes
from sojourn.models.paths.stored import Fitted
from sojourn.models.paths.visits import Visits
from sojourn.schemas.paths import PathsJob
from sojourn.schemas.tables import NEW
from sojourn.schemas.times import micros


def losses(job: PathsJob, run: Stored, rows: Partition) -> pd.DataFrame:
    """The log loss of the choice made on each such view, given the customer's views up to it."""
    events, fit = rows["events"], Fitted.of(run.result)
    times = micros(events["time"])
    is_new = events[NEW].to_numpy(bool) & is_held_out(events["customer"], job.holdout.fraction, job.seed)
    new = pd.MultiIndex.from_arrays([events["customer"].to_numpy(object), times])[is_new]
    theirs = events[events["customer"].isin(events["customer"][is_new])]
    visits = Visits.of(job, int(times.max(initial=0)), {"events": theirs})

    customer, outcomes = visits.ids[visits.owner], Outcomes.of(fit.encoding, visits)
    index = pd.MultiIndex.from_arrays([customer, visits.time, outcomes.depth], names=["customer", "time", "depth"])
    wanted = index.droplevel("depth").isin(new) & (outcomes.choice != UNKNOWN)
    chances = Asked(fit.encoding, visits, wanted.astype(np.int64)).answer(forecasters(fit.encoding, fit.draws)).next
    given = chances[np.arange(len(chances)), outcomes.choice[wanted]].astype(float)
    return pd.DataFrame({"unit": customer[wanted], "loss": -np.log(given.clip(SMALLEST_CHANCE))}, index[wanted])
