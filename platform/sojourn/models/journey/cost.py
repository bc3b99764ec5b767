"""What a journey fit is expected to take."""

from sojourn.modelling.cost import Cost, Rows, between, sweeps
from sojourn.models.journey.fitting import COLD, PILOT_SHARE, PILOT_SWEEPS, WARM
from sojourn.models.journey.samples import MAX_TRAINING
from sojourn.schemas.journey import JourneyJob

ROWS_PER_JOURNEY = 50
SWEEP = between(35e-9, 90e-9)  # seconds for a row; it is less where few rows are impressions


def cost(job: JourneyJob, rows: Rows) -> Cost:
    events, sampled = rows["events"], min(rows["events"], MAX_TRAINING * ROWS_PER_JOURNEY)
    has_pilot = sampled <= PILOT_SHARE * events
    seconds = sweeps(job.fit, *(WARM if has_pilot else COLD)) * (0.005 + SWEEP * events)
    seconds += SWEEP * sampled * job.fit.chains * (has_pilot * PILOT_SWEEPS)
    seconds += job.holdout.ablations * 4 * sweeps(job.fit, *COLD[:2], 0) * SWEEP * events
    seconds += 14e-6 * events + sampled * between(50e-6, 250e-6) * (2 if job.holdout.fraction else 1)
    return Cost(seconds, events * (55 + 8 * job.fit.chains) + 300 * sampled)
