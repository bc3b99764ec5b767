"""The model's part of the report.

report.py    its sections
findings.py  the sentences at its top
figures.py   the charts that only this model has
"""
