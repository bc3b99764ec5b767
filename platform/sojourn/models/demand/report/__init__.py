"""The demand model's part of the report.

report.py     the order of the page, and its glossary
findings.py   the sentences at its top
trust.py      the sections on how far to rely on the fit: holdout, intervals, segments and residuals
detail.py     the sections on each group: segments, curves and same-day dependence
charts.py     the chart forms that only this model uses
groups.py     one group's part of a result, which the others read
"""
