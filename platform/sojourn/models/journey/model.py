"""The journey model, as the pipeline sees it."""

from sojourn.modelling.model import Model
from sojourn.models.journey import inputs
from sojourn.models.journey.draft import draft
from sojourn.models.journey.evaluate.holdout import validation_losses
from sojourn.models.journey.fit import fit
from sojourn.models.journey.predict.questions import predictor
from sojourn.models.journey.report.report import report
from sojourn.models.journey.simulate.simulate import simulate
from sojourn.schemas.journey import JourneyJob

MODEL = Model(
    job_type=JourneyJob,
    tables=inputs.tables,
    screen=inputs.screen,
    count=inputs.count,
    estimate=fit.fit,
    dry_run=fit.dry_run,
    cost=fit.cost,
    report=report,
    simulate=simulate,
    draft=draft,
    predictor=predictor,
    losses=validation_losses,
    holdout_by_time=True,
)
