"""How well the model predicts. Nothing here knows how it was estimated.

A random share of the customers is held out. The next page is scored by log loss and hit rate, and the next two by hit
rate. Conversion is scored by log loss and AUC after each of a visit's first six views.

holdout     scoring the model and the baselines on held-out customers, and the losses for the nightly gate
scores      the metrics of one model's probabilities
baselines   Markov chains of order 0 and 1, and XGBoost
"""
