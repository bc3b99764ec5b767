"""What a demand fit is expected to take."""

from sojourn.modelling.cost import Cost, Rows, between, sweeps
from sojourn.models.demand.dependence import DOUBLINGS, DRAWS, WARMUP
from sojourn.schemas.demand import DemandJob


def cost(job: DemandJob, rows: Rows) -> Cost:
    starts = job.spec.starts * sum(count for count in job.spec.segments if count > 1)
    each = (4 + starts) * between(2e-6, 8e-6) + job.bootstrap.replicates * between(0.3e-6, 2e-6)
    each += between(20e-6, 60e-6) * bool(job.holdout.fraction)
    each += 0.1e-6 * sweeps(job.fit, WARMUP, DRAWS, DOUBLINGS) * bool(job.dependence)
    return Cost(rows["bookings"] * each, 300 * rows["bookings"])
