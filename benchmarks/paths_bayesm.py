"""The plain multinomial probit against bayesm::rmnpGibbs, on the same choices, in effective draws per CPU second.

Needs Debian's r-cran-bayesm. Run: python -m benchmarks.paths_bayesm
"""

import subprocess
import tempfile
import time
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import numpy as np
from benchmarks import peers
from tests.paths.reference import chosen
from tests.paths.shop import run_chains

from sojourn.kernels.paths.layout import FRESH, Steps
from sojourn.models.paths.data.shard import to_tiles
from sojourn.models.paths.estimation import priors
from sojourn.models.paths.estimation.structure import Structure
from sojourn.schemas.paths import PathsSpec
from sojourn.statistics.streams import generator

PER_CUSTOMER = 10
WARMUP = 500
COEFFICIENTS = np.array([[0.0, 1.0, 0.0], [0.0, 0.0, 1.0]])


class Case(NamedTuple):
    steps: int
    df: int  # of both samplers' prior on Σ, which is centred on the identity
    correlation: float  # the true one
    draws: int


# Choices say little about Σ. Under a weak prior both samplers crawl, and their effective draws are too few to measure
# well; a firm one lets both converge, so that their posteriors can be compared.
CASES = {"firm prior on Σ": Case(20_000, 2000, 0.0, 2500), "weak prior on Σ": Case(4000, 5, 0.4, 10_000)}


def bayesm_priors(case):
    """Put bayesm's priors in place of ours, though that on its coefficients is on the scale of the unrestricted Σ."""
    return mock.patch.multiple(
        priors,
        weight_sd=lambda structure: np.full(structure.columns, 10.0),
        covariance_df=lambda structure: case.df,
        covariance_scale=lambda structure: np.eye(structure.categories),
    )


SCRIPT = """
library(bayesm)
set.seed(1)
rows <- as.matrix(read.table("steps.txt"))
X <- do.call(rbind, lapply(seq_len(nrow(rows)), function(i) kronecker(diag({size}), t(rows[i, -1]))))
began <- proc.time()
fit <- rmnpGibbs(
  Data = list(p = {size} + 1, y = rows[, 1], X = X),
  Prior = list(nu = {df}, V = {df} * diag({size})),
  Mcmc = list(R = {sweeps}, nprint = 0)
)
write(sum((proc.time() - began)[1:2]), "seconds.txt")
scale <- fit$sigmadraw[, 1]
write.table(cbind(fit$betadraw / sqrt(scale), fit$sigmadraw / scale), "draws.txt", row.names = FALSE, col.names = FALSE)
"""


def ours(case, structure, x, choice):
    zeros = np.zeros(len(x), int)
    kept = case.draws
    customers = np.arange(0, len(x) + 1, PER_CUSTOMER)
    steps = Steps(customers, zeros + FRESH, zeros, zeros, choice, x, np.zeros((len(customers) - 1, 0)))
    shard = to_tiles(steps, structure.categories, entries=False)
    run_chains(structure, shard, 1, 0, 1)  # compile
    began = time.process_time()
    draws = run_chains(structure, shard, 1, WARMUP, kept)
    seconds = time.process_time() - began
    return np.hstack([draws[name].reshape(kept, -1) for name in ("weights", "covariance")]), seconds


def theirs(case, structure, x, choice):
    script = SCRIPT.format(size=structure.categories, df=case.df, sweeps=WARMUP + case.draws)
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        np.savetxt(folder / "steps.txt", np.column_stack([choice + 1, x]))
        (folder / "fit.R").write_text(script)
        subprocess.run(["Rscript", "fit.R"], cwd=folder, check=True, stdout=subprocess.DEVNULL)
        return np.loadtxt(folder / "draws.txt")[WARMUP:], float((folder / "seconds.txt").read_text())


def compare(case):
    rng = generator(0)
    (size, covariates) = COEFFICIENTS.shape
    x = np.column_stack([np.ones(case.steps), rng.standard_normal((case.steps, covariates - 1))])
    covariance = (1 - case.correlation) * np.eye(size) + case.correlation
    choice = chosen(x @ COEFFICIENTS.T + rng.multivariate_normal(np.zeros(size), covariance, case.steps))
    spec = PathsSpec(states=1, lag=False, heterogeneity=False, current_page=False)
    structure = Structure(spec, size, covariates, 0, case.steps // PER_CUSTOMER)
    free = np.append(np.arange(COEFFICIENTS.size), COEFFICIENTS.size + np.flatnonzero(np.tri(size))[1:])
    with bayesm_priors(case):
        results = [fit(case, structure, x, choice) for fit in (ours, theirs)]
    peers.compare("Coefficients and Σ", *((draws[:, free], seconds) for draws, seconds in results))


def main():
    for name, case in CASES.items():
        print(f"{case.steps:,} choices, {name}")
        compare(case)


if __name__ == "__main__":
    main()
