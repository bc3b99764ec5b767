"""The reader's time and memory as a file grows tenfold, beside pandas on the same file, and one live journey.

Each reading has a process of its own, and is timed in CPU seconds.
"""

import multiprocessing
import tempfile
import threading
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pyarrow as pa
import pyarrow.parquet as pq
from upath import UPath

from sojourn.ingest.frames import typed_frame
from sojourn.ingest.plan import Plan
from sojourn.ingest.sources import find_files
from sojourn.ingest.tables import land_table, serial_map
from sojourn.schemas.job import Source
from sojourn.schemas.tables import Column, Table

ROWS = 200_000
KINDS = {"customer": "text", "time": "time", "event": "event", "product": "text", "rank": "number", "price": "number"}
TABLE = Table({name: Column(kind) for name, kind in KINDS.items()}, events=True)


def events(rows: int, part: int = 0) -> pd.DataFrame:
    """A simulated log with this many rows. Each `part` has other customers and times."""
    rng = np.random.default_rng(part)
    product = rng.integers(2000, size=rows)
    return pd.DataFrame(
        {
            "customer": pd.Series(part * rows + np.arange(rows) // 12).astype("str"),
            "time": np.datetime64("2026-03-13", "s") + part * rows + np.arange(rows),
            "event": rng.choice(["impression", "click", "view"], rows, p=[0.6, 0.05, 0.35]),
            "product": "Mug, model " + pd.Series(product).astype("str"),
            "rank": rng.integers(1, 13, rows),
            "price": product / 4 + 0.99,
            "url": "https://shop.example/list/" + pd.Series(product % 90).astype("str"),
        }
    )


FORMS = {
    "CSV": lambda frame, first: frame.to_csv(index=False, header=first),
    "CSV, German": lambda frame, first: frame.to_csv(
        index=False, header=first, sep=";", decimal=",", date_format="%d.%m.%Y %H:%M:%S"
    ),
    "JSON Lines": lambda frame, first: frame.to_json(orient="records", lines=True, date_format="iso"),
    "Parquet": None,
}


def write(path: Path, form: str, parts: int) -> None:
    """Write `parts` copies of one log. They cost as much to read as new rows, since no block remembers another."""
    frame = events(ROWS)
    if FORMS[form] is None:
        pq.write_table(pa.concat_tables([pa.table(frame)] * parts), path)
        return
    text = FORMS[form](frame, True)
    without_header = text if form == "JSON Lines" else text.partition("\n")[2]
    with path.open("w") as file:
        file.write(text)
        file.writelines(without_header for _ in range(parts - 1))


def land(path: Path) -> int:
    """Read a file with Sojourn's reader, into an empty cache, and return its number of rows."""
    source = Source(path=[str(path)])
    plan = Plan("events", source, TABLE, "UTC")
    with tempfile.TemporaryDirectory() as cache:
        return land_table(plan, find_files("events", source), UPath(cache), serial_map).rows


def with_pandas(path: Path) -> int:
    """Read a CSV file with pandas, and return its number of rows."""
    return len(pd.read_csv(path, dtype={"customer": "str"}, parse_dates=["time"]))


def _measured(read, path: Path) -> tuple[int, float, float]:
    process = psutil.Process()
    sizes = []
    done = threading.Event()

    def watch() -> None:
        while not done.wait(0.02):
            sizes.append(process.memory_info().rss)

    threading.Thread(target=watch, daemon=True).start()
    began = time.process_time()
    rows = read(path)
    seconds = time.process_time() - began
    done.set()
    return rows, seconds, max(sizes) / 2**20


def measure(read, path: Path) -> tuple[int, float, float]:
    """Rows, CPU seconds, and the process's peak size in MiB."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_measured, read, path).result()


def main() -> None:
    """Print the time and the memory that each form of file takes at both sizes."""
    print(f"Reading {ROWS:,} rows and ten times as many (target: at most 11 times the time, and the same memory)")
    with tempfile.TemporaryDirectory() as scratch:
        paths = {parts: Path(scratch) / f"log{parts}" for parts in (1, 10)}
        for form in FORMS:
            for parts, path in paths.items():
                write(path, form, parts)
            readers = {form: land}
            if form == "CSV":
                readers["CSV by pandas"] = with_pandas
            for name, read in readers.items():
                (_, short, small), (rows, long, large) = (measure(read, path) for path in paths.values())
                assert rows == 10 * ROWS
                print(
                    f"  {name:<14} time x{long / short:4.1f} ({rows / long / 1e6:.2f} million rows a second)"
                    f"   peak memory x{large / small:.2f} ({small:.0f} to {large:.0f} MiB)"
                )
    plan = Plan("events", Source(), TABLE, "UTC")
    journey = events(100)
    began = time.process_time()
    for _ in range(200):
        typed_frame(plan, journey)
    print(f"Typing a DataFrame of 100 rows: {(time.process_time() - began) * 5:.1f} ms")


if __name__ == "__main__":
    main()
