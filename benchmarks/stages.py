"""Run a job as a user would, and note each stage's time and memory."""

import threading
import time
from collections import Counter
from types import SimpleNamespace

import numpy as np
import pandas as pd
import psutil
from benchmarks.stopwatch import Stopwatch

import sojourn
from sojourn.jobs.loading import load_task
from sojourn.jobs.pipeline import execute
from sojourn.jobs.where import Where
from sojourn.store.files import locate
from sojourn.store.folder import RunFolder

WHOLE = "The whole run"


def measured(job, out, settings, client, spark=None, quiet=True):
    """Memory is the peak of resident bytes, by stage: of this process, and of all the workers together."""
    watch, done, began = Stopwatch(quiet), threading.Event(), time.monotonic()
    found = SimpleNamespace(seconds=watch.seconds, coordinator=Counter(), workers=Counter(), packed=0)
    own, workers = psutil.Process(), list(map(psutil.Process, client.run(lambda: psutil.Process().pid).values()))

    def size(part):
        return sum(map(size, part)) if isinstance(part, tuple | list) else getattr(part, "nbytes", 0)

    def packed_bytes(dask_worker):
        """The shards that chains run on, and their latent state. Workers cannot import this module."""
        runs = dask_worker.extensions["sojourn"].slots.values()
        held = [slot.get("chains") for slots in runs for slot in slots.values()]
        return sum(size([one.shard, one.latents]) for one in held if one)

    def look():
        while not done.wait(0.5):
            found.coordinator |= {watch.stage: own.memory_info().rss}
            found.workers |= {watch.stage: sum(worker.memory_info().rss for worker in workers)}
            if watch.stage == "Sampling" and int(time.monotonic() - began) % 10 == 0:
                found.packed = max(found.packed, sum(client.run(packed_bytes).values()))

    threading.Thread(target=look, daemon=True).start()
    execute(
        load_task(job, settings), RunFolder(locate(out)), "complete", Where(client=client, spark=spark), True, watch
    )
    done.set()
    found.seconds[WHOLE], found.run = time.monotonic() - began, sojourn.load(out)
    return found


def show_growth(small, large):
    seconds = pd.DataFrame({"seconds": small.seconds, "at ten times": large.seconds}).fillna(0)
    seconds["ratio"] = seconds["at ten times"] / seconds["seconds"].replace(0, np.nan)
    for name in ("workers", "coordinator"):
        for title, one in ((f"{name}, MB", small), (f"{name} at ten times", large)):
            seconds[title] = pd.Series(getattr(one, name)) / 1e6
    rows = [one.run.summary["data"]["rows_read"] for one in (small, large)]
    print(f"{rows[0]:,} rows, and {rows[1]:,}\n{seconds.round(1).to_string()}", flush=True)
