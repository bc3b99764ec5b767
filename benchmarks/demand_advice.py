"""How often overdispersion buys a segment, and how often the intervals of a what-if's totals hold the truth.

`python -m benchmarks.demand_advice [DATA SETS]` takes about two CPU seconds for each data set.
"""

import sys

import numpy as np
import pandas as pd
from tests.demand.fitting import asked, fitted, plain_job, selected
from tests.demand.tables import EFFECT, sales, with_fixed_effects

from sojourn.statistics.streams import generator

DATA_SETS = 100
RISE = 1.1
NOISES = {
    "large counts": {"rows": 600, "days": 4, "level": 7, "noise": 0.25},
    "small counts": {"rows": 3000, "days": 20, "level": 1.3, "noise": 1.5},
    "a shock and a price for each flight": {
        "rows": 1500,
        "days": 10,
        "level": 4,
        "shock": 0.25,
        "price_by_flight": True,
    },
}


def choice(data_sets):
    print(f"Data sets of {data_sets} in which one true segment is found, of one to three")
    for name, noise in NOISES.items():
        for family in ("poisson", "negative_binomial"):
            job = plain_job(segments=[1, 2, 3], family=family)
            selections = [selected(job, sales(generator(seed), **noise), count=1)[1] for seed in range(data_sets)]
            found = sum(selection.chosen.segments == 1 for selection in selections)
            plain = sum(min(one.candidates, key=lambda fit: fit.bic).segments == 1 for one in selections)
            print(f"  {name}, {family}: {found} (by plain BIC, {plain})")


def overdispersed(rng):
    rows = sales(rng, 2000, 10, level=2, noise=1.0)
    return rows.assign(mean=np.exp(2 + EFFECT * rows["price"]))


def totals(data_sets):
    studies = {
        "poisson": (overdispersed, plain_job()),
        "negative binomial": (overdispersed, plain_job(family="negative_binomial")),
        "absorbed": (lambda rng: with_fixed_effects(rng, 150), plain_job(baseline="rain", absorb=["flight", "day"])),
    }
    held = {}
    for name, (make, job) in studies.items():
        parts = []
        for seed in range(data_sets):
            rows = make(generator(seed))
            after = rows["mean"] * np.exp(EFFECT * (RISE - 1) * rows["price"])
            answer = asked(job, fitted(job, rows), "what_if_totals", rows, price=RISE)
            parts.append(holds_truth(answer, rows["price"], rows["mean"], after))
        held[name] = pd.concat(parts, axis=1).mean(axis=1)
    print(f"Share of 95% intervals that hold the truth for a rise of 10%, over {data_sets} data sets")
    print(pd.DataFrame(held).round(3).to_string())


def holds_truth(answer, price, before, after):
    """Whether each interval of `what_if_totals` holds its true value, given each row's true bookings."""
    sums = {"bookings": (before.sum(), after.sum()), "revenue": (price @ before, RISE * price @ after)}
    held = {}
    for quantity, (old, new) in sums.items():
        total = answer.set_index("quantity").loc[quantity]
        for column, truth in {"after": new, "change": new - old, "percent": 100 * (new / old - 1)}.items():
            held[f"{quantity}, {column}"] = total[f"{column}_lower"] <= truth <= total[f"{column}_upper"]
    return pd.Series(held)


def main(data_sets=DATA_SETS):
    choice(max(1, data_sets // 5))
    totals(data_sets)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
