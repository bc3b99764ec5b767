"""Write a model's simulated input as raw files, with a job that reads them and the truth."""

import gzip
import io
from collections import Counter

import pandas as pd
import pyarrow as pa
from pyarrow import csv
from upath import UPath

from sojourn.modelling.model import Simulation
from sojourn.schemas.errors import InputError
from sojourn.store.files import write_bytes
from sojourn.store.results import csv_bytes


def write_simulation(simulation: Simulation, folder: UPath, overwrite: bool) -> None:
    """Write each table into a folder of its name, beside job.toml and truth.csv."""
    if folder.is_file():
        raise InputError(f"{folder} is a file. Give --out a folder.")
    if folder.exists() and any(folder.iterdir()) and not overwrite:
        raise InputError(f"{folder} is not empty. Choose another --out, or pass --overwrite.")
    parts = Counter[str]()
    for table, rows in simulation.parts:
        if not parts[table]:
            for stale in list((folder / table).glob("part-*.csv.gz")):
                stale.unlink()
        content = gzip.compress(_as_csv(rows), compresslevel=1, mtime=0)
        write_bytes(folder / table / f"part-{parts[table]:05}.csv.gz", content)
        parts[table] += 1
    write_bytes(folder / "truth.csv", csv_bytes(simulation.truth))
    write_bytes(folder / "job.toml", simulation.job.encode())


def _as_csv(rows: pd.DataFrame) -> bytes:
    """Arrow is several times as fast as pandas. Simulated text has no comma or quote, so it needs no quoting."""
    options = csv.WriteOptions(quoting_style="none", quoting_header="none")
    csv.write_csv(pa.Table.from_pandas(rows, preserve_index=False), stream := io.BytesIO(), options)
    return stream.getvalue()


def beside_truth(estimates: pd.DataFrame, truth: pd.DataFrame) -> pd.DataFrame:
    """The estimates that have a true value, with it."""
    both = truth.merge(estimates, on=["parameter", "group", "term"])
    return both[["parameter", "group", "term", "truth", "estimate", "lower", "upper", "r_hat"]]
