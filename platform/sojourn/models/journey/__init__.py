"""The journey model of "The Customer Journey as a Source of Information". Equations are those of its web appendix.

Journey j of customer i has a context z_j, drawn from a Pitman-Yor process, and preferences β = θ_z + μ_i.
The context explains the journey's query. The preferences explain its clicks, its filters and its purchase, by probits.
For a journey in progress, the posterior of β gives the probability of buying each product.

    estimation/likelihood.py  the likelihood
    estimation/priors.py      the priors
    estimation/sampler.py     one sweep of the Markov chain
    fit/fit.py                the fit from end to end
    fitted.py                 the files that a run stores
    predict/questions.py      the questions that a run answers
    evaluate/holdout.py       the scoring of the holdout, and of new journeys for the nightly gate
"""
