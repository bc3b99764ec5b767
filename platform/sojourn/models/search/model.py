"""The search model, as the pipeline sees it."""

from sojourn.modelling.model import Model
from sojourn.models.search.cost import cost
from sojourn.models.search.draft import draft
from sojourn.models.search.estimate import count, dry_run, estimate
from sojourn.models.search.findings import report
from sojourn.models.search.inputs import screen, tables
from sojourn.models.search.questions import predictor
from sojourn.models.search.simulate import simulate
from sojourn.models.search.surprise import losses, outcomes
from sojourn.schemas.search import SearchJob

MODEL = Model(
    SearchJob,
    tables,
    screen,
    count,
    estimate,
    report,
    simulate,
    draft,
    predictor,
    outcomes,
    losses,
    cost=cost,
    dry_run=dry_run,
)
