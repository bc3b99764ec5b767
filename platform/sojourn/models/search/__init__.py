"""Demand when customers consider only the sellers that they choose to search.

The paper is Moraga-González, Sándor and Wildenbeest (2024), "An Empirical Model of Consideration through Search".
Equation numbers in this package are its own.

A consumer searches the set of firms S with a probability proportional to X_S^a · exp(−Σ_{f∈S} c_f), where
X_S = 1 + Σ exp(δ_j) over the products of those firms, c_f is a search cost, and a = w / (1 − w) for the weight w. The
consumer then buys j with the probability exp(δ_j) / X_S. With no search cost it is the random-coefficients logit.

    the fit, from end to end   fit.py
    the likelihood             estimation/likelihood.py; with shares alone, the GMM criterion in estimation/gmm.py
    the priors                 there are none
    the stored files           fitted.py
    the scoring                evaluate/holdout.py
    the questions              predict/questions.py
"""
