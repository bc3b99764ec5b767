"""How often BIC finds the number of segments, how far price effects are off, and how often intervals hold the truth.

`python -m benchmarks.demand_recovery [DATA SETS]` takes about four CPU seconds for each data set.
"""

import sys
from types import SimpleNamespace

import numpy as np
import pandas as pd
from benchmarks.demand_advice import RISE, holds_truth
from tests.demand.fitting import asked, job_with, packed, partitions, selected, simulated

from sojourn.models.demand import simulate
from sojourn.models.demand.data.shard import count_clusters
from sojourn.models.demand.fit.inference import infer
from sojourn.models.demand.fitted import Fitted
from sojourn.statistics.mapreduce import run_map_reduce

DATA_SETS = 100
LABELS = ["parameter", "group", "term"]
METHODS = {
    "bootstrap over flights": ({"bootstrap.replicates": 100}, "flight"),
    "clustered by departure date": ({}, "departure_date"),
}


def data_set(segments, seed):
    """Every fourth day on sale of about 640 flights, on 42 days."""
    rows = simulated.__wrapped__(78_000, segments, seed)
    return rows[rows["days_to_departure"] % 4 == 0]


def truths(rows):
    """The true values of the estimates, and the true elasticity at each day to departure."""
    rates = simulate.segment_rates_with_shocks(rows, 2)
    sums = pd.DataFrame({"rate": rates.sum(axis=0), "response": simulate.PRICE_EFFECTS[2] @ rates * rows["price"]})
    by_day = sums.groupby(rows["days_to_departure"]).sum()
    table = simulate.simulate(1, 0).truth
    table.loc[len(table)] = ["elasticity", "", "price", sums["response"].sum() / sums["rate"].sum()]
    uncorrected = table[table["parameter"] == "price"].assign(parameter="price_uncorrected")
    return pd.concat([table, uncorrected]), (by_day["response"] / by_day["rate"]).to_numpy()


def totals_held(job, result, rows):
    """Whether the intervals for a rise in all prices hold the truth, in which the shocks are averaged out."""
    residual = rows["price"] - simulate.expected_price(rows)
    shocks = np.exp(np.outer(simulate.CONTROL_EFFECTS[2], residual)).mean(axis=1)
    before = shocks @ simulate.segment_rates(rows, 2)
    after = shocks @ simulate.segment_rates(rows.assign(price=RISE * rows["price"]), 2)
    stored = Fitted.of(
        {"": result.fit}, {"": result.variation}, result.curves.assign(group=""), result.residuals.means()
    )
    answer = asked(job, SimpleNamespace(files=stored.files()), "what_if_totals", rows, price=RISE)
    return holds_truth(answer, rows["price"].to_numpy(), before, after)


def coverage(data_sets):
    totals = {method: [] for method in METHODS}
    parts = []
    failed = 0
    for seed in range(data_sets):
        rows = data_set(2, seed)
        truth, curve = truths(rows)
        _, selection = selected(job_with(segments=2, starts=1), rows, count=1)
        for method, (settings, cluster) in METHODS.items():
            job = job_with(settings, segments=2, cluster=cluster)
            blocks, _ = packed(job, partitions(rows, 1))
            result = infer(job, blocks, [selection], count_clusters(job, blocks))[""]
            along = result.curves.query("curve == 'elasticity' and along == 'days_to_departure'")
            along = along.assign(parameter="elasticity by day", group="", truth=curve)
            estimates = pd.concat(result.tables)
            parts.append(pd.concat([truth.merge(estimates, on=LABELS), along]).assign(method=method))
            totals[method].append(totals_held(job, result, rows))
            failed += result.summary["failed_replicates"]
        print(f"{seed + 1} of {data_sets}", end="\r", file=sys.stderr)
    found = pd.concat(parts, ignore_index=True)
    found["held"] = found["truth"].between(found["lower"], found["upper"])
    print(f"Share of 95% intervals that hold the truth, over {data_sets} data sets ({failed} replicates failed)")
    print(found.pivot_table("held", ["parameter", "group"], "method").round(3).to_string())
    print(pd.DataFrame({method: pd.concat(own, axis=1).mean(axis=1) for method, own in totals.items()}).to_string())
    by_day = found[found["parameter"] == "elasticity by day"]
    print(f"The elasticity curve's bands have a median width of {(by_day['upper'] - by_day['lower']).median():.3f}")
    prices = found[found["parameter"].str.startswith("price") & (found["method"] == "bootstrap over flights")]
    summary = {
        "truth": ("truth", "mean"),
        "mean": ("estimate", "mean"),
        "sd": ("estimate", "std"),
        "se": ("se", "mean"),
    }
    print(prices.groupby(["parameter", "group"]).agg(**summary).round(5).to_string())


def smoothing_bias(data_sets):
    """How much of the price effects' error is owed to the penalties that BIC chooses."""
    shifts = []
    for seed in range(data_sets):
        blocks, selection = selected(job_with(segments=2, starts=1), data_set(2, seed), count=1)
        rough, _ = run_map_reduce(
            selection.problem(selection.chosen).fit(selection.chosen.point, 0 * selection.chosen.smoothing),
            blocks.total,
        )
        shift = selection.parameters(rough).price - selection.parameters(selection.chosen).price
        shifts.append(shift / selection.encoding.mean_price)
    print(f"With penalties of weight 1, the price effects move on average by {np.mean(shifts, axis=0).round(5)}")


def choice(data_sets):
    for segments in simulate.PRICE_EFFECTS:
        job = job_with(segments=list(range(1, segments + 2)))
        chosen = [selected(job, data_set(segments, seed))[1].chosen.segments for seed in range(data_sets)]
        print(f"With {segments} segment(s), BIC chose {chosen} from {job.spec.segments}")


def main(data_sets=DATA_SETS):
    choice(max(1, data_sets // 10))
    coverage(data_sets)
    smoothing_bias(max(1, data_sets // 10))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
