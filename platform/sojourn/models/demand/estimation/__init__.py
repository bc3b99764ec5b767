"""The demand model's mathematics. It is fitted by penalised maximum likelihood, so it has penalties and no priors.

likelihood.py       the likelihood, and the call of its kernel
family.py           the distribution of a count: Poisson or negative binomial
overdispersion.py   the estimate of the negative binomial's κ
poisson.py          the Poisson deviance and log loss, which score a forecast in either family
parameters.py       the parameters, and the rates λ that they give
penalties.py        every penalty, with its weight
first_stage.py      the regression of log price on the instrument
identification.py   the refusal of columns that the others determine
profile.py          the likelihood with the absorbed fixed effects at their maximum
elimination.py      the linear algebra of those effects
penalised.py        the maximum of the penalised likelihood, for one number of segments
smoothing.py        the choice of smoothing parameters by BIC
starts.py           starting values for a mixture
selection.py        the fits of every number of segments
candidates.py       what is kept of them
choice.py           the choice among them
sandwich.py         the cluster-robust covariance of both stages
bootstrap.py        the cluster bootstrap of both stages
copula/             same-day dependence. This part alone is Bayesian, with a flat prior
"""
