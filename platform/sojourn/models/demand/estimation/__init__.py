"""The demand model's mathematics. It is fitted by penalised maximum likelihood, so it has penalties and no priors.

likelihood.py    the likelihood, and the call of its kernel
poisson.py       the Poisson family: all that Python computes from the distribution of a count
parameters.py    the parameters, and the rates λ that they give
penalties.py     every penalty, with its weight
first_stage.py   the regression of log price on the instrument
penalised.py     the maximum of the penalised likelihood, for one number of segments
smoothing.py     the choice of smoothing parameters by BIC
starts.py        starting values for a mixture
selection.py     the fits of every number of segments, and the choice among them by BIC
sandwich.py      the cluster-robust covariance of both stages
bootstrap.py     the cluster bootstrap of both stages
copula/          same-day dependence. This part alone is Bayesian, with a flat prior
"""
