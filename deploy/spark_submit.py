"""The `sojourn` command as a script: spark-submit [options] deploy/spark_submit.py etl JOB --out DIR."""

from sojourn.jobs.cli import main

main()
