"""The model's part of the report.

report.py    its sections
findings.py  the sentences at its top
causes.py    those of them that say how far the effects are causal
path.py      the sections on the path of segmentations
figures.py   the charts that only this model has
"""
