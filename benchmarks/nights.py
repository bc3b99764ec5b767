"""Replay the store's last seven days as seven nights, and compare a warm fit with a cold one.

Usage: python -m benchmarks.nights [KEY=VALUE ...], with job keys as for --set. By default the model has one context.
"""

import shutil
import sys
import tempfile
from pathlib import Path

import sojourn
from sojourn.engine.cluster import embedded
from sojourn.ingest.spark import spark_session
from sojourn.schemas.jobfile import parse_setting

SHARED = Path(__file__).resolve().parents[2] / "shared"
SMALL = {
    "spec.contexts": 1,
    "spec.customer_effects": False,
    "fit.chains": 2,
    "fit.draws": 150,
    "holdout.fraction": 0.05,
}


def main(*given):
    days, job = sorted((SHARED / "data/store").glob("*.csv.gz")), SHARED / "examples/store_journey.toml"
    with (
        tempfile.TemporaryDirectory() as scratch,
        tempfile.TemporaryFile() as log,
        embedded(2, log) as client,
        spark_session(None, 0, log) as spark,
    ):
        logs, registry = Path(scratch) / "logs", Path(scratch) / "registry"
        logs.mkdir()
        settings = SMALL | dict(map(parse_setting, given)) | {"input.events.path": str(logs)}
        for number, day in enumerate(days):
            shutil.copy(day, logs)
            if number >= len(days) - 8:
                night = sojourn.nightly(job, registry, settings=settings, client=client, spark=spark, quiet=True)
                fit = sojourn.load(registry).summary["fit"]
                sweeps = fit["warmup"] + fit["draws"] * fit["thin"]
                print(f"{day.name[:10]}: {'promoted' if night.promoted else 'refused'}; ", end="")
                print(f"{sweeps:,} sweeps for {fit['min_ess']:.0f} effective draws. {night.reason}", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
