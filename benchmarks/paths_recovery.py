"""Whether long chains' intervals hold the simulated shop's parameters. Run: python -m benchmarks.paths_recovery"""

import pandas as pd
from benchmarks.paths_local import packed_shop, run_chains

from sojourn.jobs.simulate import beside_truth
from sojourn.models.paths import posterior
from sojourn.models.paths.simulate import simulate

VISITORS, CHAINS, WARMUP, DRAWS, THIN = 800, 2, 2000, 1000, 10


def main():
    encoding, structure, shard = packed_shop(VISITORS)
    draws = run_chains(structure, shard, CHAINS, WARMUP, DRAWS, THIN)
    draws = posterior.relabel(draws, posterior.state_order(encoding, draws["flows"], None))
    estimates = posterior.to_estimates(posterior.to_posterior(encoding, draws))
    both = beside_truth(estimates, simulate(VISITORS, 0).truth).dropna(subset="r_hat")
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
    main()
