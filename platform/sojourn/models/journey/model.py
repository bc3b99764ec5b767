from functools import partial

from sojourn.inference.model import Counts, Model
from sojourn.models.journey import counts, inputs
from sojourn.schemas.journey import JourneyJob


def count(job, data):
    return Counts(*data.shards.total(partial(counts.count, job.spec, data.span[1], job.journeys.gap)))


MODEL = Model(JourneyJob, inputs.tables, inputs.screen, count, None, None, None)
