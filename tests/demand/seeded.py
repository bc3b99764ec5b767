"""The simulated bookings and their job, with seeds that follow `tests.bounds.seed`."""

from tests.bounds import seed
from tests.demand import fitting


def simulated(rows, segments=2):
    return fitting.simulated(rows, segments, seed())


def job_with(settings=None, **spec):
    return fitting.job_with({"seed": seed(1)} | (settings or {}), **spec)
