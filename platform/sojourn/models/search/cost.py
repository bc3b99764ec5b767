"""What a search fit is expected to take."""

from sojourn.modelling.cost import Cost, Rows, between
from sojourn.schemas.search import SearchJob


def cost(job: SearchJob, rows: Rows) -> Cost:
    spec, is_random = job.spec, bool(job.spec.random_utility or job.spec.random_cost)
    consumers = rows["consumers"] * 20 if "consumers" in rows else rows.get("markets", 0) * spec.market_draws**is_random
    choices = rows.get("options", 0) * spec.draws**is_random + consumers
    fits = 2 + job.fit.starts + 7 * (job.fit.compare and spec.cost is not None) + job.bootstrap.replicates / 2
    each = between(20e-6, 100e-6) if spec.cost else between(1e-6, 10e-6)  # more at a high weight
    return Cost(choices * fits * each, 300 * sum(rows.values()))
