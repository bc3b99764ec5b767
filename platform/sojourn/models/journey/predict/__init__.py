"""Forecasts for unfinished journeys.

questions.py      the entry point: the questions
options.py        their options
what_if.py        the probabilities under changed attributes
forecast.py       the forecast of a batch of journeys, from end to end
particles.py      the posterior of one journey's preferences (Appendix D)
smc.py            the sequential Monte Carlo that gives it
history.py        the posterior of each customer's effects, journey after journey
candidates.py     the products that a journey has seen
consideration.py  the probability that each will be clicked (Appendix E.1)
correction.py     the features of the trees that correct the odds of buying
attributes.py     the attributes of the product that will be bought (Appendix I)
"""
