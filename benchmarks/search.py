"""The search model's speed, side by side with the paper's simulator and with PyBLP, in CPU seconds on one core.

python -m benchmarks.search [NAME ...]
"""

import statistics
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyblp
from benchmarks import search_table1
from tests.search import cars, cereal
from tests.search.in_process import encoding_and_shard, fit_frames, solve_frames
from threadpoolctl import threadpool_limits

import sojourn
from sojourn.jobs.simulate import write_simulation
from sojourn.kernels.search.layout import Firms
from sojourn.models.search.encoding.encoding import power_of
from sojourn.models.search.estimation.consideration import Summation
from sojourn.models.search.estimation.likelihood import shard_scores
from sojourn.models.search.simulate import simulate
from sojourn.store.files import locate

HOTELS = Path(__file__).resolve().parents[2] / "shared/data/hotel_search/options.csv.gz"
HOTEL_SPEC = {"utility": "x1 + x2 + x3 + x4 + x5 + x6", "cost": "position", "at_least_one_search": True}


def time_in_turn(*works: Callable[[], Any], repeats: int = 3) -> list[tuple[float, Any]]:
    """The median time of each, run in turn, and its last result."""
    runs = [[_timed(work) for work in works] for _ in range(repeats)]
    return [(statistics.median(seconds for seconds, _ in own), own[-1][1]) for own in zip(*runs, strict=True)]


def _timed(work: Callable[[], Any]) -> tuple[float, Any]:
    began = time.process_time()
    result = work()
    return time.process_time() - began, result


def hotel_likelihood() -> None:
    if not HOTELS.exists():
        print("hotel likelihood: skipped, since the hotel data are not here")
        return
    frames = {"options": pd.read_csv(HOTELS)}
    point = solve_frames(frames, HOTEL_SPEC).point
    simulated = HOTEL_SPEC | {"method": "simulation", "simulation_draws": 10_201, "bandwidth": 1e-4}
    works = []
    for spec in (HOTEL_SPEC, simulated):
        encoding, shard = encoding_and_shard(frames, spec)
        works.append(partial(shard_scores, encoding, point, shard))
    (exact, (values, _)), (approx, (near, _)) = time_in_turn(*works)
    print(
        f"hotel likelihood and gradient: exact {exact:.3f} s, 10,201 draws {approx:.3f} s, "
        f"ratio {approx / exact:.1f}; "
        f"log likelihoods {values.sum():.1f} and {near.sum():.1f}"
    )


