"""The formats of estimates.csv and posterior.nc."""

import io

import pandas as pd
import xarray as xr
from upath import UPath

from sojourn.store.files import write_bytes

# A spreadsheet would run text that starts like a formula, so such text gets a leading apostrophe.
_FORMULA_START = r"^('*[=+\-@\t\r])"


def csv_bytes(frame: pd.DataFrame, header: bool = True) -> bytes:
    """A table as CSV in which users' text stays text."""
    safe = frame.copy(deep=False)
    for name in frame.select_dtypes(["str", "object", "category"]).columns:
        safe[name] = frame[name].astype("str").str.replace(_FORMULA_START, r"'\1", regex=True)
    return safe.to_csv(index=False, header=header, lineterminator="\n").encode()


def read_estimates(path: UPath) -> pd.DataFrame:
    """Read estimates.csv as `csv_bytes` wrote it, with every number exact and no guarding apostrophes."""
    labels = ["parameter", "group", "term"]
    frame = pd.read_csv(io.BytesIO(path.read_bytes()), dtype="str", keep_default_na=False, na_values=[""])
    frame = frame.astype({name: float for name in frame.columns if name not in labels})  # to the last digit
    for name in labels:
        frame[name] = frame[name].fillna("").str.replace("^'" + _FORMULA_START[1:], r"\1", regex=True)
    return frame


def write_posterior(path: UPath, posterior: xr.DataTree) -> None:
    """Write posterior.nc atomically."""
    # In memory, since HDF5 cannot write to an object store, and crashes on a full disk.
    write_bytes(path, bytes(posterior.to_netcdf(engine="h5netcdf")))


def read_posterior(path: UPath) -> xr.DataTree:
    """Read posterior.nc wholly into memory."""
    with path.open("rb") as file, xr.open_datatree(file, engine="h5netcdf") as tree:
        return tree.load()
