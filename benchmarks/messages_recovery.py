"""Recover the simulation's parameters from raw files, for several seeds, and count how often intervals cover them."""

import argparse
import tempfile
from pathlib import Path

import pandas as pd

import sojourn
from sojourn.jobs.simulate import beside_truth, write_simulation
from sojourn.models.messages.simulate.simulate import simulate
from sojourn.store.files import locate


def recover(size: int | None, seed: int, workers: int | None) -> pd.DataFrame:
    with tempfile.TemporaryDirectory(prefix="sojourn-") as scratch:
        folder, simulation = Path(scratch), simulate(size, seed)
        write_simulation(simulation, locate(folder / "input"), overwrite=True)
        settings = {"holdout.fraction": 0, "fit.chains": 2, "fit.draws": 200}
        run = sojourn.run(folder / "input/job.toml", folder / "run", settings=settings, workers=workers, quiet=True)
        customers = run.table("customers").merge(pd.concat(map(pd.read_csv, (folder / "input/customers").iterdir())))
    compared = beside_truth(run.estimates, simulation.truth)
    compared["covered"] = compared["truth"].between(compared["lower"], compared["upper"])
    decay, fit = compared[compared["parameter"] == "decay"], run.summary["fit"]
    covered = compared.groupby("parameter")["covered"]
    print(
        f"seed {seed}: {fit['sends']:,} sends, {fit['segments']} segments, "
        f"{(customers['segment'] == customers['true_segment']).mean():.2%} of customers in their true one, "
        f"decay {decay['estimate'].tolist()} for {decay['truth'].tolist()}, largest R-hat {fit['max_r_hat']:.3f}, "
        f"covered {(covered.sum().astype(str) + '/' + covered.size().astype(str)).to_dict()}",
        flush=True,
    )
    return compared


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, help="customers; by default, as many as the paper has")
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--workers", type=int)
    options = parser.parse_args()
    compared = pd.concat(recover(options.size, seed, options.workers) for seed in range(options.seeds))
    for parameter, rows in compared.groupby("parameter", sort=False):
        error = ((rows["estimate"] - rows["truth"]) ** 2).mean() ** 0.5
        print(f"{parameter}: {rows['covered'].mean():.1%} of {len(rows)} intervals cover; RMS error {error:.3g}")


if __name__ == "__main__":
    main()
