"""The job that `sojourn init` drafts.

draft.py   the lines of the job, from the names and kinds of the columns
trial.py   quick Poisson regressions on the first rows, which say what those rows call for
"""
