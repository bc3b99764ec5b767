"""The journey model, as the pipeline sees it."""

from sojourn.modelling.model import Model
from sojourn.models.journey import inputs
from sojourn.models.journey.cost import cost
from sojourn.models.journey.counts import count
from sojourn.models.journey.draft import draft
from sojourn.models.journey.estimate import estimate
from sojourn.models.journey.findings import report
from sojourn.models.journey.prediction.answers import predictor
from sojourn.models.journey.prediction.surprise import losses
from sojourn.models.journey.simulate import simulate
from sojourn.schemas.journey import JourneyJob

MODEL = Model(
    job_type=JourneyJob,
    tables=inputs.tables,
    screen=inputs.screen,
    dry_run=inputs.dry_run,
    count=count,
    estimate=estimate,
    report=report,
    simulate=simulate,
    cost=cost,
    draft=draft,
    predictor=predictor,
    losses=losses,
    holdout_by_time=True,
)
