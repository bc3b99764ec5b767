"""The messages model, as the pipeline sees it."""

from sojourn.modelling.model import Model
from sojourn.models.messages.draft import draft
from sojourn.models.messages.evaluate.holdout import outcomes, validation_losses
from sojourn.models.messages.fit import cost, dry_run, fit
from sojourn.models.messages.inputs.counts import count
from sojourn.models.messages.inputs.tables import screen, tables
from sojourn.models.messages.predict.questions import predictor
from sojourn.models.messages.report.report import report
from sojourn.models.messages.simulate.simulate import DEMO_CUSTOMERS, simulate
from sojourn.schemas.messages import MessagesJob

MODEL = Model(
    job_type=MessagesJob,
    tables=tables,
    screen=screen,
    count=count,
    estimate=fit,
    dry_run=dry_run,
    report=report,
    simulate=simulate,
    cost=cost,
    draft=draft,
    predictor=predictor,
    demo_size=DEMO_CUSTOMERS,
    headline=("effect", "decay"),
    outcomes=outcomes,
    losses=validation_losses,
)
