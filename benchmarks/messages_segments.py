"""Stage I by Newton steps against the paper's Metropolis steps, from the same seeds and on the same objective."""

import time

import numpy as np
import pandas as pd
from tests.messages.metropolis import metropolis_clustering

from sojourn.models.messages.data.histories import Histories
from sojourn.models.messages.estimation.clustering import cluster
from sojourn.models.messages.estimation.families import HistoryColumn
from sojourn.models.messages.estimation.parameters import Segmentation
from sojourn.models.messages.estimation.seeding import draw_centres, fit_one_segment
from sojourn.models.messages.simulate.simulate import simulate
from sojourn.statistics.mapreduce import run_map_reduce
from sojourn.statistics.streams import generator

CUSTOMERS, SIZES, STARTS = 5_000, (3, 5, 10), 3
ROUNDS, STEPS = 20, 250


def simulated_histories(count: int) -> Histories:
    customers = pd.concat(rows for name, rows in simulate(count, 0).parts if name == "customers")
    continuous = customers[["days_since_open", "days_since_purchase"]].assign(spend=np.log(customers["spend"]))
    values = ((continuous - continuous.mean()) / continuous.std()).assign(orders=customers["orders"])
    columns = [HistoryColumn(name=name, family="normal") for name in continuous]
    columns.append(HistoryColumn(name="orders", family="com_poisson", top=400))
    ages = pd.get_dummies(customers["age"], drop_first=True, dtype=float)
    return Histories.of(columns, np.ascontiguousarray(values.T), (ages - ages.mean()).to_numpy())


def main() -> None:
    histories = simulated_histories(CUSTOMERS)

    def total(function):
        return function(histories)

    single = Segmentation.of(run_map_reduce(fit_one_segment(histories.columns, 0, 4), total))
    print("segments  best log posterior: Newton, Metropolis  starts where Newton is higher  CPU ratio")
    for size in SIZES:
        seeds = [run_map_reduce(draw_centres(single, size, (0, start)), total) for start in range(STARTS)]
        began = time.process_time()
        ours = np.array([run_map_reduce(cluster(histories.columns, start), total)["log_posterior"] for start in seeds])
        between = time.process_time()
        theirs = np.array([metropolis_clustering(histories, start, ROUNDS, STEPS, generator(size)) for start in seeds])
        ratio = (time.process_time() - between) / (between - began)
        print(
            f"{size:8}  {ours.max():14.1f} {theirs.max():14.1f}  {(ours >= theirs).sum():16} of {STARTS} {ratio:20.0f}"
        )


if __name__ == "__main__":
    main()
