"""What a paths fit is expected to take."""

from sojourn.inference.cost import Cost, Rows, between, sweeps
from sojourn.models.paths.chains import lengths
from sojourn.models.paths.estimate import TRAINING_STEPS
from sojourn.schemas.paths import PathsJob


def cost(job: PathsJob, rows: Rows) -> Cost:
    events = rows["events"]
    sweep = 0.004 + events * job.spec.states * between(0.1e-6, 0.4e-6)  # more with more categories
    scoring = min(events, TRAINING_STEPS) * between(1e-4, 4e-4) if job.holdout.fraction else 5
    seconds = sweeps(job.fit, *lengths(events / 2, warm=False)) * sweep + 5e-6 * events + scoring
    return Cost(seconds, events * (200 + 50 * job.fit.chains))
