"""Quadrature against the paper's Algorithm 1 with GHK; and the time to score one live journey and a batch.

Give the folder of `sojourn demo`, or else this runs one.
"""

import math
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numba
import numpy as np
import pandas as pd

import sojourn
from sojourn.kernels.demand.tails import draw_below
from sojourn.kernels.journey.quadrature import Decisions, purchase_probabilities
from sojourn.schemas.events import JOURNEY, SESSION

PRODUCTS = 30
ERROR = 1e-3


@numba.njit
def algorithm_one(utility, considered, samples, rng):
    """Draw a consideration set, then one GHK draw for each product in it. Returns sums and sums of squares."""
    sums = np.zeros((2, len(utility)))
    inside = np.empty(len(utility), np.int64)
    for _ in range(samples):
        count = 0
        for k in range(len(utility)):
            inside[count] = k
            count += rng.random() < considered[k]
        for k in inside[:count]:
            winner_utility = utility[k] - draw_below(utility[k], rng)
            probability = math.erfc(-utility[k] / math.sqrt(2)) / 2
            for j in inside[:count]:
                probability *= math.erfc((utility[j] - winner_utility) / math.sqrt(2)) / 2 if j != k else 1.0
            sums[0, k] += probability
            sums[1, k] += probability**2
    return sums


def timed(work, repeats):
    work()
    times = []
    for _ in range(repeats):
        began = time.process_time()
        work()
        times.append(time.process_time() - began)
    return float(np.median(times))


def quadrature():
    rng = np.random.default_rng(0)
    draws = 64
    utility = rng.normal(-1, 0.7, PRODUCTS)
    considered = np.append([1, 1], rng.beta(1, 6, PRODUCTS - 2))
    same = [np.repeat(np.array(values, float)[:, None], draws, 1) for values in (utility, considered, [-np.inf], [0])]
    given = Decisions(
        np.array([0, PRODUCTS]), *same, 1.0, np.tile([1.0, 0], (1, draws, 1)), np.full((1, draws), 1 / draws)
    )
    mean, square = algorithm_one(utility, considered, 400_000, rng) / 400_000
    sd = np.sqrt(square - mean**2)
    assert (np.abs(purchase_probabilities(given)[0] - mean) < 4 * sd / 400_000**0.5).all()
    samples = math.ceil((sd.max() / ERROR) ** 2)
    ratio = timed(lambda: algorithm_one(utility, considered, samples, rng), 9) / timed(
        lambda: purchase_probabilities(given), 30
    )
    print(f"{PRODUCTS} products: quadrature is {ratio * draws:,.0f} times as fast as Algorithm 1, also in numba,")
    print(f"  with the {samples:,} samples that give it a standard error of {ERROR}")


def scoring(folder):
    run = sojourn.load(folder / "run")
    events = pd.read_csv(folder / "input/events/part-00000.csv.gz")
    events = events[events["event"] != "view"].drop_duplicates().assign(time=lambda rows: pd.to_datetime(rows["time"]))
    began = events["time"].where(events["event"] == "search").groupby(events["customer"]).ffill()
    journeys = [rows for _, rows in events.groupby(["customer", began])][:150]
    latencies = [timed(lambda rows=rows: run.predict(rows), 1) for rows in journeys]
    print("One live journey: median {:.0f} ms, 95% within {:.0f} ms".format(*1e3 * np.quantile(latencies, [0.5, 0.95])))
    start = began.to_numpy("datetime64[us]").view(np.int64)
    shard = {"events": events.assign(**{JOURNEY: start, SESSION: start})}
    each = timed(lambda: run.predictor.questions["predict"](shard), 1) / (events["event"] == "search").sum()
    print(f"In a batch: {1 / each:,.0f} journeys a second a worker, {np.median(latencies) / each:.0f} times live")


def main(folder=None):
    quadrature()
    with tempfile.TemporaryDirectory() as scratch:
        if folder is None:
            demo = [sys.executable, "-m", "sojourn", "demo", "--out", scratch, "--set", "fit.draws=100"]
            subprocess.run(demo, check=True, capture_output=True)
        scoring(Path(folder or scratch))


if __name__ == "__main__":
    main(*sys.argv[1:])
