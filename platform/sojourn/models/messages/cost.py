"""What a messages fit is expected to take."""

from sojourn.modelling.cost import Cost, Rows, between, sweeps
from sojourn.models.messages.estimate import DOUBLINGS, DRAWS, WARMUP
from sojourn.schemas.messages import MessagesJob


def cost(job: MessagesJob, rows: Rows) -> Cost:
    sampling = sweeps(job.fit, WARMUP, DRAWS, DOUBLINGS) * between(0.15e-6, 0.35e-6)
    return Cost(rows["sends"] * (sampling + between(1e-4, 2e-4)), 400 * rows["sends"])
