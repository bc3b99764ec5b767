"""Replay the store's last seven days as seven nights, and compare the last night's warm fit with a cold one.

Usage: python -m benchmarks.nights [KEY=VALUE ...], with job keys as for --set. By default the model has one context
and a window of two weeks. Both fits run until the product's own rule stops them.
"""

import re
import shutil
import sys
import tempfile
from pathlib import Path

import sojourn
from sojourn.engine.cluster import embedded
from sojourn.ingest.spark import spark_session
from sojourn.schemas.jobfile import parse_setting

SHARED = Path(__file__).resolve().parents[2] / "shared"
SMALL = {"spec.contexts": 1, "spec.customer_effects": False, "holdout.fraction": 0.05, "nightly.window": "14d"}


def night(registry, settings, **where):
    """Prints the outcome. Returns the sampling seconds and the fewest effective draws of the night's last fit."""
    found = sojourn.nightly(SHARED / "examples/store_journey.toml", registry, settings=settings, quiet=True, **where)
    fit = sojourn.load(registry).summary["fit"]
    seconds = re.findall(r"Sampling: done in (\S+)|Packing", (registry / "sojourn.log").read_text())[::-1]
    seconds = sum(map(float, seconds[: seconds.index("")]))
    print(f"{'promoted' if found.promoted else 'refused'}; {fit['warmup'] + fit['draws'] * fit['thin']:,} ", end="")
    print(f"sweeps in {seconds:.1f} s for {fit['min_ess']:.0f} effective draws. {found.reason}", flush=True)
    return seconds, fit["min_ess"]


def main(*given):
    days = sorted((SHARED / "data/store").glob("*.csv.gz"))
    with (
        tempfile.TemporaryDirectory() as scratch,
        tempfile.TemporaryFile() as log,
        embedded(2, log) as client,
        spark_session(None, 0, log) as spark,
    ):
        logs = Path(scratch) / "logs"
        logs.mkdir()
        settings = SMALL | dict(map(parse_setting, given)) | {"input.events.path": str(logs)}
        for number, day in enumerate(days):
            shutil.copy(day, logs)
            if number >= len(days) - 8:
                print(f"{day.name[:10]}: ", end="")
                warm = night(Path(scratch) / "registry", settings, client=client, spark=spark)
        print("The same data from a cold start: ", end="")
        cold = night(Path(scratch) / "cold", settings | {"holdout.fraction": 0}, client=client, spark=spark)
    share = warm[0] / cold[0]
    print(f"The warm fit takes {share:.2f} of the time, and {share * cold[1] / warm[1]:.2f} for each effective draw.")


if __name__ == "__main__":
    main(*sys.argv[1:])
