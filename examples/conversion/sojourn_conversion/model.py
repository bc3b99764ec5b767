"""The conversion model, as the pipeline sees it."""

from sojourn.modelling.model import Model
from sojourn_conversion import evaluate, fit, inputs, predict, report, simulate

MODEL = Model(
    job_type=inputs.ConversionJob,
    tables=inputs.tables,
    screen=inputs.screen,
    count=inputs.count,
    draft=inputs.draft,
    estimate=fit.fit,
    predictor=predict.predictor,
    outcomes=lambda job: {"visits": ["converted"]},
    losses=evaluate.validation_losses,
    report=report.report,
    simulate=simulate.simulate,
)
