"""The demand model's speed at the paper's size, in CPU seconds on one core, each beside what it is judged against.

The comparison with mgcv needs `Rscript` and that package (Debian's r-cran-mgcv).
"""

import shutil
import subprocess
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
from tests.demand.fitting import fitted, job_with, packed, partitions, plain_job, row, simulated
from tests.demand.tables import EFFECT, with_fixed_effects

from sojourn.engine.in_process import shards_of
from sojourn.modelling.sweeps import chain
from sojourn.models.demand import simulate
from sojourn.models.demand.data.cells import training_cells
from sojourn.models.demand.data.shard import count_clusters
from sojourn.models.demand.estimation import bootstrap
from sojourn.models.demand.estimation.copula.pilot import estimate_pilot
from sojourn.models.demand.estimation.copula.sampler import sampler
from sojourn.models.demand.estimation.copula.vectors import Strata, pack_vectors
from sojourn.models.demand.estimation.sandwich import sandwich
from sojourn.models.demand.estimation.selection import select_models
from sojourn.models.demand.fit.inference import infer
from sojourn.statistics.mapreduce import run_map_reduce
from sojourn.statistics.streams import generator

ROWS, SHARDS = 1_333_712, 8
REPEATS, REPLICATES, SWEEPS = 3, 10, 10
OVERDISPERSION = 1.0

BAM = """
arguments <- commandArgs(TRUE)
rows <- read.csv(arguments[1], stringsAsFactors = TRUE)
library(mgcv)
terms <- bookings ~ price + booking_day + s(days_to_departure, bs = "ps", k = 12) + s(hour, bs = "ps", k = 12)
family <- function() if (arguments[3] == "poisson") poisson() else nb()
seconds <- Inf
for (turn in seq_len(as.integer(arguments[2]))) {
  seconds <- min(seconds, sum(system.time(fit <- bam(terms, family(), rows, discrete = TRUE, nthreads = 1))[1:2]))
}
grid <- transform(rows[rep(1, 121), ], days_to_departure = 0:120)
curve <- predict(fit, grid, type = "terms")[, "s(days_to_departure)"]
kappa <- if (arguments[3] == "poisson") 0 else 1 / fit$family$getTheta(TRUE)
cat(sprintf("%.10f", c(seconds, coef(fit)["price"], kappa, curve)))
"""


def timed(work, repeats=REPEATS):
    """The least time that the work took, and its result. The repeats leave out the time to compile."""
    times = []
    for _ in range(repeats):
        began = time.process_time()
        result = work()
        times.append(time.process_time() - began)
    return min(times), result


def one_segment(family, size=ROWS, their_repeats=REPEATS):
    """From a table in memory to estimates, chosen smoothing and a covariance, as in one call of `bam`."""
    rows = simulated(size, 1)
    if family != "poisson":
        rng = generator(0)
        rate = simulate.segment_rates_with_shocks(rows, 1)[0] * rng.gamma(1 / OVERDISPERSION, OVERDISPERSION, size)
        rows = rows.assign(bookings=rng.poisson(rate))
    job = job_with(segments=1, instrument=None, family=family)
    shards = partitions(rows, SHARDS)

    def fit():
        blocks, encodings = packed(job, shards)
        (selection,) = select_models(job, blocks, encodings, {})
        run_map_reduce(sandwich(selection, selection.chosen), blocks.total)
        return selection

    ours, selection = timed(fit)
    if not shutil.which("Rscript"):
        print(f"one segment: {ours:.2f} s; there is no Rscript to compare with")
        return
    with tempfile.TemporaryDirectory() as scratch:
        table = Path(scratch) / "rows.csv"
        script = Path(scratch) / "bam.R"
        rows[["bookings", "price", "booking_day", "days_to_departure", "hour"]].to_csv(table, index=False)
        script.write_text(BAM)
        printed = subprocess.check_output(["Rscript", script, table, str(their_repeats), family])
        theirs, price, kappa, *curve = map(float, printed.split())
    parameters = selection.parameters(selection.chosen)
    basis = selection.encoding.baseline
    gap = basis.splines[0].matrix(np.arange(121.0)) @ parameters.baseline[basis.spans[0]] - curve
    print(
        f"{family}, {size:,} rows: {ours:.2f} s, mgcv::bam {theirs:.2f} s: {theirs / ours:.1f} times as fast (target 3)"
    )
    print(f"  price effect {parameters.price[0] / selection.encoding.mean_price:.7f}, in mgcv {price:.7f}")
    print(f"  overdispersion {parameters.family.overdispersion:.5f}, in mgcv {kappa:.5f}")
    print(f"  the booking curves differ by up to {np.abs(gap - gap.mean()).max():.3f} in {np.ptp(curve):.2f}")


