"""The demand model, as the pipeline sees it."""

from sojourn.modelling.model import Model
from sojourn.models.demand.cost import cost
from sojourn.models.demand.draft import draft
from sojourn.models.demand.encoding import screen
from sojourn.models.demand.estimate import count, dry_run, estimate
from sojourn.models.demand.findings import report
from sojourn.models.demand.inputs import tables
from sojourn.models.demand.predict import predictor
from sojourn.models.demand.simulate import simulate
from sojourn.models.demand.surprise import losses, outcomes
from sojourn.schemas.demand import DemandJob

MODEL = Model(
    job_type=DemandJob,
    tables=tables,
    screen=screen,
    count=count,
    estimate=estimate,
    dry_run=dry_run,
    report=report,
    simulate=simulate,
    cost=cost,
    draft=draft,
    predictor=predictor,
    outcomes=outcomes,
    losses=losses,
    demo_size=50_000,
    headline=("elasticity", "price", "control", "price_uncorrected"),
)
