"""Levels, knots and scales, fixed once for each group and stored with the run.

encoding.py   `Encoding`, and the two passes over the rows that fix it
formulas.py   the job's three formulas, checked and taken apart
absorbed.py   the levels of the absorbed fixed effects
ranges.py     the prices seen for rows of each kind
basis.py      the columns of one formula, ordinary and smooth
"""
