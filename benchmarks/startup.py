"""The whole command for a small tabular job, against importing its libraries and starting an empty Dask cluster."""

import subprocess
import sys
import tempfile
import time

import numpy as np
from benchmarks.nights import SHARED

EMPTY = """
import formulaic, matplotlib.figure, numba, numpy, pandas, pyarrow.parquet, pydantic, scipy.stats, xarray
from distributed import Client, LocalCluster
with LocalCluster(n_workers=2, host="127.0.0.1", dashboard_address="127.0.0.1:0") as cluster, Client(cluster):
    pass
"""


def seconds(*arguments):
    began = time.monotonic()
    subprocess.run([sys.executable, *arguments], check=True, capture_output=True)
    return time.monotonic() - began


def main():
    for name in ("cars_search", "hotel_search"):
        with tempfile.TemporaryDirectory() as scratch:
            command = ["-m", "sojourn", "run", SHARED / f"examples/{name}.toml", "--workers=2", "--out"]
            rounds = [(seconds(*command, f"{scratch}/{number}"), seconds("-c", EMPTY)) for number in range(4)]
        ours, empty = np.transpose(rounds[1:])  # the first may compile
        print(
            f"{name}: {np.median(ours):.1f} s against {np.median(empty):.1f} s, or {np.median(ours / empty):.1f} times"
        )


if __name__ == "__main__":
    main()
