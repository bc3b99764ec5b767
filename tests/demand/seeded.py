"""The simulated bookings and their job, with seeds that follow `tests.bounds.seed`."""

from benchmarks import demand_local
from tests.bounds import seed


def simulated(rows, segments=2):
    return demand_local.simulated(rows, segments, seed())


def job_with(settings=None, **spec):
    return demand_local.job_with({"seed": seed(1)} | (settings or {}), **spec)
