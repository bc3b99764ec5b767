"""The paths model, as the pipeline sees it."""

from sojourn.modelling.model import Model
from sojourn.models.paths.draft import draft
from sojourn.models.paths.evaluate.holdout import validation_losses
from sojourn.models.paths.fit.fit import cost, dry_run, fit
from sojourn.models.paths.inputs.rule_coverage import explain
from sojourn.models.paths.inputs.tables import count, screen, tables
from sojourn.models.paths.predict import predictor
from sojourn.models.paths.report.report import report
from sojourn.models.paths.simulate.simulate import simulate
from sojourn.schemas.paths import PathsJob

MODEL = Model(
    job_type=PathsJob,
    tables=tables,
    screen=screen,
    dry_run=dry_run,
    count=count,
    estimate=fit,
    report=report,
    simulate=simulate,
    cost=cost,
    draft=draft,
    predictor=predictor,
    losses=validation_losses,
    headline=("prediction", "state_share", "start", "switch_rate"),
    explain=explain,
)
