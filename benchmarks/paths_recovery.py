"""Whether long chains' intervals hold the simulated shop's parameters. Arguments: [VISITORS WARMUP THIN]."""

import sys

import pandas as pd
from tests.paths.shop import packed_shop, run_chains

from sojourn.jobs.simulate import beside_truth
from sojourn.models.paths.estimates.estimates import to_estimates, to_posterior
from sojourn.models.paths.estimates.labels import relabel, state_order
from sojourn.models.paths.simulate.simulate import simulate

CHAINS = 2
DRAWS = 1000


def main(visitors=800, warmup=500, thin=2):
    encoding, structure, shard = packed_shop(visitors)
    draws = run_chains(structure, shard, CHAINS, warmup, DRAWS, thin)
    draws = relabel(draws, state_order(encoding, draws["flows"], None))
    estimates = to_estimates(to_posterior(encoding, draws))
    both = beside_truth(estimates, simulate(visitors, 0).truth).dropna(subset="r_hat")
    both["held"] = both["truth"].between(both["lower"], both["upper"])
    groups = both.groupby("parameter", sort=False)
    print(
        pd.DataFrame(
            {"estimates": groups.size(), "held": groups["held"].sum(), "median R-hat": groups["r_hat"].median()}
        )
    )
    for name in ("utility", "lag"):
        rows = groups.get_group(name)
        print(f"{name}: the estimates' correlation with the truth is {rows['estimate'].corr(rows['truth']):.2f}.")
    print(f"The 95% intervals hold {both['held'].sum()} of {len(both)} true values ({both['held'].mean():.0%}).")
    print(both[both["term"] == ""].round(3).to_string(index=False))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
