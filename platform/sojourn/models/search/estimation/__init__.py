"""The mathematics of the search model. It is fitted by maximum likelihood or GMM, with no priors and no penalties.

The model:
    likelihood.py       the likelihood of individual searches, and its gradient
    consideration.py    the sum over sets of firms, which the kernels compute
    choices.py          purchase probabilities in one market, and their derivatives
    forced_choice.py    the model with no outside option
    inversion.py        the mean utilities that match a market's shares
    gmm.py              the GMM criterion for shares alone, and the variance of its moments
    least_squares.py    the linear algebra of the regression of mean utility

Its estimation:
    identification.py   collinear terms, flat directions and weak instruments
    parameter_space.py  bounds, scales and starting values
    optimisation.py     one optimisation from one start
    solution.py         the best of several starts, two-step GMM, and the bootstrap
    covariance.py       the covariance of the estimates
    profile.py          the profile likelihood of the weight, and tests of it
"""
