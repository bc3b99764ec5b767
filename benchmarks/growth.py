"""Each stage's time on ten times the data, from raw files to report. `millions` does this for the journey model.

Chains and bootstraps have the same length at both sizes. The large run goes first, and so pays for loading the kernels.
"""

import sys
import tempfile

from benchmarks.stages import measured, show_growth

from sojourn.engine.cluster import embedded
from sojourn.ingest.spark import spark_session
from sojourn.jobs.simulate import write_simulation
from sojourn.models import get_model
from sojourn.store.files import locate

SHORT = {"fit.chains": 2, "fit.warmup": 20, "fit.draws": 40}
CASES = {
    "paths": (10_000, SHORT),
    "search": (5_000, {}),
    "demand": (50_000, {"bootstrap.replicates": 10}),
    "messages": (3_000, SHORT),
}


def main(*models):
    with tempfile.TemporaryFile() as log, embedded(2, log) as client, spark_session(None, 0, log) as spark:
        for model in models or CASES:
            (size, settings), runs = CASES[model], []
            for times in (10, 1):
                with tempfile.TemporaryDirectory() as scratch:
                    write_simulation(get_model(model).simulate(times * size, 0), locate(scratch) / "input", False)
                    runs.append(measured(f"{scratch}/input/job.toml", f"{scratch}/run", settings, client, spark))
            print(f"\n{model}: ", end="")
            show_growth(*reversed(runs))


if __name__ == "__main__":
    main(*sys.argv[1:])
