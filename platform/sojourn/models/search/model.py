"""The search model, as the pipeline sees it."""

from sojourn.modelling.model import Model
from sojourn.models.search.draft import draft
from sojourn.models.search.evaluate.holdout import outcomes, validation_losses
from sojourn.models.search.fit import cost, dry_run, fit
from sojourn.models.search.inputs.screen import screen
from sojourn.models.search.inputs.tables import count, tables
from sojourn.models.search.predict.questions import predictor
from sojourn.models.search.report.report import report
from sojourn.models.search.simulate import simulate
from sojourn.schemas.search import SearchJob

MODEL = Model(
    job_type=SearchJob,
    tables=tables,
    screen=screen,
    count=count,
    estimate=fit,
    report=report,
    simulate=simulate,
    draft=draft,
    predictor=predictor,
    outcomes=outcomes,
    losses=validation_losses,
    cost=cost,
    dry_run=dry_run,
)
