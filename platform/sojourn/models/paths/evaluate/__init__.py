"""How well the model predicts. Nothing here knows how it was estimated.

holdout     scoring the model and the baselines on held-out customers, and the losses for the nightly gate
scores      the metrics of one model's probabilities
baselines   Markov chains of order 0 and 1, and XGBoost
"""
