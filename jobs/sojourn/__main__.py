"""`python -m sojourn`."""

from sojourn.jobs.cli import main

main()
