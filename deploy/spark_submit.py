"""The `sojourn` command as a script for spark-submit: spark-submit [options] deploy/spark_submit.py etl JOB --out DIR."""

from sojourn.jobs.cli import main

main()
