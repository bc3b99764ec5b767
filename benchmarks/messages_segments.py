"""Stage I by Newton steps against the paper's Metropolis steps, from the same seeds and on the same objective."""

import time

import numpy as np
import pandas as pd
from numpy.random import Generator

from sojourn.models.messages.families import HistoryColumn
from sojourn.models.messages.seeding import seeded, unsegmented
from sojourn.models.messages.segments import Histories, Segmentation, climb, log_prior, tally
from sojourn.models.messages.simulate import simulate
from sojourn.statistics.mapreduce import run_map_reduce
from sojourn.statistics.streams import generator

CUSTOMERS, SIZES, STARTS = 5_000, (3, 5, 10), 3
ROUNDS, STEPS = 20, 250


def metropolis_clustering(histories: Histories, start: Segmentation, rounds: int, steps: int, rng: Generator) -> float:
    """The best log posterior of Algorithm 1: assign, walk at random, and average the second half of the walk.

    The paper fixes the step at a tenth of the prior's deviation. Under a weak prior no such step would be accepted, so
    here each parameter's step follows its curvature and adapts to a quarter being accepted.
    """
    current, best, stride = start, -np.inf, 0.1
    is_free = np.array([column.family != "poisson" for column in histories.columns])
    varying = start.own.shape[2]
    for _ in range(rounds):
        segment = histories.assign(current)[0]
        total = tally(current, segment, histories)
        value = total.value + log_prior(current)
        best, walk = max(best, value), []
        curvature = np.diagonal(total.information, axis1=2, axis2=3) + 1
        pooled = curvature.sum(axis=1) ** -0.5
        sds = curvature[..., :varying] ** -0.5, pooled[:, varying:-1], pooled[:, -1] * is_free
        for _ in range(steps):
            trial = Segmentation(*(part + stride * rng.normal(0, sd) for part, sd in zip(current, sds, strict=True)))
            tried = tally(trial, segment, histories).value + log_prior(trial) if trial.nu.min() > 0 else -np.inf
            accepted = rng.standard_exponential() > value - tried
            current, value = (trial, tried) if accepted else (current, value)
            stride *= 1.06 if accepted else 0.98
            walk.append(current)
        current = Segmentation(*(np.mean(part, axis=0) for part in zip(*walk[steps // 2 :], strict=True)))
    return float(max(best, histories.assign(current)[1].sum() + log_prior(current)))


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

    single = Segmentation.of(run_map_reduce(unsegmented(histories.columns, 0, 4), total))
    print("segments  best log posterior: Newton, Metropolis  starts where Newton is higher  CPU ratio")
    for size in SIZES:
        seeds = [run_map_reduce(seeded(single, size, (0, start)), total) for start in range(STARTS)]
        began = time.process_time()
        ours = np.array([run_map_reduce(climb(histories.columns, start), total)["log_posterior"] for start in seeds])
        between = time.process_time()
        theirs = np.array([metropolis_clustering(histories, start, ROUNDS, STEPS, generator(size)) for start in seeds])
        ratio = (time.process_time() - between) / (between - began)
        print(
            f"{size:8}  {ours.max():14.1f} {theirs.max():14.1f}  {(ours >= theirs).sum():16} of {STARTS} {ratio:20.0f}"
        )


if __name__ == "__main__":
    main()
