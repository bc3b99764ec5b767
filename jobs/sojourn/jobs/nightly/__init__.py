"""Refit a job on new data, and promote the result only if it passes a gate.

night.py        the entry point: one night, and its record in the registry
candidate.py    the night's fit, and the order of its checks
gate.py         the checks of rows set aside, freshness, convergence and the holdout
volume.py       the check that the new data have the usual volume
novelty.py      which rows the run in use has not seen
drift.py        the report's account of what changed
commands.py     the commands `nightly`, `runs` and `schedule`
schedules.py    the text that makes a scheduler run a night
supervision.py  retries, and the command to run on a failure
"""