def growth_with_firms() -> None:
    rng = np.random.default_rng(0)
    times = {}
    for count in (30, 100, 300, 1000):
        firms = Firms(np.arange(30_000 // count + 1) * count, rng.normal(-2.5, 1, 30_000), rng.normal(6, 1, 30_000))
        ((seconds, _),) = time_in_turn(partial(Summation().means, firms, power_of(0.947), True), repeats=5)
        times[count] = 1e6 * seconds / 30_000
    listed = ", ".join(f"{seconds:.1f} at {count}" for count, seconds in times.items())
    print(f"µs for each firm at the weight 0.947: {listed}; ratio {times[1000] / times[30]:.2f}")


def few_firms() -> None:
    rng = np.random.default_rng(0)
    for count in (3, 5, 8, 12):
        firms = Firms(np.arange(2001) * count, rng.normal(-1, 1, 2000 * count), rng.normal(2, 1, 2000 * count))
        works = [partial(Summation(method).means, firms, 0.9) for method in ("enumeration", "quadrature", "exact")]
        enumerated, integrated, chosen = (500 * seconds for seconds, _ in time_in_turn(*works, repeats=5))
        print(f"µs for {count} firms: enumeration {enumerated:.1f}, quadrature {integrated:.1f}, default {chosen:.1f}")


def table1_fit() -> None:
    frames, spec = search_table1.replication_data(10, 0), search_table1.SPEC
    (exact, ours), (approx, theirs) = time_in_turn(
        *(partial(solve_frames, frames, spec | {"method": one}) for one in ("exact", "simulation"))
    )
    gap = np.abs((ours.entries - theirs.entries) / np.sqrt(np.diag(ours.covariance))).max()
    print(
        f"10-firm Table 1 fit: exact {exact:.1f} s, 529 draws {approx:.1f} s, ratio {approx / exact:.1f}; "
        f"estimates within {gap:.2f} standard errors"
    )


def car_fit() -> None:
    """Both start from the same values. PyBLP's own tolerance is far tighter than ours, so it gets a looser one."""
    products, agents = cars.cars()
    frames = cars.our_tables(products, agents)
    start = solve_frames(frames, cars.SPEC).space.default
    quick = {"optimization": pyblp.Optimization("l-bfgs-b", {"gtol": 1e-4}), "check_optimality": "gradient"}
    peer = partial(cars.pyblp_fit, products, agents, start[1:], start[0] - 1e-9)  # PyBLP fixes a zero

    def peer_with_results() -> None:
        results = peer(**quick)
        for compute in (results.compute_elasticities, results.compute_costs, results.compute_consumer_surpluses):
            compute()

    (ours, fitted), (theirs, results), (default, _), (ours_whole, _), (theirs_whole, _) = time_in_turn(
        partial(solve_frames, frames, cars.SPEC),
        partial(peer, **quick),
        peer,
        partial(fit_frames, frames, cars.SPEC),
        peer_with_results,
    )
    gap = np.abs(fitted.linear - results.beta.ravel()).max()
    print(f"car fit: {ours:.2f} s, PyBLP {theirs:.2f} s, ratio {theirs / ours:.1f}; coefficients within {gap:.1e}")
    print(f"  PyBLP with its default settings: {default:.2f} s, ratio {default / ours:.1f}")
    print(
        f"  with elasticities, costs and surplus: {ours_whole:.2f} s, PyBLP {theirs_whole:.2f} s, "
        f"ratio {theirs_whole / ours_whole:.1f}"
    )


def cereal_fit() -> None:
    """PyBLP starts from Nevo's values and uses its tutorial's BFGS, which ignores bounds.

    So it ends at a lower objective, with a negative standard deviation. Sojourn starts from its own defaults.
    """
    products, agents = cereal.cereal()
    frames = cereal.our_tables(products, agents)
    quick = {"optimization": pyblp.Optimization("bfgs", {"gtol": 1e-4}), "check_optimality": "gradient"}

    def peer_with_results(**options: object) -> float:
        results = cereal.pyblp_fit(products, agents, **options)
        for compute in (results.compute_elasticities, results.compute_costs, results.compute_consumer_surpluses):
            compute()
        return float(results.objective.item())

    (ours, result), (theirs, objective) = time_in_turn(
        partial(fit_frames, frames, cereal.SPEC), partial(peer_with_results, **quick)
    )
    print(
        f"cereal fit with elasticities, costs and surplus: {ours:.2f} s, PyBLP {theirs:.2f} s, "
        f"ratio {theirs / ours:.1f}; objectives {result.fit['gmm_objective']:.5f} and {objective:.5f}"
    )


def growth_of_a_run() -> None:
    """The simulation's own job, from files to report. A first, tiny run loads the kernels and the libraries."""
    times = {}
    for searches in (200, 5_000, 50_000):
        with tempfile.TemporaryDirectory() as scratch:
            write_simulation(simulate(searches, 0), locate(scratch) / "input", False)
            work = partial(sojourn.run, f"{scratch}/input/job.toml", f"{scratch}/run", workers=0, quiet=True)
            times[searches], _ = _timed(work)
    small, large = times[5_000], times[50_000]
    print(f"a whole run: {small:.1f} s for 5,000 searches, {large:.1f} s for 50,000, ratio {large / small:.1f}")


BENCHMARKS = [hotel_likelihood, growth_with_firms, few_firms, table1_fit, car_fit, cereal_fit, growth_of_a_run]


def main(*names: str) -> None:
    with threadpool_limits(1):
        for benchmark in BENCHMARKS:
            if benchmark.__name__ in names or not names:
                benchmark()


if __name__ == "__main__":
    main(*sys.argv[1:])
