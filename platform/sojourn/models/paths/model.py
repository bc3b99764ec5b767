"""The paths model, as the pipeline sees it."""

from sojourn.modelling.model import Model
from sojourn.models.paths import inputs
from sojourn.models.paths.catches import explain
from sojourn.models.paths.cost import cost
from sojourn.models.paths.draft import draft
from sojourn.models.paths.estimate import estimate
from sojourn.models.paths.findings import report
from sojourn.models.paths.predictor import predictor
from sojourn.models.paths.simulate import simulate
from sojourn.models.paths.surprise import losses
from sojourn.schemas.paths import PathsJob

MODEL = Model(
    job_type=PathsJob,
    tables=inputs.tables,
    screen=inputs.screen,
    dry_run=inputs.dry_run,
    count=inputs.count,
    estimate=estimate,
    report=report,
    simulate=simulate,
    cost=cost,
    draft=draft,
    predictor=predictor,
    losses=losses,
    headline=("prediction", "state_share", "start", "switch_rate"),
    explain=explain,
)
