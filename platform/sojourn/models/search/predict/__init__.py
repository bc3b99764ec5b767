"""What a fitted search model implies.

questions.py       the questions that a run answers
reviews.py         the checks of their input that need all its rows
demands.py         the demand in each market of a shard, and its unobserved quality
economics.py       `MarketDemand`: shares, their derivatives and markups in one market
equilibrium.py     Bertrand-Nash prices
surplus.py         consumer surplus and its change
probabilities.py   the probability that each option of a search is searched and bought
market_answers.py  one market's elasticities, diversion, markups, surplus and search costs
what_if.py         one market before and after a change
totals.py          the sums of a what-if over markets
linearisation.py   the uncertainty of a result, by the delta method
answers.py         the columns of one market's answer, and the table that those of many make
averages.py        the means of the economics over the fitted data, and the table of products
"""
