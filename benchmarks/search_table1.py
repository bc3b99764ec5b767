"""Table 1 of Moraga-González, Sándor and Wildenbeest: simulated data sets, each fitted as one task on a cluster."""

import argparse
import sys
import tempfile
from collections.abc import Sequence
from contextlib import ExitStack
from functools import partial

import cloudpickle
import numpy as np
import pandas as pd
from tests.search import in_process

from sojourn.engine.cluster import connect, embedded
from sojourn.engine.tasks import each
from sojourn.modelling.shards import Partition
from sojourn.models.search.estimates import estimates_table
from sojourn.models.search.simulate import TRUTH, simulate_markets

MARKETS, SEARCHES = 25, 100
SPEC = {"utility": "quality + price", "cost": "distance", "demographics": ["distance"], "instruments": "input_cost"}


def replication_data(firms: int, seed: int) -> Partition:
    return simulate_markets(range(MARKETS), np.full(MARKETS, SEARCHES), firms, seed, TRUTH["weight", "weight"])


def replicate(firms: int, number: int) -> pd.DataFrame:
    solution = in_process.solve_frames(replication_data(firms, 1000 * firms + number), SPEC)
    return estimates_table(solution).assign(truth=list(TRUTH.values()), converged=solution.converged)


def summarised(fits: pd.DataFrame) -> pd.DataFrame:
    """`z` is the mean's distance from the truth in its own standard errors; `covered` counts the 95% intervals."""
    fits = fits.assign(covered=fits["truth"].between(fits["lower"], fits["upper"]))
    table = fits.groupby(["parameter", "term"], sort=False).agg(
        truth=("truth", "first"),
        mean=("estimate", "mean"),
        sd=("estimate", "std"),
        mean_se=("se", "mean"),
        covered=("covered", "sum"),
        converged=("converged", "sum"),
    )
    return table.assign(z=(table["mean"] - table["truth"]) / table["sd"] * np.sqrt(len(fits) / len(table)))


def main(arguments: Sequence[str] = ()) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=100)
    parser.add_argument("--workers", type=int)
    parser.add_argument("--scheduler")
    options = parser.parse_args(arguments)
    for module in (in_process, sys.modules[__name__]):  # the workers have Sojourn, but not its tests or benchmarks
        cloudpickle.register_pickle_by_value(module)
    with ExitStack() as stack:
        log = stack.enter_context(tempfile.TemporaryFile())
        client = stack.enter_context(
            connect(options.scheduler) if options.scheduler else embedded(options.workers, log)
        )
        for firms in (3, 5, 10):
            fits = dict(each(client, partial(replicate, firms), range(options.replications)))
            print(f"\n{firms} firms, {options.replications} replications")
            print(summarised(pd.concat(fits[number] for number in sorted(fits))).round(3).to_string(), flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
