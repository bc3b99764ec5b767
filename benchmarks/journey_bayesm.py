"""The one-context journey model with no customer effects against bayesm::rmnpGibbs, on 10,000 journeys of equal pages.

bayesm also draws the errors' covariance, which our model fixes at the identity. A firm prior holds it there, so that
the posteriors agree and its chain is not slowed by learning it. Needs Debian's r-cran-bayesm.
"""

import subprocess
import tempfile
from pathlib import Path

import numpy as np
from benchmarks import peers
from benchmarks.journey_sweep import shop, sweeps
from tests.journey.toy import Rows

from sojourn.kernels.journey.layout import NOTHING, SIDE
from sojourn.models.journey.estimation.state import Moves

JOURNEYS = 10_000
ATTRIBUTES = 3
ROWS = 5
WARMUP = 50
DRAWS = 1200
PURCHASE = 2  # the intercept of the decisions that are left out, since they differ in size

SCRIPT = f"""
library(bayesm)
set.seed(1)
X <- as.matrix(read.table("x.txt"))
began <- proc.time()
fit <- rmnpGibbs(
  Data = list(p = {ROWS + 2}, y = scan("y.txt"), X = X),
  Prior = list(A = diag(ncol(X)) / 25, nu = 1e7, V = 1e7 * diag({ROWS + 1})),
  Mcmc = list(R = {WARMUP + DRAWS}, beta0 = scan("start.txt"), nprint = 0)
)
write(sum((proc.time() - began)[1:2]), "seconds.txt")
write.table(fit$betadraw, "draws.txt", row.names = FALSE, col.names = FALSE)
"""


def main():
    peers.one_core()
    shape = {"rows": (ROWS, ROWS + 1), "pages": (1, 3), "max_journeys": 1}
    structure, shard, _ = shop(JOURNEYS, ATTRIBUTES, 1, kinds=1, sd=0, intercepts=(-1.6, 0.2, -1), **shape)
    is_page = shard.set_intercept != PURCHASE
    steps = np.diff(shard.set_steps)
    set_steps = np.append(0, (steps * is_page).cumsum()).astype(np.uint32)
    shard = shard._replace(set_steps=set_steps, choice=shard.choice[np.repeat(is_page, steps)])
    print(f"{JOURNEYS:,} journeys, {len(shard.choice):,} steps among {ROWS + 2} alternatives")

    def describe(params):
        return [*np.delete(params.population.centre, PURCHASE), params.population.rank]

    ours = peers.timed_draws(sweeps(structure, shard, Moves()), describe, 200, 15)
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        np.savetxt(folder / "x.txt", np.delete(Rows.of(shard).x, PURCHASE, axis=1))
        choice = np.select([shard.choice == SIDE, shard.choice == NOTHING], [ROWS, ROWS + 1], shard.choice)
        np.savetxt(folder / "y.txt", choice + 1, "%d")
        np.savetxt(folder / "start.txt", ours[0].mean(axis=0))
        (folder / "fit.R").write_text(SCRIPT)
        subprocess.run(["Rscript", "fit.R"], cwd=folder, check=True, capture_output=True)
        seconds = float((folder / "seconds.txt").read_text()) * DRAWS / (WARMUP + DRAWS)
        peers.compare("Rank and preferences", ours, (np.loadtxt(folder / "draws.txt")[WARMUP:], seconds))


if __name__ == "__main__":
    main()
