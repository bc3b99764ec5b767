"""Two million simulated journeys from raw files to report, beside a tenth of them; and Spark's part against DuckDB.

Usage: python -m benchmarks.millions [FOLDER], which needs 20 GB of disk. A folder that has the simulation keeps it.
"""

import sys
import tempfile
import time
from pathlib import Path

import duckdb
import pandas as pd
from benchmarks.stages import measured, show_growth

from sojourn.engine.cluster import embedded
from sojourn.jobs.simulate import beside_truth, write_simulation
from sojourn.models.journey.simulate.simulate import simulate
from sojourn.schemas.events import JOURNEY, ROW_HASH, SESSION
from sojourn.store.files import locate

JOURNEYS = 2_000_000
SHORT = {"fit.chains": 1, "fit.warmup": 50, "fit.draws": 100}
SPARK = "Building sessions and journeys in Spark"

# The rules of `ingest.sessions`, with the simulated job's timeout and gap.
SESSIONIZE = f"""
with ordered as (
    select {{columns}}, epoch_us(time) as micros, event not in ('view', 'other') as inside,
        lag(micros) over own as previous
    from read_parquet('{{landed}}')
    window own as (partition by customer order by time, {ROW_HASH})
    qualify previous is distinct from micros or lag({ROW_HASH}) over own != {ROW_HASH}
), marked as (
    select *,
        max(if(previous is null or micros - previous > 1800e6, micros, null)) over so_far as {SESSION},
        max(if(inside, micros, null)) over earlier as last_inside,
        max(if(event = 'purchase', micros, null)) over earlier as last_bought
    from ordered
    window so_far as (partition by customer order by time, {ROW_HASH} rows unbounded preceding),
        earlier as (partition by customer order by time, {ROW_HASH} rows between unbounded preceding and 1 preceding)
)
select * exclude (micros, inside, previous, last_inside, last_bought), hash(customer) % 64 as bucket,
    if(inside, max(if(
        inside and (last_inside is null or micros > last_inside
            and (last_bought = last_inside or micros - last_inside > 43200e6)), micros, null
    )) over (partition by customer order by time, {ROW_HASH} rows unbounded preceding), null) as {JOURNEY}
from marked
"""


def duckdb_seconds(work, scratch):
    """From the same landed files to the same rows, in Parquet by bucket."""
    database = duckdb.connect(config={"temp_directory": str(scratch / "spilled"), "preserve_insertion_order": False})
    landed, ours = f"{work}/landed/events/*.parquet", f"{work}/events/*/events/*/*.parquet"
    kept = set(database.read_parquet(ours).columns) & set(database.read_parquet(landed).columns)
    query, began = SESSIONIZE.format(columns=", ".join(sorted(kept)), landed=landed), time.monotonic()
    database.execute(f"copy ({query}) to '{scratch}/duckdb' (format parquet, partition_by bucket, overwrite)")
    seconds, digest = time.monotonic() - began, f"count(*), sum(hash({ROW_HASH}, {SESSION}, {JOURNEY}))"
    results = [database.read_parquet(path).aggregate(digest).fetchall() for path in (ours, f"{scratch}/duckdb/*/*")]
    assert results[0] == results[1], results
    return seconds


def show_recovery(run, truth):
    both = beside_truth(run.estimates, truth)
    print(f"{run.summary['fit']['contexts']} contexts. ", end="")
    both = both.assign(
        error=(both["estimate"] - both["truth"]).abs(), held=both["truth"].between(both.lower, both.upper)
    )
    summary = {
        "count": ("error", "size"),
        "held": ("held", "sum"),
        "median": ("error", "median"),
        "most": ("error", "max"),
    }
    print(f"Errors against the truth\n{both.groupby('parameter').agg(**summary).round(4)}", flush=True)


def main(folder):
    if not (folder / "input/job.toml").exists():
        write_simulation(simulate(JOURNEYS, 0), locate(folder / "input"), overwrite=True)
    files, runs = sorted(map(str, (folder / "input/events").iterdir())), []
    for name, some in (("tenth", files[: len(files) // 10]), ("all", files)):
        with (folder / "services.log").open("ab") as log, embedded(2, log) as client:
            settings = SHORT | {"input.events.path": some}
            runs.append(one := measured(folder / "input/job.toml", folder / name, settings, client, quiet=False))
        print(f"Packed: {one.packed / 1e6:,.0f} MB. The workers' peak: {max(one.workers.values()) / 1e6:,.0f} MB.")
        show_recovery(one.run, pd.read_csv(folder / "input/truth.csv", keep_default_na=False))
    show_growth(*runs)
    ours, theirs = runs[1].seconds[SPARK], duckdb_seconds(folder / "all/_work", folder)
    print(f"Spark takes {ours:.0f} s and DuckDB {theirs:.0f} s for the same rows: {ours / theirs:.2f} times.")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(*sys.argv[1:] or [scratch]).resolve())
