"""How well a fit does.

holdout.py    the scores of the holdout, and the validation losses for the nightly gate
baselines.py  the simpler models, and what else the report sets beside the fit
"""
