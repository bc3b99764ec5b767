"""The scoring of forecasts.

The latest journeys are held out, and each is forecast after 0, 1, 2 and 5 steps. Whether it buys is scored by log loss,
AUC, balanced accuracy, precision and recall. What it buys is scored by the hit rate of the product, and for each
attribute by a hit rate or a scaled RMSE. The summary's main scores are those after 5 steps.

holdout.py      the entry point: the holdout's scores, and the validation losses of the nightly gate
metrics.py      predictions compared with outcomes
baselines.py    XGBoost, a random forest and popularity
features.py     the baselines' features
retargeting.py  the simulation of retargeting ads
"""
