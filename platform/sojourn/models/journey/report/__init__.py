"""The journey model's part of the report.

report.py    the entry point: the findings, and the order of the sections
holdout.py   the sections on the holdout and the ablations
contexts.py  the section on what sets each context apart
"""
