"""`make bench`: the quick ratios, each in a process of its own on one thread. With `--full`, the long studies too."""

import os
import subprocess
import sys

QUICK = ["journey_sweep", "journey_forecasts", "reading", "messages", "search", "demand", "paths_scale", "startup"]
LONG = [
    *["millions", "growth", "cluster", "nights"],
    *["journey_nuts", "journey_bayesm", "messages_nuts", "paths_bayesm"],
    *["journey_mixing", "messages_recovery", "messages_coverage", "messages_segments", "search_table1"],
    *["messages_targeting", "messages_totals", "search_coverage", "demand_advice"],
    *["demand_recovery", "paths_recovery", "paths_joint"],
]

if __name__ == "__main__":
    environment = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    failed = []
    for name in QUICK + LONG * ("--full" in sys.argv):
        print(f"\n== {name}", flush=True)
        if subprocess.run([sys.executable, "-m", f"benchmarks.{name}"], env=environment).returncode:
            failed.append(name)
    sys.exit(f"Failed: {', '.join(failed)}" if failed else 0)
