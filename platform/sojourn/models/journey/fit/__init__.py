"""The fit.

fit.py         the entry point: the fit from end to end, its dry run and its cost
chains.py      the chains' lengths, and the pilot fit of a large log
warm_start.py  an earlier fit's draws in a new encoding
forecaster.py  the training of the trees that forecasts use
ablations.py   fits that go without one kind of data
"""
