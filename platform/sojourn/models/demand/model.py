"""The demand model, as the pipeline sees it."""

from sojourn.modelling.model import Model
from sojourn.models.demand import evaluate, inputs
from sojourn.models.demand.draft.draft import draft
from sojourn.models.demand.fit.fit import cost, dry_run, fit
from sojourn.models.demand.predict.questions import predictor
from sojourn.models.demand.report.report import report
from sojourn.models.demand.simulate import simulate
from sojourn.schemas.demand import DemandJob

MODEL = Model(
    job_type=DemandJob,
    tables=inputs.tables,
    screen=inputs.screen,
    count=inputs.count,
    estimate=fit,
    dry_run=dry_run,
    report=report,
    simulate=simulate,
    cost=cost,
    draft=draft,
    predictor=predictor,
    outcomes=evaluate.outcomes,
    losses=evaluate.validation_losses,
    demo_size=50_000,
    headline=("elasticity", "price", "control", "price_uncorrected"),
)
