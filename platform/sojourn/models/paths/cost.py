"""What a paths fit is expected to take."""

from sojourn.modelling.cost import Cost, Rows, between, sweeps
from sojourn.models.paths.chains import lengths
from sojourn.models.paths.estimate import TRAINING_STEPS
from sojourn.schemas.paths import PathsJob

CATEGORIES_OF_A_COLUMN = between(4, 16)


def cost(job: PathsJob, rows: Rows) -> Cost:
    events = rows["events"]
    categories = len({*job.pages.declared, job.pages.default}) if job.pages.rules else CATEGORIES_OF_A_COLUMN
    sweep = between(0.015, 0.04) + events * job.spec.states * categories**2 * between(10e-9, 30e-9)
    scoring = min(events, TRAINING_STEPS) * between(1e-4, 4e-4) if job.holdout.fraction else 5
    first, second = (sweeps(job.fit, *lengths(events / 2, False, sets)) for sets in (1, 2))
    seconds = (first + between(0, job.fit.may_restart) * second) * sweep + 5e-6 * events + scoring
    return Cost(seconds, events * (200 + 50 * job.fit.chains))
