"""The messages model, as the pipeline sees it."""

from sojourn.modelling.model import Model
from sojourn.models.messages import inputs
from sojourn.models.messages.cost import cost
from sojourn.models.messages.counts import count
from sojourn.models.messages.draft import draft
from sojourn.models.messages.estimate import dry_run, estimate
from sojourn.models.messages.predict import predictor
from sojourn.models.messages.report import report
from sojourn.models.messages.scores import new_losses
from sojourn.models.messages.simulate import DEMO_CUSTOMERS, simulate
from sojourn.schemas.messages import MessagesJob

MODEL = Model(
    job_type=MessagesJob,
    tables=inputs.tables,
    screen=inputs.screen,
    count=count,
    estimate=estimate,
    dry_run=dry_run,
    report=report,
    simulate=simulate,
    cost=cost,
    draft=draft,
    predictor=predictor,
    demo_size=DEMO_CUSTOMERS,
    headline=("effect", "decay"),
    outcomes=lambda job: {"sends": job.spec.stages},
    losses=new_losses,
)
