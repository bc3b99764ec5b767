"""How often the search model's 95% intervals hold the truth: the bootstrap's, a what-if's, and those of the findings.

python -m benchmarks.search_coverage [DATA SETS]
"""

import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numpy.random import Generator
from tests.search import designs
from tests.search.in_process import asker, fit_frames, model_of, rows_and_encoding
from threadpoolctl import threadpool_limits

from sojourn.engine.in_process import shards_of
from sojourn.modelling.model import Result
from sojourn.models.search.data.shard import kept_shards
from sojourn.models.search.estimates import estimates_table, posterior
from sojourn.models.search.estimation.covariance import with_covariance
from sojourn.models.search.estimation.solution import bootstrap, solve
from sojourn.models.search.fitted import FittedModel
from sojourn.models.search.predict.averages import average_economics
from sojourn.models.search.simulate import choose

Frames = dict[str, pd.DataFrame]
Hit = tuple[str, str, bool]  # the kind of interval, what it is for, and whether it holds the truth
REPLICATES = (10, 20)
QUANTITIES = ["price", "share", "revenue", "profit", "surplus_change"]
ASKED = 3  # searches or markets, for which the what-if is worked out


@dataclass(frozen=True)
class Design:
    """A way to make data, the model that is right for them, and a what-if."""

    make: Callable[[Generator], Frames]
    spec: dict[str, object]
    truth: dict[tuple[str, str], float]
    what_if: dict[str, object]


def searches(rng: Generator) -> Frames:
    x, position = rng.normal(size=(2, 300, 4))
    price = rng.uniform(1, 3, (300, 4))
    searched, bought = choose(2.5 + x - 1.5 * price, 1 + 0.5 * position, 0.6, rng)
    columns = {"x": x, "price": price, "position": position, "searched": searched, "bought": bought}
    return {"options": designs.long_table("search", "abcd", **columns)}


def markets(rng: Generator) -> Frames:
    return {"markets": designs.shares(rng, 30, size_sd=1.0), "consumers": designs.quadrature_consumers(30)}


DESIGNS = {
    "searches": Design(
        searches,
        {"utility": "x + price", "cost": "position"},
        {("utility", "Intercept"): 2.5, ("utility", "x"): 1, ("utility", "price"): -1.5}
        | {("cost", "Intercept"): 1, ("cost", "position"): 0.5, ("weight", "weight"): 0.6},
        {"cost_factor": 0.5, "owners": {"b": "a"}},
    ),
    "shares": Design(
        markets,
        {"utility": "price + size", "random_utility": ["size"], "instruments": "z1 + z2 + z3 + z4"},
        {("utility", "Intercept"): 2, ("utility", "price"): -2, ("utility", "size"): 0, ("utility_sd", "size"): 1},
        {"owners": {"d": "c"}},
    ),
}


def true_model(design: Design, fitted: FittedModel) -> FittedModel:
    entries = [
        -np.log1p(-design.truth[label]) if label[0] == "weight" else design.truth[label]
        for label in fitted.encoding.all_labels
    ]
    return replace(fitted, linear=entries[: len(fitted.linear)], point=entries[len(fitted.linear) :])


def bootstrapped(design: Design, frames: Frames, result: Result, seed: int) -> Iterator[tuple[str, Result]]:
    """The result with the intervals and the draws of each number of `REPLICATES`."""
    rows, encoding = rows_and_encoding(frames, design.spec)
    encoding = replace(encoding, seed=seed)
    known = dict(zip(encoding.labels, model_of(result).point, strict=True))
    with kept_shards(encoding, shards_of([rows])) as (shards, statistics):
        solution = with_covariance(solve("the model", encoding, shards, statistics, known), shards)
        replicates = bootstrap(solution, shards, max(REPLICATES))
    for count in REPLICATES:
        some = replicates[:count]
        own = replace(result, estimates=estimates_table(solution, some), posterior=posterior(solution, some))
        yield f"{count} replicates", own


def hits(design: Design, seed: int) -> Iterator[Hit]:
    frames = design.make(np.random.default_rng(seed))
    result = fit_frames(frames, design.spec, seed=seed)
    model = model_of(result)
    truth = true_model(design, model)

    rows, _ = rows_and_encoding(frames, design.spec)
    true_economics = average_economics(truth, shards_of([rows]), result.fit.get("searches", 0))
    for name in ("elasticity", "markup"):
        lower, upper = result.fit["economics"].get("intervals", {}).get(name, (np.nan, np.nan))
        yield "sandwich", f"finding: {name}", lower < true_economics[name] < upper

    asked = {name: table[table.iloc[:, 0] < ASKED] for name, table in frames.items()}
    no_draws = replace(result, fit=result.fit | {"converged": False})
    true_changes = overall(truth, asked, no_draws, design)["change"]
    for kind, own in [("sandwich", result), *bootstrapped(design, frames, result, seed)]:
        estimates = own.estimates.set_index(["parameter", "term"])
        for label, value in design.truth.items():
            yield kind, "coefficients", estimates["lower"][label] < value < estimates["upper"][label]
        totals = overall(model, asked, own, design)
        for name, value in true_changes.items():
            yield kind, f"what-if: {name}", totals["change_lower"][name] < value < totals["change_upper"][name]


def overall(model: FittedModel, asked: Frames, result: Result, design: Design) -> pd.DataFrame:
    totals = asker(model, asked, result)("what_if_totals", **design.what_if)
    return totals[totals["group"] == ""].set_index("quantity").reindex(QUANTITIES)


def main(data_sets: str = "200") -> None:
    with threadpool_limits(1):
        for name, design in DESIGNS.items():
            found = [hit for seed in range(int(data_sets)) for hit in hits(design, seed)]
            table = pd.DataFrame(found, columns=["errors", "interval", "holds"])
            coverage = 100 * table.pivot_table("holds", "interval", "errors", sort=False)
            print(f"{name}: per cent of {data_sets} data sets\n{coverage.round(1).to_string()}", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
