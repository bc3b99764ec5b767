"""How badly choices are predicted from the views before them."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from sojourn.kernels.paths.layout import UNKNOWN
from sojourn.modelling.holdout import is_held_out
from sojourn.modelling.model import Stored
from sojourn.modelling.shards import Partition
from sojourn.models.paths.encoding import Encoding
from sojourn.models.paths.forecasting import PARTICLES, Asked, Forecaster, forecasters
from sojourn.models.paths.outcomes import Outcomes
from sojourn.models.paths.stored import Fitted
from sojourn.models.paths.visits import Flags, Visits
from sojourn.schemas.paths import PathsJob
from sojourn.schemas.tables import NEW
from sojourn.schemas.times import micros
from sojourn.statistics.arrays import Floats
from sojourn.statistics.metrics import MIN_PROBABILITY


def losses(job: PathsJob, run: Stored, rows: Partition) -> pd.DataFrame:
    """For the nightly gate: the log loss of the choice made on each held-out view that is new."""
    events, fit = rows["events"], Fitted.of(run.result)
    times = micros(events["time"])
    is_new = events[NEW].to_numpy(bool) & is_held_out(events["customer"], job.holdout.fraction, job.seed)
    new = pd.MultiIndex.from_arrays([events["customer"].to_numpy(object), times])[is_new]
    theirs = events[events["customer"].isin(events["customer"][is_new])]
    visits = Visits.of(job, int(times.max(initial=0)), {"events": theirs})

    customer, outcomes = visits.ids[visits.owner], Outcomes.of(fit.encoding, visits)
    index = pd.MultiIndex.from_arrays([customer, visits.time, outcomes.depth], names=["customer", "time", "depth"])
    wanted = index.droplevel("depth").isin(new) & (outcomes.choice != UNKNOWN)
    loss = choice_losses(fit.encoding, visits, wanted, forecasters(fit.encoding, fit.draws))
    return pd.DataFrame({"unit": customer[wanted], "loss": loss}, index[wanted])


def choice_losses(
    encoding: Encoding, visits: Visits, wanted: Flags, draws: Sequence[Forecaster], particles: int = PARTICLES
) -> Floats:
    chances = Asked(encoding, visits, wanted.astype(np.int64)).answer(draws, particles).next
    given = chances[np.arange(len(chances)), Outcomes.of(encoding, visits).choice[wanted]].astype(float)
    return np.asarray(-np.log(given.clip(MIN_PROBABILITY)))
