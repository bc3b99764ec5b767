"""How well the model predicts, and what acting on it would gain.

holdout.py    the scores in and out of sample, and the losses for the nightly gate
baselines.py  the plain logit and XGBoost, which the model is compared with
policy.py     the off-policy value of sending each customer their best message
targeting/    whether the messages were assigned at random, and so which effects are causal
"""
