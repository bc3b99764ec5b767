"""The scoring of forecasts.

holdout.py      the entry point: the holdout's scores, and the validation losses of the nightly gate
metrics.py      predictions compared with outcomes
baselines.py    XGBoost, a random forest and popularity
features.py     the baselines' features
retargeting.py  the simulation of retargeting ads
"""