def absorbed():
    """The whole fit, with a fixed effect for each flight and for each day."""
    job = plain_job(baseline="rain", absorb=["flight", "day"])
    times = []
    for flights in (5_000, 50_000):
        rows = with_fixed_effects(generator(0), flights, days=20)
        seconds, result = timed(partial(fitted, job, rows), repeats=2)
        times.append(seconds)
        price = row(result, "price", "1")
        print(
            f"{flights:,} absorbed flights: {seconds:.2f} s; price {price.estimate:.5f} ({price.se:.5f}), true {EFFECT}"
        )
    print(f"  ten times the levels and rows take {times[1] / times[0]:.1f} times as long")


def replicates(segments):
    """The cold fit has one start and chooses its smoothing. Packing, which both need, is in neither time."""
    job = job_with(segments=segments, starts=1)
    blocks, encodings = packed(job, partitions(simulated(ROWS, segments), SHARDS))
    cold, (selection,) = timed(partial(select_models, job, blocks, encodings, {}), repeats=2)
    curvature = run_map_reduce(sandwich(selection, selection.chosen), blocks.total)["curvature"]
    draws = [bootstrap.resample(0, "", count_clusters(job, blocks)[""], n) for n in range(REPLICATES)]
    spent, ends = timed(
        lambda: blocks.solve("", [partial(bootstrap.replicate, selection, curvature, d) for d in draws], ""), 1
    )
    assert all(end["converged"] for end in ends)
    each = spent / REPLICATES
    print(f"K = {segments}: a replicate {each:.2f} s, a cold fit {cold:.2f} s: {each / cold:.2f} of it (target 0.33)")


def copula_sweep():
    """With the paper's 15 slots. The sweep includes the global steps."""
    rows = simulated(ROWS, 1).assign(slot=lambda rows: np.maximum(rows["hour"] // 1, 7))
    job = job_with({"dependence": {"departure": "departure_date", "slot": "slot"}}, segments=1)
    shards = partitions(rows, SHARDS)
    blocks, encodings = packed(job, shards)
    results = infer(job, blocks, select_models(job, blocks, encodings, {}), count_clusters(job, blocks))
    cells = [training_cells(job, shard) for shard in shards]
    strata = Strata.find(job.dependence, [""], shards_of(cells))
    vectors = [pack_vectors(job, {"": results[""].fit}, strata, shard) for shard in cells]
    sweeps = chain(sampler(estimate_pilot(shards_of(vectors), 1), tuning=40), vectors, generator(0))
    states = []

    def advance():
        states.extend(next(sweeps) for _ in range(SWEEPS))

    each = timed(advance, repeats=8)[0] / SWEEPS
    normal = timed(partial(np.random.default_rng(0).standard_normal, out=np.empty(ROWS)), repeats=20)[0]
    moved = np.diff([state.correlation[0, 1] for state in states[-41:]]).astype(bool).mean()
    print(f"copula: a sweep {each:.3f} s, or {each / normal:.1f} numpy normal draws per latent value (target 10)")
    step_size = states[-1].step_size[0]
    print(f"  {len(strata.slots)} slots, with {moved:.0%} of proposals accepted at a step size of {step_size:.2f}")


def main():
    print(f"{ROWS:,} simulated rows")
    one_segment("poisson")
    one_segment("negative_binomial", ROWS // 4, their_repeats=1)  # on which `bam` takes minutes at the full size
    absorbed()
    replicates(1)
    replicates(2)
    copula_sweep()


if __name__ == "__main__":
    main()
